//! Copies of data packets that may not have got anywhere. IP allows the duplicates that sending
//! them once more may cause.
//!
//! A search ends with its whole backlog sent at once, before anybody has had time to test the
//! route. If it breaks or comes under suspicion right away, the backlog is sent again. So is what
//! went into a link between its last answer and the check that found it dead, and what the radio
//! gave up on. Copies leave one by one, as the radio's queue would drop most of a burst.

use std::collections::VecDeque;
use std::net::Ipv4Addr;
use std::time::Duration;

use ipnet::Ipv4Net;

use super::queue::Queue;
use super::unconfirmed::Unconfirmed;
use super::{NeighborId, Priority, Router, unicast_time};
use crate::support::{Instant, TimedMap, earliest};
use crate::wire::packet::{Packet, digest, forwarded};

const MAX_DESTINATIONS: usize = 256;
const MAX_OWN_PACKETS: usize = 1024;
/// As long as a relay holds packets for a repair.
const MAY_COME_BACK_WITHIN: Duration = Duration::from_secs(5);
const PROBATION: Duration = Duration::from_millis(600);
/// Time for a relay to find its way around a suspect.
const RESEND_AFTER: Duration = Duration::from_millis(150);
const MAX_RESENDS: usize = 256;
/// Between two copies: so many times their airtime, which leaves room for their forwards and for
/// the flow itself.
const PAUSE_IN_FRAMES: u32 = 8;
const LONGEST_PAUSE: Duration = Duration::from_millis(25);
/// So many copies go to a search that is under way. The rest wait for its end.
const FIRST_COPIES: usize = 3;

pub(super) struct Backlogs {
    copies: Queue,
    /// Whether the copies are to be sent, rather than forgotten, at the deadline.
    in_doubt: TimedMap<Ipv4Addr, bool>,
    pub unconfirmed: Unconfirmed,
    resends: VecDeque<Vec<u8>>,
    next_resend: Instant,
    /// The TTL with which each of our latest packets left, by digest.
    own_packets: TimedMap<u64, u8>,
}

impl Default for Backlogs {
    fn default() -> Self {
        Self {
            copies: Queue::default(),
            in_doubt: TimedMap::new(MAX_DESTINATIONS),
            unconfirmed: Unconfirmed::default(),
            resends: VecDeque::new(),
            next_resend: Instant::ORIGIN,
            own_packets: TimedMap::new(MAX_OWN_PACKETS),
        }
    }
}

impl Backlogs {
    pub fn deadline(&self) -> Option<Instant> {
        earliest([self.in_doubt.next_deadline(), self.resends.front().map(|_| self.next_resend)])
    }

    pub fn keep_copy(&mut self, now: Instant, destination: Ipv4Addr, packet: &[u8]) {
        if !self.in_doubt.contains(&destination) && !self.in_doubt.is_full() {
            self.in_doubt.insert(destination, false, now + PROBATION);
        }
        if self.in_doubt.contains(&destination) {
            self.copies.push(destination, packet.to_vec());
        }
    }

    pub fn doubt(&mut self, now: Instant, network: Ipv4Net) {
        for destination in
            self.in_doubt.keys_where(|to, in_doubt| !in_doubt && network.contains(to))
        {
            self.in_doubt.insert(destination, true, now + RESEND_AFTER);
        }
    }
}

impl Router {
    /// Takes a whole packet that the kernel has just sent.
    pub fn keep_until_confirmed(&mut self, now: Instant, packet: &Packet, bytes: &[u8]) {
        if self.local.is_own(packet.source) {
            self.backlogs.own_packets.expire(now);
            self.backlogs.own_packets.insert(digest(bytes), packet.ttl, now + MAY_COME_BACK_WITHIN);
        }
        if let Some((_, route)) = self.route_to(packet.destination) {
            self.backlogs.unconfirmed.push(now, route.next_hop.address, packet, bytes);
        }
    }

    /// Takes a whole packet that has arrived. A relay's new route may lead back through the source
    /// of the packets that it held, whose kernel refuses to forward its own address.
    pub fn take_back(&mut self, now: Instant, packet: &Packet, bytes: &[u8], from: NeighborId) {
        let destination = packet.destination;
        if self.local.is_own(packet.source)
            && self
                .backlogs
                .own_packets
                .remove(&digest(bytes))
                .is_some_and(|sent_with| (2..sent_with).contains(&packet.ttl))
            && self.route_to(destination).is_none_or(|(_, route)| route.next_hop != from)
        {
            self.unrouted(now, forwarded(bytes));
        }
    }

    pub(super) fn resend_swallowed(&mut self, now: Instant, next_hop: Ipv4Addr) {
        let swallowed: Vec<_> = self.backlogs.unconfirmed.take(next_hop).collect();
        for packet in &swallowed {
            if let Some(Packet { destination, .. }) = Packet::parse(packet) {
                self.backlogs.copies.remove(destination, packet);
            }
        }
        self.send_again(now, swallowed);
    }

    pub(super) fn send_again(&mut self, now: Instant, packets: impl IntoIterator<Item = Vec<u8>>) {
        let room = MAX_RESENDS - self.backlogs.resends.len();
        self.backlogs.resends.extend(packets.into_iter().take(room));
        self.backlogs.next_resend = self.backlogs.next_resend.max(now);
    }

    pub(super) fn resend_backlogs(&mut self, now: Instant) {
        while let Some((destination, in_doubt)) = self.backlogs.in_doubt.pop_due(now) {
            let copies = self.backlogs.copies.take(destination);
            if in_doubt {
                self.send_again(now, copies);
            }
        }
        if self.backlogs.next_resend <= now {
            self.backlogs.next_resend = now + self.resend_next(now).min(LONGEST_PAUSE);
        }
    }

    /// Returns the pause until the next.
    fn resend_next(&mut self, now: Instant) -> Duration {
        if !self.airtime.allows(now, Priority::Repair) {
            self.backlogs.resends.clear();
        }
        let can_go = |bytes: &Vec<u8>| {
            Packet::parse(bytes).is_none_or(|packet| {
                let destination = self.local.routed_as(packet.destination);
                self.queue.packets_for(destination) < FIRST_COPIES
            })
        };
        let index = self.backlogs.resends.iter().position(can_go);
        let Some(packet) = index.and_then(|index| self.backlogs.resends.remove(index)) else {
            return if self.backlogs.resends.is_empty() { Duration::ZERO } else { LONGEST_PAUSE };
        };
        let airtime = unicast_time(packet.len());
        self.airtime.spend(now, airtime);
        self.unrouted(now, packet);
        airtime * PAUSE_IN_FRAMES
    }
}
