//! The RREQs heard within PATH_DISCOVERY_TIME, and what this node did with each.

use std::net::Ipv4Addr;
use std::time::Duration;

use crate::routing::{NeighborId, Outcome, Received};
use crate::support::{Discard, Instant, TimedMap};
use crate::wire::extension::{AvoidList, Avoided};
use crate::wire::{Cost, Request, SequenceNumber};

const MAX_REMEMBERED: usize = 4096;
const MAX_UNANSWERED: usize = 64;

/// A repeated one-hop request within this time gets no second answer on another's behalf.
pub const ONE_ANSWER_WITHIN: Duration = Duration::from_secs(5);

/// How often a cheaper copy of one request is acted on. Anybody can make ever cheaper ones.
const MOST_IMPROVEMENTS: u8 = 6;
/// By how much a copy must be cheaper than the best so far to count, and to be sent on as well.
const WORTH_NOTING: Cost = Cost::new(0.06);
const WORTH_SENDING: Cost = Cost::new(0.3);
/// The originator and the destination of a route discovery.
pub type Ends = (Ipv4Addr, Ipv4Addr);

#[derive(Default)]
pub struct RequestHistory {
    /// By originator and RREQ ID.
    seen: TimedMap<(Ipv4Addr, u32), BestCopy, MAX_REMEMBERED>,
    /// `None` for a request that was heard and not forwarded.
    states: TimedMap<Ends, Option<RreqState>, MAX_REMEMBERED>,
    /// The cheapest copy so far of a thorough request that this node is about to answer.
    unanswered: TimedMap<Ends, (Request, Received), MAX_UNANSWERED>,
    /// The last reply that was relayed, and for which request.
    relayed: TimedMap<Ends, (Option<u32>, SequenceNumber, Cost), MAX_REMEMBERED>,
    one_hop_answers: TimedMap<Ends, (), MAX_REMEMBERED>,
}

/// A request that this node forwarded, which decides what it does with the replies.
pub struct RreqState {
    pub id: u32,
    pub asked: Option<SequenceNumber>,
    pub from: NeighborId,
    pub avoided: Vec<Avoided>,
    pub answered: bool,
    /// The newest sequence number with which we have flooded a reply on.
    pub flooded: Option<SequenceNumber>,
}

/// How a copy of a request compares with the earlier ones.
#[derive(Clone, Copy)]
pub struct Novelty {
    pub is_first: bool,
    pub reaches_further: bool,
    /// It is worth an answer or a forward of its own.
    pub is_worth_telling: bool,
    /// It has no fewer hops than an earlier copy.
    pub is_longer: bool,
}

/// The best that the copies of one request have offered.
#[derive(Clone)]
struct BestCopy {
    hops: u8,
    cost: Cost,
    ttl: u8,
    /// The cost of the copy that was last answered or sent on.
    told: Cost,
    /// The avoid list of the copy that was last taken.
    avoided: Vec<Avoided>,
    improvements: u8,
}

impl BestCopy {
    /// A node that rushes ahead with a spent TTL must not silence the honest copies. Paths that
    /// differ by a hop or two are not worth a second broadcast.
    fn reaches_further(&self, ttl: u8) -> bool {
        ttl > 1 && (self.ttl <= 1 || ttl > self.ttl.saturating_add(2))
    }

    fn covers(&self, request: &Request, received: &Received, cost: Cost) -> bool {
        // Nor must one that rushes ahead with another avoid list.
        let avoided = avoid_list(received);
        if avoided != self.avoided {
            let adds_nothing = avoided.iter().all(|entry| self.avoided.contains(entry));
            return adds_nothing || self.improvements >= MOST_IMPROVEMENTS;
        }
        // Our own forward, come back from a node that strips the cost, would look cheaper too.
        let can_be_compared =
            !received.message.is_cost_partial() || request.hop_count.saturating_add(1) < self.hops;
        let is_cheaper = cost + WORTH_NOTING < self.cost && self.improvements < MOST_IMPROVEMENTS;
        !(is_cheaper && can_be_compared || self.reaches_further(received.ttl))
    }
}

impl RequestHistory {
    pub fn expire(&mut self, now: Instant) {
        self.seen.expire(now);
        self.states.expire(now);
        self.unanswered.expire(now);
        self.relayed.expire(now);
        self.one_hop_answers.expire(now);
    }

    /// Whether an earlier copy was as good as this one, which comes at `cost`.
    pub fn covers(&self, now: Instant, request: &Request, received: &Received, cost: Cost) -> bool {
        let key = (request.originator, request.id);
        self.seen.is_live(now, &key)
            && self.seen.get(&key).is_some_and(|best| best.covers(request, received, cost))
    }

    pub fn record_copy(
        &mut self,
        request: &Request,
        received: &Received,
        cost: Cost,
        until: Instant,
    ) -> Novelty {
        let (key, hops) = ((request.originator, request.id), request.hop_count.saturating_add(1));
        let earlier = self.seen.remove(&key);
        let earlier = earlier.as_ref();
        let (ttl, avoided) = (received.ttl, avoid_list(received));
        let avoids_more = earlier.is_some_and(|earlier| avoided != earlier.avoided);
        let reaches_further =
            avoids_more || earlier.is_none_or(|earlier| earlier.reaches_further(ttl));
        let is_worth_telling =
            reaches_further || earlier.is_some_and(|earlier| cost + WORTH_SENDING < earlier.told);
        let first =
            BestCopy { hops, cost, ttl, told: cost, avoided: avoided.clone(), improvements: 0 };
        let best = earlier.map_or(first, |earlier| BestCopy {
            hops: earlier.hops.min(hops),
            cost: if avoids_more { cost } else { earlier.cost.min(cost) },
            ttl: earlier.ttl.max(ttl),
            told: if is_worth_telling { cost } else { earlier.told },
            avoided,
            improvements: earlier.improvements.saturating_add(1),
        });
        self.seen.insert(key, best, until);
        let is_longer = earlier.is_some_and(|earlier| hops >= earlier.hops);
        Novelty { is_first: earlier.is_none(), reaches_further, is_worth_telling, is_longer }
    }

    pub fn note_heard(&mut self, ends: Ends, until: Instant) {
        if self.forwarded(ends).is_none() {
            self.states.insert(ends, None, until);
        }
    }

    pub fn note_forwarded(&mut self, ends: Ends, state: RreqState, until: Instant) {
        if self
            .forwarded(ends)
            .is_none_or(|known| known.id != state.id || known.avoided != state.avoided)
        {
            self.states.insert(ends, Some(state), until);
        }
    }

    pub fn forwarded(&self, ends: Ends) -> Option<&RreqState> {
        self.states.get(&ends)?.as_ref()
    }

    pub fn forwarded_mut(&mut self, ends: Ends) -> Option<&mut RreqState> {
        self.states.get_mut(&ends)?.as_mut()
    }

    /// Nobody can have heard such a request from us, so a reply that comes to us is a trick.
    pub fn was_not_forwarded(&self, ends: Ends) -> bool {
        matches!(self.states.get(&ends), Some(None))
    }

    /// Many nodes may answer one request from their tables, and all say the same.
    pub fn allow_relay(
        &mut self,
        ends: Ends,
        sequence: SequenceNumber,
        cost: Cost,
        until: Instant,
    ) -> Outcome {
        let id = self.forwarded(ends).map(|state| state.id);
        if self.relayed.get(&ends).is_some_and(|&(last_id, last_sequence, last_cost)| {
            (last_id, last_sequence) == (id, sequence) && last_cost <= cost
        }) {
            return Err(Discard::Duplicate);
        }
        self.relayed.insert(ends, (id, sequence, cost), until);
        Ok(())
    }

    pub fn unanswered_mut(&mut self, ends: Ends) -> Option<&mut (Request, Received)> {
        self.unanswered.get_mut(&ends)
    }

    pub fn defer_answer(&mut self, request: Request, received: Received, until: Instant) {
        self.unanswered.insert(
            (request.originator, request.destination),
            (request, received),
            until,
        );
    }

    pub fn take_unanswered(&mut self, ends: Ends) -> Option<(Request, Received)> {
        self.unanswered.remove(&ends)
    }

    /// A neighbor may be testing us, and two answers in a row for an address other than our own
    /// are the mark of a black hole. Never giving them means that nothing which an attacker
    /// plants in our table can frame us. A real discovery goes on to its next ring.
    pub fn allow_answer_for_another(
        &mut self,
        now: Instant,
        request: &Request,
        received: &Received,
    ) -> Outcome {
        if received.ttl > 1 || request.originator != received.sender.address {
            return Ok(());
        }
        let key = (request.originator, request.destination);
        Discard::Duplicate.when(self.one_hop_answers.contains(&key))?;
        Discard::TableFull.when(self.one_hop_answers.is_full())?;
        self.one_hop_answers.insert(key, (), now + ONE_ANSWER_WITHIN);
        Ok(())
    }
}

fn avoid_list(received: &Received) -> Vec<Avoided> {
    received.message.extensions.get::<AvoidList>().map(|list| list.avoided).unwrap_or_default()
}
