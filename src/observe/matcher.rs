//! Pairing each packet that a neighbor is handed with its overheard forward.

use std::collections::VecDeque;
use std::net::Ipv4Addr;
use std::rc::Rc;
use std::time::Duration;

use super::flow_monitor::push;
use super::{AUDIBLE_FOR, FlowKey, FlowMonitor, SentPacket, Transfer};
use crate::routing::{NeighborId, Router};
use crate::support::{Instant, TimedMap};
use crate::wire::frame::Mac;
use crate::wire::packet::{Packet, Part, digest};

const MAX_FLOWS: usize = 256;
const MAX_STATIONS: usize = 512;
const MAX_EARLY_FORWARDS: usize = 128;
const IDLE_FLOW_KEPT: Duration = Duration::from_secs(20);
const MERGING_LASTS: Duration = Duration::from_secs(2);
const ALIAS_KEPT: Duration = Duration::from_secs(60);

/// How a neighbor forwards data: the paper's fvcount, ovcount and dropcount, and its MTV.
#[derive(Clone, Copy, Debug, Default)]
pub struct Forwarding {
    pub forwarded: u64,
    pub overheard: u64,
    pub dropcount: u64,
    pub mtv: Option<f64>,
}

pub enum Match {
    /// The neighbor forwarded this packet unchanged. The fate is still the one from before.
    Forwarded(SentPacket),
    /// It forwarded a packet that we did not hear it get, or have forgotten after a long queue.
    Unknown,
}

/// `S` is what the owner keeps for each flow.
#[derive(Default)]
pub struct ForwardMatcher<S> {
    /// Due when idle, or when [`reschedule`](Self::reschedule) says.
    pub flows: TimedMap<FlowKey, FlowMonitor<S>, MAX_FLOWS>,
    /// Stations that we have overheard. With none, the radio may be blind and nothing is matched.
    pub audible: TimedMap<Mac, (), MAX_STATIONS>,
    /// Forwards that were captured ahead of the packet itself, by digest and TTL.
    early_forwards: VecDeque<(NeighborId, u64, u8)>,
    /// Neighbors and destinations for which a missing forward means nothing.
    ignored: TimedMap<(NeighborId, Ipv4Addr), (), MAX_FLOWS>,
    /// Whether the packets that this node hands over are kept until they are forwarded.
    keeps_bytes: bool,
}

impl<S: Default> ForwardMatcher<S> {
    pub fn new(keeps_bytes: bool) -> Self {
        Self { keeps_bytes, ..Self::default() }
    }

    pub fn handle_audible(&mut self, now: Instant, station: Mac) {
        self.audible.insert(station, (), now + AUDIBLE_FOR);
    }

    pub fn expire(&mut self, now: Instant) {
        self.audible.expire(now);
        self.ignored.expire(now);
    }

    /// Reads the packet as a forward by its transmitter.
    pub fn handle_forward(
        &mut self,
        now: Instant,
        router: &Router,
        data: &Transfer,
    ) -> Option<(FlowKey, Match)> {
        let Transfer { from, packet, bytes, .. } = data;
        let neighbor = from.filter(|from| from.address != packet.source)?;
        let route = router.route_to(packet.source);
        if route.is_some_and(|(_, route)| route.hops == 1 && route.next_hop == neighbor) {
            // The neighbor said that this address is its own, and packets from it bear that out.
            self.ignore(neighbor, packet.source, now + ALIAS_KEPT);
        }
        if is_super_packet(router, neighbor, bytes) {
            // Our own kernel has merged several forwards, which can no longer be told apart.
            self.ignore(neighbor, packet.destination, now + MERGING_LASTS);
            return None;
        }
        let (digest, mut unknown) = (digest(bytes), None);
        for key in [true, false].map(|is_first_hand| FlowKey::new(neighbor, packet, is_first_hand))
        {
            match self.flows.get_mut(&key).and_then(|flow| flow.match_forward(now, packet, digest))
            {
                Some(Match::Unknown) => unknown = unknown.or(Some((key, Match::Unknown))),
                Some(found) => return Some((key, found)),
                None => {}
            }
        }
        push(&mut self.early_forwards, (neighbor, digest, packet.ttl), MAX_EARLY_FORWARDS);
        unknown
    }

    /// Reads the packet as one for its receiver to forward. If that counts, returns its flow, and
    /// the packet itself if its forward was captured first.
    pub fn handle_sent(
        &mut self,
        now: Instant,
        router: &Router,
        data: &Transfer,
    ) -> Option<(FlowKey, Option<Match>)> {
        let Transfer { to, is_first_hand, ref packet, ref bytes, weight, .. } = *data;
        let neighbor = to.filter(|to| must_forward(router, *to, packet))?;
        let key = FlowKey::new(neighbor, packet, is_first_hand);
        if is_super_packet(router, neighbor, bytes)
            || self.ignored.contains(&(neighbor, key.destination))
        {
            return None;
        }
        if self.audible.is_empty() {
            return Some((key, None));
        }
        if !self.flows.contains(&key) && self.make_room(key) {
            self.flows.insert(key, FlowMonitor::default(), now);
        }
        let mut sent = SentPacket::new(now, *packet, bytes, weight);
        // The capture keeps only the start of a jumbo frame.
        let is_complete = packet.part == Part::Whole && bytes.len() >= packet.length.into();
        sent.bytes = (self.keeps_bytes && is_first_hand && is_complete).then(|| Rc::clone(bytes));
        let (flow, digest) = (self.flows.get_mut(&key)?, sent.digest);
        flow.add(sent).then_some(())?;
        let was_early = self.early_forwards.contains(&(neighbor, digest, packet.ttl - 1));
        let found = if was_early { flow.match_forward(now, packet, digest) } else { None };
        self.flows.reschedule(&key, now + IDLE_FLOW_KEPT);
        Some((key, found))
    }

    pub fn ignore(&mut self, neighbor: NeighborId, destination: Ipv4Addr, until: Instant) {
        let pair = (neighbor, destination);
        if !self.ignored.contains(&pair) {
            self.flows.remove_where(|key, _| (key.neighbor, key.destination) == pair);
            self.ignored.insert(pair, (), until);
        }
    }

    /// Makes the flow due when its oldest pending packet times out, or removes it if it is idle.
    pub fn reschedule(&mut self, now: Instant, key: FlowKey, timeout: Duration) {
        let Some(flow) = self.flows.get(&key) else { return };
        let idle_at = flow.packets.back().map(|last| last.at + IDLE_FLOW_KEPT);
        match flow.pending_since().map(|since| since + timeout).or(idle_at.filter(|at| *at > now)) {
            Some(due) => self.flows.reschedule(&key, due),
            None => drop(self.flows.remove(&key)),
        }
    }

    /// Others' flows and the shortest of our own give way, so that a flood of made-up flows cannot
    /// push out the record of one that is being dropped.
    fn make_room(&mut self, key: FlowKey) -> bool {
        if !self.flows.is_full() {
            return true;
        }
        let least =
            self.flows.iter().min_by_key(|(key, flow)| (key.is_first_hand, flow.packets.len()));
        let victim =
            least.map(|(key, _)| *key).filter(|old| key.is_first_hand || !old.is_first_hand);
        victim.and_then(|victim| self.flows.remove(&victim)).is_some()
    }
}

/// Whether an honest neighbor that is handed this packet has to send it on over the air.
fn must_forward(router: &Router, neighbor: NeighborId, packet: &Packet) -> bool {
    let stays_on_air = match router.route_to(packet.destination) {
        // A subnet's router or a gateway passes it to another network.
        Some((network, route)) if network.prefix_len() < 32 => {
            route.next_hop == neighbor && route.hops > 1
        }
        _ => router.local().is_peer(packet.destination),
    };
    stays_on_air
        && packet.ttl > 1
        // Kernels refuse source routes, and timestamps that have overflowed.
        && !packet.has_options
        && packet.part != Part::LaterFragment
        && ![packet.source, packet.destination].contains(&neighbor.address)
}

/// A packet that the kernel has yet to cut up for the air, or has merged on its way in.
fn is_super_packet(router: &Router, neighbor: NeighborId, bytes: &[u8]) -> bool {
    const TRAILER: usize = 4;
    let interface = router.local().interface(neighbor.interface);
    interface.is_none_or(|interface| bytes.len() > interface.mtu as usize + TRAILER)
}
