//! One entry of the route table, and the rules that keep the mesh free of loops.
//!
//! Along every valid route, the next hop knows a newer sequence number, or the same one with a
//! valid route of fewer hops. Each method here keeps that true.

use std::cmp::Ordering;
use std::collections::BTreeSet;
use std::net::Ipv4Addr;
use std::time::Duration;

use super::NeighborId;
use crate::support::{Fading, Instant};
use crate::wire::{Cost, SequenceNumber};

/// With more precursors than one a RERR is broadcast, so a few are as good as all.
const MAX_PRECURSORS: usize = 16;
/// By how much a route must cost more than another to be given up for it.
pub(super) const HYSTERESIS: f32 = 1.1;

#[derive(Clone, Debug)]
pub struct Route {
    pub sequence: Option<SequenceNumber>,
    pub hops: u8,
    pub next_hop: NeighborId,
    pub valid: bool,
    pub precursors: BTreeSet<NeighborId>,
    /// The cost from the next hop on, as claimed.
    pub(super) cost_beyond: Cost,
    /// The cost of the first link, as those who use the route know it.
    pub(super) link_cost: Cost,
    /// A link on the route has since turned out to cost more.
    pub(super) is_poor: bool,
    /// When the source is told of that again.
    pub(super) reminder: Option<Instant>,
    /// The data packets that have lately left by it.
    pub(super) traffic: Fading<5000>,
    /// When the first link's cost is next looked at.
    pub(super) review_at: Instant,
    /// The number is our own increment, which no message has confirmed since.
    pub(super) incremented: bool,
    /// The number may be forged, so only the destination can be trusted to overtake it.
    pub(super) doubtful: bool,
    /// A whole discovery for this number has failed, so further ones do not keep the entry alive.
    pub(super) discovery_failed: bool,
    /// A packet that finds the route invalid may have one discovery made for it (section 6.12).
    pub(super) repairable: bool,
    pub(super) last_use: Option<Use>,
    /// How far relaying a reply may extend the lifetime without news from the next hop.
    pub(super) lifetime_limit: Instant,
    unadvertised: Option<Unadvertised>,
    /// Some neighbor has been told of this route, under whatever number.
    advertised: bool,
}

/// A data packet that left by the route.
#[derive(Clone, Copy, Debug)]
pub(super) struct Use {
    pub at: Instant,
    pub source: Ipv4Addr,
    /// When a packet of this node's own last left by it.
    pub own_at: Option<Instant>,
}

/// A sequence number that we have not advertised yet, and so can still forget.
#[derive(Clone, Copy, Debug)]
struct Unadvertised {
    learned_from: Ipv4Addr,
    /// What to fall back to. It is beyond every number that we did advertise.
    before: Option<SequenceNumber>,
}

/// A route as a request or a reply describes it.
#[derive(Clone, Copy, Debug)]
pub(super) struct Offer {
    pub sequence: SequenceNumber,
    pub hops: u8,
    pub next_hop: NeighborId,
    pub cost_beyond: Cost,
    pub link_cost: Cost,
}

impl Offer {
    pub fn cost(&self) -> Cost {
        self.cost_beyond + self.link_cost
    }
}

impl Route {
    /// An invalid entry that holds at most a number.
    pub(super) fn placeholder(sequence: Option<SequenceNumber>) -> Self {
        Self {
            sequence,
            hops: 0,
            next_hop: NeighborId::NONE,
            valid: false,
            precursors: BTreeSet::new(),
            cost_beyond: Cost::ZERO,
            link_cost: Cost::HOP,
            is_poor: false,
            reminder: None,
            traffic: Fading::default(),
            review_at: Instant::ORIGIN,
            incremented: true,
            doubtful: false,
            discovery_failed: false,
            repairable: false,
            last_use: None,
            lifetime_limit: Instant::ORIGIN,
            unadvertised: None,
            advertised: false,
        }
    }

    /// Whether the offer beats this entry (RFC 3561 section 6.2). Under the same number the hop
    /// count never rises, whatever the cost: only a newer number opens a longer path.
    pub(super) fn should_update(&self, offer: Offer) -> bool {
        let is_better = match offer.hops.cmp(&self.hops) {
            Ordering::Less => offer.cost() <= self.cost(),
            Ordering::Equal => offer.cost().times(HYSTERESIS) < self.cost(),
            Ordering::Greater => false,
        };
        self.sequence.is_none_or(|stored| {
            offer.sequence.is_newer_than(stored)
                || (offer.sequence == stored && (!self.valid || is_better))
        })
    }

    pub(super) fn cost(&self) -> Cost {
        self.cost_beyond + self.link_cost
    }

    /// The hop count with which an offer that we have considered is passed on. If we kept a longer
    /// route for its cost, a neighbor must not take us to be nearer than we are.
    pub(super) fn hops_to_tell(&self, offer: Offer) -> u8 {
        if self.sequence == Some(offer.sequence) { self.hops.max(offer.hops) } else { offer.hops }
    }

    pub(super) fn adopt(&mut self, offer: Offer) {
        let learned_from = offer.next_hop.address;
        if self.unadvertised.is_none_or(|unadvertised| unadvertised.learned_from != learned_from) {
            self.unadvertised =
                Some(Unadvertised { learned_from, before: self.sequence_once_invalid() });
        }
        self.sequence = Some(offer.sequence);
        self.hops = offer.hops;
        self.next_hop = offer.next_hop;
        self.set_cost(offer.cost_beyond, offer.link_cost);
        self.valid = true;
        self.incremented = false;
        self.doubtful = false;
        self.discovery_failed = false;
    }

    /// A route straight to the destination can be part of no loop, whatever its number.
    pub(super) fn go_direct(&mut self, neighbor: NeighborId, link_cost: Cost) {
        if !self.valid || self.next_hop != neighbor || self.hops != 1 {
            self.set_cost(Cost::ZERO, link_cost);
        }
        self.hops = 1;
        self.next_hop = neighbor;
        self.valid = true;
    }

    /// Call it before telling a neighbor of this route under the number `told`.
    pub(super) fn mark_advertised(&mut self, told: SequenceNumber) {
        self.unadvertised = None;
        self.advertised = true;
        if self.sequence == Some(told) {
            self.incremented = false;
        }
    }

    pub(super) fn was_advertised(&self) -> bool {
        self.advertised
    }

    /// The number with which this node may answer for the destination.
    pub(super) fn vouched_sequence(&self) -> Option<SequenceNumber> {
        self.sequence.filter(|_| self.valid && !self.incremented)
    }

    /// The number rises once, so that nobody who routes through us can answer our next discovery.
    pub(super) fn invalidate(&mut self) {
        self.sequence = self.sequence_once_invalid();
        self.incremented = true;
        self.valid = false;
        self.repairable = true;
    }

    /// Takes a number from a RERR or from the reboot wait, if it is newer.
    pub(super) fn raise(&mut self, sequence: SequenceNumber) {
        self.sequence = SequenceNumber::newest(self.sequence, Some(sequence));
    }

    pub(super) fn can_forget_claim_of(&self, node: Ipv4Addr) -> bool {
        self.unadvertised.is_some_and(|unadvertised| unadvertised.learned_from == node)
    }

    /// Takes back an invalid entry's number if `liar` gave it to us and we gave it to nobody.
    /// This is the only way in which a stored number falls.
    pub(super) fn forget_claim_of(&mut self, liar: Ipv4Addr) {
        match self.unadvertised.take_if(|unadvertised| unadvertised.learned_from == liar) {
            Some(unadvertised) => self.sequence = unadvertised.before,
            None => self.doubtful = true,
        }
    }

    pub(super) fn add_precursor(&mut self, neighbor: NeighborId) {
        if self.precursors.len() >= MAX_PRECURSORS && !self.precursors.contains(&neighbor) {
            self.precursors.pop_first();
        }
        self.precursors.insert(neighbor);
    }

    /// Whether data left by this route within `span`.
    pub fn used_within(&self, now: Instant, span: Duration) -> bool {
        self.last_use.is_some_and(|last| now - last.at < span)
    }

    fn set_cost(&mut self, beyond: Cost, link: Cost) {
        (self.cost_beyond, self.link_cost) = (beyond, link);
        (self.is_poor, self.reminder) = (false, None);
    }

    fn sequence_once_invalid(&self) -> Option<SequenceNumber> {
        self.sequence.map(|sequence| if self.incremented { sequence } else { sequence.next() })
    }
}
