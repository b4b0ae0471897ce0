//! Route discovery from the originator's side.

use std::net::Ipv4Addr;
use std::time::Duration;

use ipnet::Ipv4Net;

use super::gateway::{GATEWAY, serves};
use super::search_plan::{self, Kind, Plan};
use super::searches::{Purpose, Search, Standing};
use super::{Event, Outgoing, Router};
use crate::support::{Discard, Instant};
use crate::wire::cost::PathCost;
use crate::wire::extension::{AvoidList, Avoided};
use crate::wire::{Body, Cost, Message, Reply, Request, SequenceNumber};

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
    pub fn next_probe_at(&self) -> Instant {
        self.searches.ask_at(&self.parameters, &self.airtime).max(self.wait_end)
    }

    pub(super) fn ask(
        &mut self,
        now: Instant,
        destination: Ipv4Addr,
        sequence: Option<SequenceNumber>,
        destination_only: bool,
    ) {
        if self.next_probe_at() <= now {
            self.searches.take_ask(now, &self.parameters);
            let message = self.originate(now, destination, sequence, destination_only);
            self.send(Outgoing::broadcast(1, message));
        }
    }

    pub(super) fn ask_everyone(&mut self, now: Instant, destination: Ipv4Addr) {
        if self.next_probe_at() <= now {
            self.searches.take_ask(now, &self.parameters);
            let message = self.originate(now, destination, None, self.parameters.destination_only);
            self.send_request(now, destination, self.parameters.net_diameter, message);
        }
    }

    pub(super) fn confirm(&mut self, now: Instant, destination: Ipv4Addr, without: Ipv4Addr) {
        if self.next_probe_at() <= now {
            self.searches.take_ask(now, &self.parameters);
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
                Ok(()) => return self.searches.note_demand(destination),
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
            self.searches.note_demand(destination);
            return Ok(());
        }
        let last_hops = self.entry_for(destination).map(|(_, route)| route.hops);
        let avoiding = !self.avoid_list_for(destination).is_empty();
        let plan = search_plan::for_traffic(
            &self.parameters,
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
        if self.local.interfaces.is_empty() || self.address().is_unspecified() {
            return Err(Discard::NoInterface);
        }
        if !self.local.is_remote_host(destination) {
            return Err(Discard::BadAddress);
        }
        if self.is_refused(now, destination.into()) {
            return Err(Discard::RouteRefused);
        }
        let has_answered = self.entry_for(destination).is_some_and(|(_, route)| route.hops > 0);
        let standing = match (self.searches.is_absent(now, destination), has_answered) {
            (true, _) => Standing::Absent,
            (false, true) => Standing::Known,
            (false, false) => Standing::FirstTime,
        };
        if self.searches.under_way.is_full() && !self.searches.is_under_way(destination) {
            let last = self.searches.last_in_line(standing).ok_or(Discard::TableFull)?;
            self.end_search(now, last, Err(Discard::TableFull));
        }
        let search = Search {
            purpose,
            standing,
            plan,
            started: now,
            asked: Vec::new(),
            latest_id: 0,
            held_back_since: None,
            lingers_until: now,
        };
        self.searches.under_way.insert(destination, search, now);
        self.announce(Event::SearchStarted(destination));
        self.advance_search(now, destination);
        Ok(())
    }

    pub(super) fn run_searches(&mut self, now: Instant) {
        self.searches.asked.expire(now);
        for destination in self.searches.due(now) {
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
            if self.queue.packets_for(destination) == 0 {
                return self.end_search(now, destination, Err(Discard::SearchFailed));
            }
        }
        if self.hold_back(now, destination) {
            return;
        }
        let Some(search) = self.searches.under_way.get_mut(&destination) else { return };
        let Some(attempt) = search.plan.pop_front() else {
            if search.purpose == Purpose::Traffic {
                self.searches.set_absent(now, destination, true);
                if let Some(route) = self.table.get_mut(&destination.into()) {
                    route.sought_in_vain = true;
                }
            }
            return self.end_search(now, destination, Err(Discard::SearchFailed));
        };
        search.asked.push((attempt, now));
        search.held_back_since = None;
        search.latest_id = self.own.current.request_id.wrapping_add(1);
        let (is_detour, standing) = (search.purpose == Purpose::Detour, search.standing);
        let is_for_others = matches!(search.purpose, Purpose::Repair { .. } | Purpose::Salvage);
        if standing != Standing::Known {
            self.searches.take_long_shot(now, &self.parameters);
        }
        // No forward will show how quick the neighbors are.
        let wait =
            match attempt.ttl == 1 && attempt.kind == Kind::Ring && !self.has_plain_neighbor() {
                true => search_plan::quick_wait(
                    &self.parameters,
                    1,
                    self.searches.hop_time(),
                    Duration::ZERO,
                ),
                false => attempt.wait,
            };
        self.searches.under_way.reschedule(&destination, now + wait);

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
        if let (Body::Request(request), true) = (&mut message.body, is_for_others) {
            // The destination has nothing to send to this node.
            request.gratuitous = false;
        }
        if attempt.kind == Kind::Thorough {
            message
                .extensions
                .set(&PathCost { flags: PathCost::THOROUGH, ..PathCost::new(Cost::ZERO, 0) });
        }
        let replies_end = now + self.parameters.path_discovery_time();
        self.searches.asked.insert(destination, avoided, replies_end);
        self.send_request(now, destination, attempt.ttl, message);
    }

    /// Returns whether the search has to wait for its turn.
    fn hold_back(&mut self, now: Instant, destination: Ipv4Addr) -> bool {
        let Some(search) = self.searches.under_way.get_mut(&destination) else { return false };
        let is_wide = |ttl| ttl >= self.parameters.net_diameter;
        if search.asked.iter().any(|(attempt, _)| is_wide(attempt.ttl) && !attempt.avoiding) {
            search.standing = Standing::Absent;
        }
        let standing = search.standing;
        let turn_at = self.searches.turn_at(standing, &self.parameters, &self.airtime);
        let Some(search) = self.searches.under_way.get_mut(&destination) else { return false };
        if turn_at.max(self.wait_end) <= now || search.plan.is_empty() {
            return false;
        }
        if turn_at > now && standing != Standing::Known {
            // With requests scarce, one for the whole mesh does more than several rings.
            search.plan.retain(|attempt| attempt.kind != Kind::Ring);
            let since = *search.held_back_since.get_or_insert(now);
            if standing == Standing::Absent && now - since > self.parameters.path_discovery_time() {
                search.plan.clear();
                return false;
            }
        }
        // Just after the tests of neighbors, which have a share of their own.
        let next = turn_at.max(self.wait_end) + Duration::from_millis(1);
        self.searches.under_way.reschedule(&destination, next);
        true
    }

    /// A neighbor's forward of a ring shows how quick the hops are, and so how long to wait.
    pub(super) fn request_went_on(&mut self, now: Instant, request: &Request, forward: &Message) {
        let (window, destination) = (self.jitter_window(forward), request.destination);
        let Some(search) = self.searches.under_way.get(&destination) else { return };
        let Some(&(attempt, sent_at)) = search.asked.last() else { return };
        if attempt.kind != Kind::Ring
            || request.id != search.latest_id
            || forward.states_cost() != Some(true)
            || self.has_plain_neighbor()
        {
            return;
        }
        let hop_time = ((now - sent_at).saturating_sub(window) / 2).max(self.searches.hop_time());
        let wait = search_plan::quick_wait(&self.parameters, attempt.ttl, hop_time, window);
        let next = (sent_at + wait).max(search.lingers_until);
        if self.searches.under_way.deadline_of(&destination).is_some_and(|planned| next < planned) {
            self.searches.under_way.reschedule(&destination, next);
        }
        self.searches.jitter_window = window;
    }

    fn send_request(&mut self, now: Instant, destination: Ipv4Addr, ttl: u8, message: Message) {
        if ttl > 1 {
            // A slow neighbor's PATH_DISCOVERY_TIME begins later than ours.
            let until = now + 2 * self.parameters.path_discovery_time();
            self.searches.flooded.expire(now);
            self.searches.flooded.insert(destination, (), until);
        }
        self.start_flood(now, self.own.current.request_id, Outgoing::broadcast(ttl, message));
    }

    pub(super) fn originate(
        &mut self,
        now: Instant,
        destination: Ipv4Addr,
        sequence: Option<SequenceNumber>,
        destination_only: bool,
    ) -> Message {
        self.searches.take_turn(now, &self.parameters);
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
        .with(&PathCost::new(Cost::ZERO, 0))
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
                self.report_worse_route(now, network, None);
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
            self.searches.set_absent(now, destination, false);
        }
        if let Some(search) = self.searches.under_way.remove(&destination) {
            self.floods.note_reply(self.address(), search.latest_id);
            self.announce(Event::SearchEnded { destination, hops });
            self.flush_queue(now, destination);
        }
    }
}
