//! Sending a request on: once as a rule, again for a neighbor that needs it, and not at all where
//! the air is crowded and the neighbors have it.
//!
//! Nobody acknowledges a broadcast. But a neighbor's own forward shows that it has the request,
//! and at what cost.

use std::collections::BTreeMap;
use std::net::Ipv4Addr;
use std::time::Duration;

use rand::RngExt;
use rand::rngs::StdRng;

use crate::routing::neighbors::NeighborTable;
use crate::routing::{NeighborId, Outcome, Outgoing, Recipient};
use crate::support::{Discard, Fading, Instant, TimedMap};
use crate::wire::{Cost, Request};

const MAX_FLOODS: usize = 512;
const MAX_NOTED: usize = 32;
/// With this many neighbors that have sent a request, one more copy reaches few new nodes.
const PLENTY_OF_COPIES: usize = 3;
/// In a second.
const FREQUENT_REPAIRS: f32 = 0.4;
const MOST_REPEATS: u8 = 2;
/// A link that costs more is on no path that is worth a repeat.
const WORTH_REPEATING: Cost = Cost::new(5.0);
/// In jitter windows: the time for a neighbor's forward, and how long a flood is remembered.
const ECHO_WINDOWS: u32 = 3;
const KEPT_WINDOWS: u32 = 20;
/// A forward takes time even where `broadcast_jitter` is zero.
const LEAST_WINDOW: Duration = Duration::from_millis(10);

/// Originator and RREQ ID.
type Key = (Ipv4Addr, u32);

#[derive(Clone, Copy, PartialEq, Eq)]
enum Stage {
    Jitter,
    /// For the neighbors' forwards.
    Listening,
    Done,
}

pub struct Flood {
    outgoing: Outgoing,
    stage: Stage,
    window: Duration,
    has_sent: bool,
    repeats: u8,
    /// The least cost at which each neighbor is known to have the request.
    served: BTreeMap<NeighborId, Cost>,
    /// Some neighbor has sent it since we did, though perhaps not because we did.
    has_gone_on: bool,
}

#[derive(Default)]
pub struct Floods {
    requests: TimedMap<Key, Flood, MAX_FLOODS>,
    /// Of those, the discoveries for a destination that had a route.
    repairs: Fading<5000>,
}

/// What decides whether one more copy of a request is worth its airtime.
#[derive(Clone, Copy)]
pub struct Load {
    /// Others' broadcasts are about to crowd out data.
    pub is_crowded: bool,
    /// That, or routes break all the time.
    pub is_busy: bool,
}

impl Floods {
    pub fn deadline(&self) -> Option<Instant> {
        self.requests.next_deadline()
    }

    /// Whether routes break so often, as among moving nodes, that measurements are soon stale.
    pub fn are_routes_fleeting(&self, now: Instant) -> bool {
        self.repairs.rate(now) > FREQUENT_REPAIRS
    }

    pub fn note_request(&mut self, now: Instant, request: &Request, ttl: u8) {
        let is_flood = ttl > 1 || request.hop_count > 0;
        if is_flood && request.asked().is_some() && !request.destination_only {
            self.repairs.add(now, 1.0);
        }
    }

    pub fn note_copy(&mut self, request: &Request, sender: NeighborId, cost: Cost) {
        let Some(flood) = self.requests.get_mut(&(request.originator, request.id)) else { return };
        flood.has_gone_on |= flood.has_sent;
        if flood.served.len() < MAX_NOTED {
            flood
                .served
                .entry(sender)
                .and_modify(|known| *known = cost.min(*known))
                .or_insert(cost);
        }
    }

    pub fn is_waiting(&self, request: &Request) -> bool {
        self.requests
            .get(&(request.originator, request.id))
            .is_some_and(|flood| flood.stage == Stage::Jitter)
    }

    /// A reply has come, so nobody needs the request again.
    pub fn note_reply(&mut self, originator: Ipv4Addr, id: u32) {
        if let Some(flood) = self.requests.get_mut(&(originator, id))
            && !flood.outgoing.message.is_thorough()
        {
            flood.repeats = MOST_REPEATS;
        }
    }

    /// Schedules a forward, in place of a copy that is still waiting.
    pub fn forward(
        &mut self,
        key: Key,
        outgoing: Outgoing,
        window: Duration,
        due: Instant,
    ) -> Outcome {
        let Some(flood) = self.requests.get_mut(&key) else {
            self.make_room()?;
            self.requests.insert(key, Flood::new(outgoing, Stage::Jitter, window), due);
            return Ok(());
        };
        flood.outgoing = outgoing;
        if std::mem::replace(&mut flood.stage, Stage::Jitter) != Stage::Jitter {
            self.requests.reschedule(&key, due);
        }
        Ok(())
    }

    /// Listens for the forwards of a request of our own that has just left.
    pub fn follow(&mut self, now: Instant, key: Key, outgoing: Outgoing, window: Duration) {
        if self.make_room().is_ok() {
            let flood = Flood { has_sent: true, ..Flood::new(outgoing, Stage::Listening, window) };
            self.requests.insert(key, flood, now + window * ECHO_WINDOWS);
        }
    }

    /// A flood that may need sending. Give it back with [`put_back`](Self::put_back).
    pub fn pop_due(&mut self, now: Instant) -> Option<(Key, Flood)> {
        std::iter::from_fn(|| self.requests.pop_due(now))
            .find(|(_, flood)| flood.stage != Stage::Done)
    }

    pub fn put_back(
        &mut self,
        now: Instant,
        key: Key,
        mut flood: Flood,
        was_sent: bool,
        random: &mut StdRng,
    ) {
        let window = flood.window.max(LEAST_WINDOW);
        let wait = if was_sent {
            (flood.stage, flood.has_sent) = (Stage::Listening, true);
            window * ECHO_WINDOWS + jitter(flood.window, random)
        } else {
            flood.stage = Stage::Done;
            window * KEPT_WINDOWS
        };
        self.requests.insert(key, flood, now + wait);
    }

    fn make_room(&mut self) -> Outcome {
        if self.requests.is_full() {
            let sent = self.requests.by_deadline().find(|(_, flood)| flood.stage != Stage::Jitter);
            let key = *sent.ok_or(Discard::TableFull)?.0;
            self.requests.remove(&key);
        }
        Ok(())
    }
}

impl Flood {
    fn new(outgoing: Outgoing, stage: Stage, window: Duration) -> Self {
        let served = BTreeMap::new();
        Self { outgoing, stage, window, has_sent: false, repeats: 0, served, has_gone_on: false }
    }

    pub fn outgoing(&self) -> &Outgoing {
        &self.outgoing
    }

    pub fn is_repeat(&self) -> bool {
        self.stage == Stage::Listening
    }

    /// Whether a neighbor at the other end of a link of this cost still needs the request.
    pub fn is_needed_by(&self, hop: NeighborId, link: Cost) -> bool {
        let message = &self.outgoing.message;
        let would_gain = |known: &Cost| {
            message.is_thorough() && (message.claimed_cost() + link).times(1.15) < *known
        };
        link <= WORTH_REPEATING && self.served.get(&hop).is_none_or(would_gain)
    }

    /// Whether so many neighbors have sent the request that only those who need it justify a forward.
    pub fn is_saturated(&self, load: Load) -> bool {
        load.is_busy
            && !self.outgoing.message.is_thorough()
            && self.served.len() >= PLENTY_OF_COPIES
    }

    /// Who is to get the request once more: one neighbor by unicast, which the radio repeats, or all.
    pub fn repeat(
        &mut self,
        load: Load,
        is_own: bool,
        unserved: &[NeighborId],
        neighbors: &NeighborTable,
    ) -> Option<Recipient> {
        let is_thorough = self.outgoing.message.is_thorough();
        if self.repeats >= MOST_REPEATS
            || self.is_saturated(load)
            || !is_thorough && load.is_crowded
        {
            return None;
        }
        let may_have_died = (is_own || is_thorough || !load.is_busy)
            && self.outgoing.ttl > 1
            && self.repeats == 0
            && !self.has_gone_on
            && self.served.len() < PLENTY_OF_COPIES;
        let recipient = match *unserved {
            [] if may_have_died => Recipient::Everyone,
            [] => return None,
            [sole] if neighbors.get(sole).is_some_and(|known| known.mac.is_some()) => {
                self.served.insert(sole, Cost::ZERO);
                Recipient::Neighbor(sole)
            }
            // Among so many, it is likelier that we missed their forwards than that they missed all.
            _ if self.served.len() >= 2 * PLENTY_OF_COPIES => return None,
            _ => Recipient::Everyone,
        };
        self.repeats += 1;
        Some(recipient)
    }
}

pub fn jitter(window: Duration, random: &mut StdRng) -> Duration {
    window.mul_f32(random.random_range(0.0..1.0))
}
