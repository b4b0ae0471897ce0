//! Copies of data packets that may not have got anywhere. IP allows the duplicates that sending
//! them once more may cause.
//!
//! A discovery ends with its whole backlog sent at once, before anybody has had time to test the
//! route. If it breaks or comes under suspicion right away, the backlog is sent again. So is what
//! went into a link between its last answer and the check that found it dead, and what the radio
//! gave up on. Copies leave one by one, as the radio's queue would drop most of a burst.

use std::collections::VecDeque;
use std::net::Ipv4Addr;
use std::time::Duration;

use ipnet::Ipv4Net;

use super::Queue;
use super::unconfirmed::Unconfirmed;
use crate::routing::{Airtime, Priority, unicast_time};
use crate::support::{Instant, TimedMap, earliest};
use crate::wire::frame::Packet;
use crate::wire::packet::digest;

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
/// So many copies go to a discovery that is under way. The rest wait for its end.
const FIRST_COPIES: usize = 3;

#[derive(Default)]
pub struct RetransmitBuffer {
    copies: Queue,
    /// Whether the copies are to be sent, rather than forgotten, at the deadline.
    in_doubt: TimedMap<Ipv4Addr, bool, MAX_DESTINATIONS>,
    pub unconfirmed: Unconfirmed,
    resends: VecDeque<Vec<u8>>,
    next_resend: Instant,
    /// The TTL with which each of our latest packets left, by digest.
    own_packets: TimedMap<u64, u8, MAX_OWN_PACKETS>,
}

impl RetransmitBuffer {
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

    /// Has the copies for these destinations sent again shortly.
    pub fn route_in_doubt(&mut self, now: Instant, network: Ipv4Net) {
        for destination in
            self.in_doubt.keys_where(|to, in_doubt| !in_doubt && network.contains(to))
        {
            self.in_doubt.insert(destination, true, now + RESEND_AFTER);
        }
    }

    pub fn note_own(&mut self, now: Instant, packet: &Packet, bytes: &[u8]) {
        self.own_packets.expire(now);
        self.own_packets.insert(digest(bytes), packet.ttl, now + MAY_COME_BACK_WITHIN);
    }

    /// Whether it is a packet of ours that has come back by a relay. Each counts only once.
    pub fn has_returned(&mut self, packet: &Packet, bytes: &[u8]) -> bool {
        self.own_packets.remove(&digest(bytes)).is_some_and(|ttl| (2..ttl).contains(&packet.ttl))
    }

    pub fn link_lost(&mut self, now: Instant, next_hop: Ipv4Addr) {
        let lost: Vec<_> = self.unconfirmed.take(next_hop).collect();
        for packet in &lost {
            if let Some(Packet { destination, .. }) = Packet::parse(packet) {
                self.copies.remove(destination, packet);
            }
        }
        self.send_again(now, lost);
    }

    pub fn send_again(&mut self, now: Instant, packets: impl IntoIterator<Item = Vec<u8>>) {
        self.resends.extend(packets.into_iter().take(MAX_RESENDS - self.resends.len()));
        self.next_resend = self.next_resend.max(now);
    }

    /// The copy that is due, charged to `airtime`. `queued` tells how many packets already wait
    /// for a route to a destination.
    pub fn poll(
        &mut self,
        now: Instant,
        airtime: &mut Airtime,
        queued: impl Fn(Ipv4Addr) -> usize,
    ) -> Option<Vec<u8>> {
        while let Some((destination, in_doubt)) = self.in_doubt.pop_due(now) {
            let copies = self.copies.take(destination);
            if in_doubt {
                self.send_again(now, copies);
            }
        }
        if now < self.next_resend {
            return None;
        }
        if !airtime.allows(now, Priority::Repair) {
            self.resends.clear();
        }
        let index = self.resends.iter().position(|bytes| {
            Packet::parse(bytes).is_none_or(|packet| queued(packet.destination) < FIRST_COPIES)
        });
        self.next_resend = if self.resends.is_empty() { now } else { now + LONGEST_PAUSE };
        let packet = self.resends.remove(index?)?;
        let frame = unicast_time(packet.len());
        airtime.spend(now, frame);
        self.next_resend = now + (frame * PAUSE_IN_FRAMES).min(LONGEST_PAUSE);
        Some(packet)
    }
}
