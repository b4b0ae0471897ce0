//! Route discovery from the originator's side.

use std::net::Ipv4Addr;
use std::time::Duration;

use ipnet::Ipv4Net;

use super::gateway::{GATEWAY, serves};
use super::search_plan::{self, Plan};
use super::{Event, Outgoing, Parameters, Router};
use crate::support::{Discard, Instant, RateLimit, TimedMap};
use crate::wire::extension::{AvoidList, Avoided};
use crate::wire::{Body, Message, Reply, Request, SequenceNumber};

const MAX_SEARCHES: usize = 256;
/// Also what a node assumes before its first search.
const SHORTEST_HOP_TIME: Duration = Duration::from_millis(1);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Purpose {
    /// There is no route, and this node wants one.
    Traffic,
    /// A link broke under others' traffic, and the precursors have not been told (section 6.12).
    Repair { network: Ipv4Net, old_hops: u8 },
    /// The precursors have been told, and the search is only for the packets that it holds.
    Salvage,
    /// Any route that there is stays in use meanwhile.
    Detour,
}

struct Search {
    purpose: Purpose,
    plan: Plan,
    /// The TTL and time of each request so far.
    asked: Vec<(u8, Instant)>,
    held_back_since: Option<Instant>,
}

pub(super) struct Searches {
    /// The deadline is the time of the next attempt, or of giving up.
    under_way: TimedMap<Ipv4Addr, Search>,
    /// The avoid list of our latest request for each destination, while replies may still come.
    asked: TimedMap<Ipv4Addr, Vec<Avoided>>,
    /// The destinations of our requests that neighbors may have forwarded.
    flooded: TimedMap<Ipv4Addr, ()>,
    limit: RateLimit,
    ask_limit: RateLimit,
    /// How long a hop has taken in recent searches, without the jitter.
    measured_hop_time: Duration,
}

impl Default for Searches {
    fn default() -> Self {
        Self {
            under_way: TimedMap::new(MAX_SEARCHES),
            asked: TimedMap::new(4 * MAX_SEARCHES),
            flooded: TimedMap::new(4 * MAX_SEARCHES),
            limit: RateLimit::default(),
            ask_limit: RateLimit::default(),
            measured_hop_time: Duration::ZERO,
        }
    }
}

impl Searches {
    pub fn deadline(&self) -> Option<Instant> {
        self.under_way.next_deadline()
    }

    pub fn hop_time(&self) -> Duration {
        (self.measured_hop_time * 3 / 2).max(SHORTEST_HOP_TIME)
    }

    /// The answer is taken to be to the first request that could reach that far.
    fn measure(&mut self, now: Instant, destination: Ipv4Addr, hops: u8, parameters: &Parameters) {
        let asked = self.under_way.get(&destination).map_or(&[][..], |search| &search.asked);
        if let Some((_, at)) = asked.iter().find(|(ttl, _)| *ttl >= hops) {
            let jitter = parameters.broadcast_jitter * 3 / 4 * hops.saturating_sub(1).into();
            let sample = (now - *at).saturating_sub(jitter) / (2 * u32::from(hops.max(1)));
            self.measured_hop_time =
                (3 * self.measured_hop_time + sample.min(parameters.node_traversal_time)) / 4;
        }
    }

    pub fn linger(&mut self, destination: Ipv4Addr, until: Instant) {
        if let Some(next) = self.under_way.deadline_of(&destination) {
            self.under_way.reschedule(&destination, next.max(until));
        }
    }

    pub fn count(&self) -> usize {
        self.under_way.len()
    }

    pub fn is_under_way(&self, destination: Ipv4Addr) -> bool {
        self.under_way.contains(&destination)
    }

    pub fn purpose(&self, destination: Ipv4Addr) -> Option<Purpose> {
        self.under_way.get(&destination).map(|search| search.purpose)
    }

    /// The avoid list of our latest request, and whether its search is still under way.
    pub fn latest_for(&self, destination: Ipv4Addr) -> Option<(&[Avoided], bool)> {
        Some((self.asked.get(&destination)?, self.is_under_way(destination)))
    }
}

impl Router {
    /// Whether a reply about this destination may be one that we want.
    pub fn has_searched_lately(&self, now: Instant, destination: Ipv4Addr) -> bool {
        self.searches.is_under_way(destination)
            || self.searches.asked.deadline_of(&destination).is_some_and(|until| now < until)
    }

    /// Whether an honest neighbor may relay a reply about this destination to us, so that one
    /// proves nothing against it.
    pub fn may_get_relayed_replies(&self, now: Instant, destination: Ipv4Addr) -> bool {
        self.has_searched_lately(now, destination)
            || self.searches.flooded.deadline_of(&destination).is_some_and(|until| now < until)
    }

    /// The earliest time at which a [`Command::Ask`](super::Command::Ask) is carried out.
    pub fn can_ask_at(&self) -> Instant {
        let by_rate = self.searches.limit.free_at(self.parameters.rreq_ratelimit);
        by_rate.max(self.searches.ask_limit.free_at(self.asks_per_second())).max(self.wait_end)
    }

    /// Part of RREQ_RATELIMIT is kept for searches, so that tests of a neighbor cannot starve them.
    fn asks_per_second(&self) -> u32 {
        self.parameters.rreq_ratelimit * 8 / 10
    }

    pub(super) fn ask(
        &mut self,
        now: Instant,
        destination: Ipv4Addr,
        sequence: Option<SequenceNumber>,
        destination_only: bool,
    ) {
        if self.can_ask_at() <= now {
            self.searches.ask_limit.take(now, self.asks_per_second());
            let message = self.originate(now, destination, sequence, destination_only);
            self.send(Outgoing::broadcast(1, message));
        }
    }

    pub(super) fn ask_everyone(&mut self, now: Instant, destination: Ipv4Addr) {
        if self.can_ask_at() <= now {
            self.searches.ask_limit.take(now, self.asks_per_second());
            let message = self.originate(now, destination, None, self.parameters.destination_only);
            self.send_request(now, destination, self.parameters.net_diameter, message);
        }
    }

    pub(super) fn confirm(&mut self, now: Instant, destination: Ipv4Addr, without: Ipv4Addr) {
        if self.can_ask_at() <= now {
            self.searches.ask_limit.take(now, self.asks_per_second());
            let sequence = self.number_to_ask_for(destination, false);
            let avoided =
                [Avoided::Node(without)].into_iter().chain(self.avoid_list_for(destination));
            let list = AvoidList { avoided: avoided.collect() };
            let message = self.originate(now, destination, sequence, true).with(&list);
            // A search of our own for the same destination still takes the neighbor's replies.
            let replies_end = now + self.parameters.path_discovery_time();
            let standing = self.searches.asked.remove(&destination).unwrap_or_default();
            self.searches.asked.insert(destination, standing, replies_end);
            self.send_request(now, destination, self.parameters.net_diameter, message);
        }
    }

    pub(super) fn discover(&mut self, now: Instant, destination: Ipv4Addr) {
        let hops = match self.route_to(destination) {
            Some((_, route)) => Ok(route.hops),
            None => match self.search_for_traffic(now, destination) {
                Ok(()) => return,
                Err(reason) => Err(reason),
            },
        };
        self.announce(Event::SearchEnded { destination, hops });
    }

    /// Makes sure that a full search is under way.
    pub(super) fn search_for_traffic(
        &mut self,
        now: Instant,
        destination: Ipv4Addr,
    ) -> Result<(), Discard> {
        // A repair that fails goes on as a salvage, and becomes a full search at the next packet.
        if let Some(Purpose::Traffic | Purpose::Repair { .. }) = self.searches.purpose(destination)
        {
            return Ok(());
        }
        let last_hops = self.entry_for(destination).map(|(_, route)| route.hops);
        let avoiding = !self.avoid_list_for(destination).is_empty();
        let plan = search_plan::for_traffic(
            &self.parameters,
            self.searches.hop_time(),
            last_hops.filter(|hops| *hops > 0),
            avoiding,
        );
        self.start_search(now, destination, Purpose::Traffic, plan)
    }

    pub(super) fn start_search(
        &mut self,
        now: Instant,
        destination: Ipv4Addr,
        purpose: Purpose,
        plan: Plan,
    ) -> Result<(), Discard> {
        if self.attachment.interfaces.is_empty() || self.address().is_unspecified() {
            return Err(Discard::NoInterface);
        }
        if !self.attachment.is_remote_host(destination) {
            return Err(Discard::BadAddress);
        }
        if self.is_refused(now, destination.into()) {
            return Err(Discard::RouteRefused);
        }
        if self.searches.under_way.is_full() && !self.searches.is_under_way(destination) {
            return Err(Discard::TableFull);
        }
        self.searches.under_way.insert(
            destination,
            Search { purpose, plan, asked: Vec::new(), held_back_since: None },
            now,
        );
        self.announce(Event::SearchStarted(destination));
        self.advance_search(now, destination);
        Ok(())
    }

    pub(super) fn run_searches(&mut self, now: Instant) {
        self.searches.asked.expire(now);
        // The search that has waited longest for the rate limit goes first.
        let under_way = &self.searches.under_way;
        let mut due = under_way.keys_where(|destination, _| {
            under_way.deadline_of(destination).is_some_and(|at| at <= now)
        });
        due.sort_by_key(|destination| {
            under_way.get(destination).map(|search| search.held_back_since.unwrap_or(now))
        });
        for destination in due {
            self.advance_search(now, destination);
        }
    }

    /// Sends the next request, or waits for leave to, or gives up.
    fn advance_search(&mut self, now: Instant, destination: Ipv4Addr) {
        let Some(search) = self.searches.under_way.get_mut(&destination) else { return };
        if let (Purpose::Repair { network, .. }, true) = (search.purpose, !search.asked.is_empty())
        {
            search.purpose = Purpose::Salvage;
            self.report_to_precursors(network);
            self.send_route_errors(now);
            if !self.queue.holds_packets_for(destination) {
                return self.end_search(now, destination, Err(Discard::SearchFailed));
            }
        }
        let free_at =
            self.searches.limit.free_at(self.parameters.rreq_ratelimit).max(self.wait_end);
        let Some(search) = self.searches.under_way.get_mut(&destination) else { return };
        if free_at > now && !search.plan.is_empty() {
            search.held_back_since.get_or_insert(now);
            // Just after the tests of neighbors, which have a smaller share of their own.
            return self
                .searches
                .under_way
                .reschedule(&destination, free_at + Duration::from_millis(1));
        }
        let Some(attempt) = search.plan.pop_front() else {
            if search.purpose == Purpose::Traffic
                && let Some(route) = self.table.get_mut(&destination.into())
            {
                route.sought_in_vain = true;
            }
            return self.end_search(now, destination, Err(Discard::SearchFailed));
        };
        search.asked.push((attempt.ttl, now));
        search.held_back_since = None;
        let is_detour = search.purpose == Purpose::Detour;
        self.searches.under_way.reschedule(&destination, now + attempt.wait);

        let avoided = if attempt.avoiding { self.avoid_list_for(destination) } else { Vec::new() };
        let entry = self.entry_for(destination).map(|(network, route)| (network, route.doubtful));
        if let Some((network, _)) = entry
            && self.entry(network).is_some_and(|route| !route.sought_in_vain)
        {
            self.keep_invalid_entry(now, network);
        }
        let destination_only = self.parameters.destination_only
            || is_detour
            || destination == GATEWAY
            || !avoided.is_empty()
            || entry.is_some_and(|(_, doubtful)| doubtful);
        let sequence = self.number_to_ask_for(destination, true);
        let mut message = self.originate(now, destination, sequence, destination_only);
        if !avoided.is_empty() {
            message.extensions.set(&AvoidList { avoided: avoided.clone() });
        }
        let replies_end = now + self.parameters.path_discovery_time();
        self.searches.asked.insert(destination, avoided, replies_end);
        self.send_request(now, destination, attempt.ttl, message);
    }

    fn send_request(&mut self, now: Instant, destination: Ipv4Addr, ttl: u8, message: Message) {
        if ttl > 1 {
            // A slow neighbor's PATH_DISCOVERY_TIME begins later than ours.
            let until = now + 2 * self.parameters.path_discovery_time();
            self.searches.flooded.expire(now);
            self.searches.flooded.insert(destination, (), until);
        }
        self.send(Outgoing::broadcast(ttl, message));
    }

    pub(super) fn originate(
        &mut self,
        now: Instant,
        destination: Ipv4Addr,
        sequence: Option<SequenceNumber>,
        destination_only: bool,
    ) -> Message {
        self.searches.limit.take(now, self.parameters.rreq_ratelimit);
        self.own.advance_for_request();
        self.save_numbers_if_due(now);
        Message::new(Body::Request(Request {
            join: false,
            repair: false,
            gratuitous: self.parameters.gratuitous_reply,
            destination_only,
            unknown_sequence: sequence.is_none(),
            hop_count: 0,
            id: self.own.current.request_id,
            destination,
            destination_sequence: sequence.unwrap_or_default(),
            originator: self.address(),
            originator_sequence: self.own_sequence(),
        }))
    }

    /// Ends the searches that a valid route to `network` satisfies, whatever message brought it.
    pub(super) fn route_appeared(&mut self, now: Instant, network: Ipv4Net) {
        let Some(hops) = self.entry(network).map(|route| route.hops) else { return };
        let satisfied = self.searches.under_way.keys_where(|destination, search| {
            serves(network, *destination) && search.purpose != Purpose::Detour
        });
        for destination in satisfied {
            if let Some(Purpose::Repair { old_hops, .. }) = self.searches.purpose(destination)
                && hops > old_hops
            {
                self.report_longer_route(now, network);
            }
            self.end_search(now, destination, Ok(hops));
        }
    }

    /// A detour ends only with a reply that became the route.
    pub(super) fn reply_arrived(&mut self, now: Instant, reply: &Reply) {
        if let Some(route) = self.entry(reply.network())
            && route.sequence == Some(reply.destination_sequence)
        {
            self.end_search(now, reply.destination, Ok(route.hops));
        }
    }

    fn end_search(&mut self, now: Instant, destination: Ipv4Addr, hops: Result<u8, Discard>) {
        if let Ok(hops) = hops {
            self.searches.measure(now, destination, hops, &self.parameters);
        }
        if self.searches.under_way.remove(&destination).is_some() {
            self.announce(Event::SearchEnded { destination, hops });
            self.flush_queue(now, destination);
        }
    }
}
