//! Copies of data packets that may not have got anywhere. IP allows the duplicates that sending
//! them once more may cause.
//!
//! A search ends with its whole backlog sent at once, before anybody has had time to test the
//! route. If it breaks or comes under suspicion right away, the backlog is sent again. So is what
//! went into a link between its last answer and the check that found it dead.

use std::net::Ipv4Addr;
use std::time::Duration;

use ipnet::Ipv4Net;

use super::queue::Queue;
use super::unconfirmed::Unconfirmed;
use super::{Hop, Priority, Router, unicast_time};
use crate::support::{Instant, TimedMap};
use crate::wire::packet::{Packet, digest, forwarded};

const MAX_DESTINATIONS: usize = 256;
const MAX_OWN_PACKETS: usize = 1024;
/// As long as a relay holds packets for a repair.
const MAY_COME_BACK_WITHIN: Duration = Duration::from_secs(5);
const PROBATION: Duration = Duration::from_millis(600);
/// Time for a relay to find its way around a suspect.
const RESEND_AFTER: Duration = Duration::from_millis(150);

pub(super) struct Backlogs {
    copies: Queue,
    /// Whether the copies are to be sent, rather than forgotten, at the deadline.
    in_doubt: TimedMap<Ipv4Addr, bool>,
    pub unconfirmed: Unconfirmed,
    /// The TTL with which each of our latest packets left, by digest.
    own_packets: TimedMap<u64, u8>,
}

impl Default for Backlogs {
    fn default() -> Self {
        Self {
            copies: Queue::default(),
            in_doubt: TimedMap::new(MAX_DESTINATIONS),
            unconfirmed: Unconfirmed::default(),
            own_packets: TimedMap::new(MAX_OWN_PACKETS),
        }
    }
}

impl Backlogs {
    pub fn deadline(&self) -> Option<Instant> {
        self.in_doubt.next_deadline()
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
        if self.attachment.is_own(packet.source) {
            self.backlogs.own_packets.expire(now);
            self.backlogs.own_packets.insert(digest(bytes), packet.ttl, now + MAY_COME_BACK_WITHIN);
        }
        if let Some((_, route)) = self.route_to(packet.destination) {
            self.backlogs.unconfirmed.push(now, route.next_hop.address, packet, bytes);
        }
    }

    /// Takes a whole packet that has arrived. A relay's new route may lead back through the source
    /// of the packets that it held, whose kernel refuses to forward its own address.
    pub fn take_back(&mut self, now: Instant, packet: &Packet, bytes: &[u8], from: Hop) {
        let destination = packet.destination;
        if self.attachment.is_own(packet.source)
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
        for packet in self.backlogs.unconfirmed.take(next_hop) {
            if let Some(destination) = Packet::parse(&packet).map(|packet| packet.destination) {
                self.backlogs.copies.remove(destination, &packet);
            }
            self.resend(now, packet);
        }
    }

    fn resend(&mut self, now: Instant, packet: Vec<u8>) {
        if self.airtime.allows(now, Priority::Repair) {
            self.airtime.spend(now, unicast_time(packet.len()));
            self.unrouted(now, packet);
        }
    }

    pub(super) fn resend_backlogs(&mut self, now: Instant) {
        while let Some((destination, in_doubt)) = self.backlogs.in_doubt.pop_due(now) {
            let copies = self.backlogs.copies.take(destination);
            if in_doubt {
                copies.into_iter().for_each(|packet| self.resend(now, packet));
            }
        }
    }
}
