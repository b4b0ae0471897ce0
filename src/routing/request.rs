//! Receiving a RREQ: the reverse route, then an answer or a forward (RFC 3561 section 6.5).

use std::net::Ipv4Addr;
use std::time::Duration;

use super::route::{HYSTERESIS, Offer};
use super::{GATEWAY, NeighborId, Outgoing, Received, Router};
use crate::support::{Discard, Instant, TimedMap};
use crate::wire::cost::PathCost;
use crate::wire::extension::{AvoidList, Avoided};
use crate::wire::{Body, Cost, Message, Request, SequenceNumber};

const MAX_REMEMBERED: usize = 4096;
const MAX_UNANSWERED: usize = 64;

/// A repeated one-hop request within this time gets no second answer on another's behalf.
pub const ONE_ANSWER_WITHIN: Duration = Duration::from_secs(5);

/// An originator this far behind our record of it will not catch up by retrying.
const HOPELESSLY_BEHIND: i32 = 8;

/// How often a cheaper copy of one request is acted on. Anybody can make ever cheaper ones.
const MOST_IMPROVEMENTS: u8 = 6;
/// By how much a copy must be cheaper than the best so far to count, and to be sent on as well.
const WORTH_NOTING: Cost = Cost::new(0.06);
const WORTH_SENDING: Cost = Cost::new(0.3);
/// No link uses up more of a ring than this.
const MOST_TTL_FOR_A_LINK: f32 = 6.0;

/// The requests heard within PATH_DISCOVERY_TIME.
pub(super) struct RequestHistory {
    /// By originator and RREQ ID.
    seen: TimedMap<(Ipv4Addr, u32), BestCopy>,
    /// By originator and destination.
    pub trails: TimedMap<(Ipv4Addr, Ipv4Addr), Trail>,
    /// By originator and destination.
    pub unanswered: TimedMap<(Ipv4Addr, Ipv4Addr), Unanswered>,
    /// By originator and destination: the last reply that was passed on, and for which request.
    pub relayed: TimedMap<(Ipv4Addr, Ipv4Addr), (Option<u32>, SequenceNumber, Cost)>,
    /// By neighbor and destination.
    pub one_hop_answers: TimedMap<(Ipv4Addr, Ipv4Addr), ()>,
}

/// The best that the copies of one request have offered.
#[derive(Clone, Copy)]
struct BestCopy {
    hops: u8,
    cost: Cost,
    ttl: u8,
    /// The cost of the copy that was last answered or sent on.
    told: Cost,
    improvements: u8,
}

impl BestCopy {
    /// A node that rushes ahead with a spent TTL must not silence the honest copies. Paths that
    /// differ by a hop or two are not worth a second broadcast.
    fn reaches_further(self, ttl: u8) -> bool {
        ttl > 1 && (self.ttl <= 1 || ttl > self.ttl.saturating_add(2))
    }

    fn covers(self, request: &Request, received: &Received, cost: Cost) -> bool {
        // Our own forward, come back from a node that strips the cost, would look cheaper too.
        let can_be_compared =
            !received.message.is_cost_partial() || request.hop_count.saturating_add(1) < self.hops;
        let is_cheaper = cost + WORTH_NOTING < self.cost && self.improvements < MOST_IMPROVEMENTS;
        !(is_cheaper && can_be_compared || self.reaches_further(received.ttl))
    }
}

/// What we did with a request, which decides what we do with replies to it.
#[derive(Clone, Debug)]
pub(super) enum Trail {
    Forwarded {
        id: u32,
        asked: Option<SequenceNumber>,
        from: NeighborId,
        avoided: Vec<Avoided>,
        answered: bool,
        /// The newest number with which we have flooded a reply on.
        flooded: Option<SequenceNumber>,
    },
    /// Nobody can have heard the request from us, so a reply that comes to us is a trick.
    NotForwarded,
}

/// The cheapest copy so far of a thorough request that this node is about to answer.
pub(super) struct Unanswered {
    pub request: Request,
    pub received: Received,
}

impl Default for RequestHistory {
    fn default() -> Self {
        Self {
            seen: TimedMap::new(MAX_REMEMBERED),
            trails: TimedMap::new(MAX_REMEMBERED),
            unanswered: TimedMap::new(MAX_UNANSWERED),
            relayed: TimedMap::new(MAX_REMEMBERED),
            one_hop_answers: TimedMap::new(MAX_REMEMBERED),
        }
    }
}

impl RequestHistory {
    pub fn expire(&mut self, now: Instant) {
        self.seen.expire(now);
        self.trails.expire(now);
        self.unanswered.expire(now);
        self.relayed.expire(now);
        self.one_hop_answers.expire(now);
    }
}

impl Router {
    /// Whether it is a request that would be dropped as a copy.
    pub fn has_seen(&self, now: Instant, received: &Received) -> bool {
        let Body::Request(request) = &received.message.body else { return false };
        let (seen, key) = (&self.requests.seen, (request.originator, request.id));
        self.local.is_own(request.originator)
            || seen.deadline_of(&key).is_some_and(|forgotten| now < forgotten)
                && seen.get(&key).is_some_and(|best| {
                    best.covers(request, received, self.cost_of_copy(now, received))
                })
    }

    pub(super) fn note_copy(&mut self, now: Instant, received: &Received) {
        let Body::Request(request) = &received.message.body else { return };
        self.floods.note_copy(request, received.sender, received.message.claimed_cost());
        if request.originator == self.address() {
            self.request_went_on(now, request, &received.message);
        }
    }

    /// In a search for a better route, links that carry no data pay for the trouble of moving it.
    fn cost_of_copy(&self, now: Instant, received: &Received) -> Cost {
        let is_new_link = received.message.is_thorough()
            && !self.neighbor(received.sender).is_some_and(|known| known.hands_us_data(now));
        let link = self.link_cost(now, received.sender);
        received.message.claimed_cost() + if is_new_link { link.times(HYSTERESIS) } else { link }
    }

    pub(super) fn on_request(
        &mut self,
        now: Instant,
        request: Request,
        received: Received,
    ) -> Result<(), Discard> {
        let (from, ttl) = (received.sender, received.ttl);
        self.requests.expire(now);
        self.route_to_neighbor(now, from, self.parameters.active_route_timeout);
        let hops = self.check_request(&request)?;
        // Before duplicate suppression, or the copy by the avoided path would silence the others.
        let avoided = received.message.extensions.get::<AvoidList>().map(|list| list.avoided);
        let avoided = avoided.unwrap_or_default();
        if avoided.iter().any(|avoided| avoided.blocks(from.address, self.address())) {
            return Err(Discard::Avoided);
        }
        if self.has_seen(now, &received) {
            return Err(Discard::Duplicate);
        }
        self.charge_for_request(now, from)?;
        let ends = (request.originator, request.destination);
        let forgotten = now + self.parameters.path_discovery_time();
        if !matches!(self.requests.trails.get(&ends), Some(Trail::Forwarded { .. })) {
            self.requests.trails.insert(ends, Trail::NotForwarded, forgotten);
        }
        let offer = self.offer(now, &received, request.originator_sequence, hops);
        // A ring that only a poor link stretches this far would keep a wider one from being sent.
        let is_ring = ttl.saturating_add(request.hop_count) < self.parameters.net_diameter;
        if is_ring
            && f32::from(ttl) < offer.link_cost.transmissions().min(MOST_TTL_FOR_A_LINK).floor()
        {
            return Err(Discard::PoorLink);
        }
        let (key, cost) = ((request.originator, request.id), self.cost_of_copy(now, &received));
        let earlier = self.requests.seen.get(&key).copied();
        let is_worth_telling = earlier.is_none_or(|earlier| {
            cost + WORTH_SENDING < earlier.told || earlier.reaches_further(ttl)
        });
        if earlier.is_none() {
            self.floods.note_request(now, &request, ttl);
        }
        let first = BestCopy { hops, cost, ttl, told: cost, improvements: 0 };
        let best = earlier.map_or(first, |earlier| BestCopy {
            hops: earlier.hops.min(hops),
            cost: earlier.cost.min(cost),
            ttl: earlier.ttl.max(ttl),
            told: if is_worth_telling { cost } else { earlier.told },
            improvements: earlier.improvements.saturating_add(1),
        });
        self.requests.seen.insert(key, best, forgotten);
        // A request that ends here is no reason to move a route, and its answer needs none.
        let has_reverse_route = ttl > 1
            || self.is_waiting(now)
            || self
                .entry(request.originator.into())
                .is_none_or(|route| !route.valid || route.next_hop == from);
        if has_reverse_route {
            self.learn_reverse_route(now, request.originator, offer)?;
        }

        if self.is_destination(now, request.destination) {
            let is_longer = earlier.is_some_and(|earlier| hops >= earlier.hops);
            return self.take_as_destination(now, request, received, is_worth_telling, is_longer);
        }
        if earlier.is_some_and(|earlier| !earlier.reaches_further(ttl)) {
            // A dearer path won the race. The reply can still take this one, unless this copy may
            // be bait, and the other a trick to make us relay an answer to it.
            let Some(Trail::Forwarded { id, from: back, .. }) = self.requests.trails.get_mut(&ends)
            else {
                return Err(Discard::Duplicate);
            };
            if *id != request.id || ttl <= 1 {
                return Err(Discard::Duplicate);
            }
            *back = from;
            let goes_on = is_worth_telling && received.message.is_thorough();
            if !goes_on && !self.floods.is_waiting(&request) {
                return Err(Discard::Duplicate);
            }
        } else if let Some((network, sequence)) = self.fresh_enough_route(&request, from) {
            self.check_room_to_pass_on(request.originator.into(), from)?;
            self.allow_answer_for_another(now, &request, &received)?;
            self.answer_from_table(now, &request, from, network, sequence);
            if has_reverse_route {
                self.tell_destination(now, &request, network);
            }
            return Ok(());
        }
        if ttl > 1 {
            self.check_room_to_pass_on(request.originator.into(), from)?;
            let is_thorough = received.message.is_thorough();
            let must_replace = !avoided.is_empty() || is_thorough && request.destination_only;
            let hop_count = self.path_to_tell(request.originator.into(), offer).hop_count;
            let forwarded = self.forwarded_form(request, hop_count, must_replace);
            let path = PathCost { cost, hop_count, flags: received.message.cost_flags() };
            let message =
                Message { body: Body::Request(forwarded), ..received.message }.with(&path);
            self.forward_request(now, key, Outgoing::broadcast(ttl - 1, message))?;
            self.floods.note_copy(&request, from, offer.cost_beyond);
            let (id, asked) = (request.id, forwarded.asked());
            if !matches!(self.requests.trails.get(&ends), Some(Trail::Forwarded { id: known, .. }) if *known == id)
            {
                let trail =
                    Trail::Forwarded { id, asked, from, avoided, answered: false, flooded: None };
                self.requests.trails.insert(ends, trail, forgotten);
            }
        }
        Ok(())
    }

    /// Returns the distance to the originator.
    fn check_request(&self, request: &Request) -> Result<u8, Discard> {
        if self.local.is_own(request.originator) {
            return Err(Discard::Duplicate);
        }
        let destination = request.destination;
        let can_be_sought = self.local.is_remote_host(destination)
            || self.local.answers_for(destination)
            || destination == GATEWAY && self.is_gateway()
            || destination.is_multicast();
        if !can_be_sought
            || !self.local.is_peer(request.originator)
            || destination == request.originator
        {
            return Err(Discard::BadAddress);
        }
        self.one_hop_more(request.hop_count)
    }

    pub(super) fn one_hop_more(&self, hop_count: u8) -> Result<u8, Discard> {
        let within = hop_count < self.parameters.net_diameter;
        if within { Ok(hop_count + 1) } else { Err(Discard::TooManyHops) }
    }

    fn learn_reverse_route(
        &mut self,
        now: Instant,
        originator: Ipv4Addr,
        offer: Offer,
    ) -> Result<(), Discard> {
        let lifetime = (2 * self.parameters.net_traversal_time())
            .saturating_sub(self.parameters.round_trip(offer.hops.into()))
            .max(self.parameters.active_route_timeout);
        let outcome = self.consider(now, originator.into(), offer, lifetime);
        let stored = self.entry(originator.into()).and_then(|route| route.sequence);
        if outcome == Err(Discard::Stale)
            && stored.is_some_and(|stored| stored.ahead_of(offer.sequence) > HOPELESSLY_BEHIND)
        {
            // Our number is forged, or the originator lost its state. Lowering the number could
            // make a loop, so we ask for it, and the originator overtakes it.
            self.detour(now, originator);
        }
        outcome
    }

    fn forwarded_form(&mut self, mut request: Request, hops: u8, must_replace: bool) -> Request {
        if let Some(reverse) = self.table.get_mut(&request.originator.into()) {
            reverse.pass_on(request.originator_sequence);
        }
        request.hop_count = hops;
        let known = self.number_to_ask_for(request.destination, must_replace);
        request.set_asked(SequenceNumber::newest(request.asked(), known));
        request
    }

    /// Our number for the destination. With `must_replace` it is one that beats a valid route.
    pub(super) fn number_to_ask_for(
        &self,
        destination: Ipv4Addr,
        must_replace: bool,
    ) -> Option<SequenceNumber> {
        let (_, route) = self.entry_for(destination)?;
        route.sequence.map(|sequence| sequence.plus((must_replace && route.valid).into()))
    }
}
