//! Sending a request on: once as a rule, again for a neighbor that needs it, and not at all where
//! the air is crowded and the neighbors have it.
//!
//! Nobody acknowledges a broadcast. But a neighbor's own forward shows that it has the request,
//! and at what cost.

use std::collections::BTreeMap;
use std::net::Ipv4Addr;
use std::time::Duration;

use rand::RngExt;

use super::airtime::broadcast_time;
use super::{NeighborId, Outgoing, Recipient, Router};
use crate::support::{Discard, Fading, Instant, TimedMap};
use crate::wire::codec::Field;
use crate::wire::{Body, Cost, Message, Request};

const MAX_FLOODS: usize = 512;
const MAX_NOTED: usize = 32;
/// IP, UDP and a request with its cost.
const HEADERS: usize = 28;
const PLAIN_REQUEST: usize = HEADERS + 30;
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
    JobResult,
}

struct Flood {
    outgoing: Outgoing,
    stage: Stage,
    window: Duration,
    has_sent: bool,
    repeats: u8,
    /// The least cost at which each neighbor is known to have the request.
    served: BTreeMap<NeighborId, Cost>,
    /// A node that is further from the originator has sent it.
    has_gone_on: bool,
}

pub(super) struct Floods {
    requests: TimedMap<Key, Flood>,
    /// Of those, the searches for a destination that had a route.
    repairs: Fading<5000>,
}

impl Floods {
    pub fn new() -> Self {
        Self { requests: TimedMap::new(MAX_FLOODS), repairs: Fading::default() }
    }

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

    fn make_room(&mut self) -> Result<(), Discard> {
        if self.requests.is_full() {
            let sent = self.requests.by_deadline().find(|(_, flood)| flood.stage != Stage::Jitter);
            let key = *sent.ok_or(Discard::TableFull)?.0;
            self.requests.remove(&key);
        }
        Ok(())
    }
}

impl Router {
    /// The span over which neighbors spread their forwards of a message. Two that cannot hear each
    /// other collide unless it is many times as long as the frame.
    pub(super) fn jitter_window(&self, message: &Message) -> Duration {
        let frames = broadcast_time(HEADERS + message.to_bytes().len())
            .div_duration_f32(broadcast_time(PLAIN_REQUEST));
        let window = self.parameters.broadcast_jitter.mul_f32(frames.max(1.0));
        window.min(self.parameters.node_traversal_time)
    }

    pub(super) fn jitter(&mut self, window: Duration) -> Duration {
        window.mul_f32(self.random.random_range(0.0..1.0))
    }

    /// Forwards a request after its jitter, in place of a copy that is still waiting.
    pub(super) fn forward_request(
        &mut self,
        now: Instant,
        key: Key,
        outgoing: Outgoing,
    ) -> Result<(), Discard> {
        let window = self.jitter_window(&outgoing.message);
        let due = now + self.jitter(window);
        let Some(flood) = self.floods.requests.get_mut(&key) else {
            self.floods.make_room()?;
            self.floods.requests.insert(key, Flood::new(outgoing, Stage::Jitter, window), due);
            return Ok(());
        };
        flood.outgoing = outgoing;
        if std::mem::replace(&mut flood.stage, Stage::Jitter) != Stage::Jitter {
            self.floods.requests.reschedule(&key, due);
        }
        Ok(())
    }

    /// Sends a request of our own at once.
    pub(super) fn start_flood(&mut self, now: Instant, id: u32, outgoing: Outgoing) {
        self.send(outgoing.clone());
        if outgoing.ttl > 1 && self.floods.make_room().is_ok() {
            // What signatures will add to its length is not known here.
            let window = self.parameters.node_traversal_time / 2;
            let flood = Flood { has_sent: true, ..Flood::new(outgoing, Stage::Listening, window) };
            self.floods.requests.insert((self.address(), id), flood, now + window * ECHO_WINDOWS);
        }
    }

    pub(super) fn run_floods(&mut self, now: Instant) {
        while let Some((key, mut flood)) = self.floods.requests.pop_due(now) {
            let recipient = match flood.stage {
                Stage::Jitter if self.is_redundant(now, &flood) => None,
                Stage::Jitter => Some(Recipient::Everyone),
                Stage::Listening => self.needs_repeat(now, &mut flood),
                Stage::JobResult => continue,
            };
            let wait = match recipient {
                Some(recipient) => {
                    self.send(Outgoing { recipient, ..flood.outgoing.clone() });
                    (flood.stage, flood.has_sent) = (Stage::Listening, true);
                    flood.window.max(LEAST_WINDOW) * ECHO_WINDOWS + self.jitter(flood.window)
                }
                None => {
                    flood.stage = Stage::JobResult;
                    flood.window.max(LEAST_WINDOW) * KEPT_WINDOWS
                }
            };
            self.floods.requests.insert(key, flood, now + wait);
        }
    }

    fn is_redundant(&self, now: Instant, flood: &Flood) -> bool {
        self.is_busy(now)
            && !flood.outgoing.message.is_thorough()
            && flood.served.len() >= PLENTY_OF_COPIES
            && self.unserved(now, flood).is_empty()
    }

    /// Who is to get the request once more: one neighbor by unicast, which the radio repeats, or all.
    fn needs_repeat(&mut self, now: Instant, flood: &mut Flood) -> Option<Recipient> {
        let Body::Request(request) = flood.outgoing.message.body else { return None };
        let is_own = self.local.is_own(request.originator);
        let is_thorough = flood.outgoing.message.is_thorough();
        let has_copies_enough = flood.served.len() >= PLENTY_OF_COPIES && self.is_busy(now);
        if flood.repeats >= MOST_REPEATS
            || !is_thorough && (has_copies_enough || self.airtime.is_crowded(now))
        {
            return None;
        }
        let may_have_died = (is_own || is_thorough || !self.is_busy(now))
            && flood.outgoing.ttl > 1
            && flood.repeats == 0
            && !flood.has_gone_on
            && flood.served.len() < PLENTY_OF_COPIES;
        let recipient = match self.unserved(now, flood)[..] {
            [] if may_have_died => Recipient::Everyone,
            [] => return None,
            [sole] if self.neighbors.get(&sole).is_some_and(|known| known.mac.is_some()) => {
                flood.served.insert(sole, Cost::ZERO);
                Recipient::Neighbor(sole)
            }
            // Among so many, it is likelier that we missed their forwards than that they missed all.
            _ if flood.served.len() >= 2 * PLENTY_OF_COPIES => return None,
            _ => Recipient::Everyone,
        };
        flood.repeats += 1;
        (!is_own || self.searches.take_turn(now, &self.parameters)).then_some(recipient)
    }

    /// The neighbors that should have the request from us and have not shown that they do: its
    /// destination, those that share a route to either end, and in a thorough search all good ones.
    fn unserved(&self, now: Instant, flood: &Flood) -> Vec<NeighborId> {
        let message = &flood.outgoing.message;
        let Body::Request(request) = message.body else { return Vec::new() };
        let (cost, goes_on) = (message.claimed_cost(), flood.outgoing.ttl > 1);
        let is_on_a_route = [request.originator, request.destination]
            .into_iter()
            .filter_map(|end| self.route_to(end))
            .any(|(_, route)| self.is_in_use(now, route));
        let mut wanted: Vec<NeighborId> = (self.neighbors.iter())
            .filter(|(hop, known)| {
                let is_partner = goes_on && is_on_a_route && known.shares_data(now);
                known.sends_link_reports()
                    && !self.is_one_way(now, **hop)
                    && (is_partner || hop.address == request.destination && known.is_near(now))
            })
            .map(|(hop, _)| *hop)
            .collect();
        if goes_on && message.is_thorough() {
            wanted.extend(self.qualities.measured(now).filter(|hop| self.neighbors.contains(hop)));
            wanted.sort_unstable();
            wanted.dedup();
        }
        wanted.retain(|hop| {
            let link = self.link_cost(now, *hop);
            let would_gain =
                |known: &Cost| message.is_thorough() && (cost + link).times(1.15) < *known;
            hop.address != request.originator
                && link <= WORTH_REPEATING
                && flood.served.get(hop).is_none_or(would_gain)
        });
        wanted
    }
}

impl Flood {
    fn new(outgoing: Outgoing, stage: Stage, window: Duration) -> Self {
        let served = BTreeMap::new();
        Self { outgoing, stage, window, has_sent: false, repeats: 0, served, has_gone_on: false }
    }
}
