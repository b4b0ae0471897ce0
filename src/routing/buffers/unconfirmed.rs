//! Copies of the latest packets that went into each link, until a sign shows that they arrived.

use std::collections::{BTreeMap, VecDeque};
use std::net::Ipv4Addr;
use std::time::Duration;

use crate::support::Instant;
use crate::wire::frame::Packet;

/// More than a second of a flow that a slow channel can carry.
const MOST_PER_LINK: usize = 96;
const MOST_LINKS: usize = 16;
/// A packet of which the radio has said nothing for so long was dropped from its queue.
const NEVER_SENT_AFTER: Duration = Duration::from_secs(1);

struct Copy {
    at: Instant,
    packet: Packet,
    bytes: Vec<u8>,
    has_failed: bool,
}

/// By next hop.
#[derive(Default)]
pub struct Unconfirmed(BTreeMap<Ipv4Addr, VecDeque<Copy>>);

impl Unconfirmed {
    pub fn push(&mut self, now: Instant, next_hop: Ipv4Addr, packet: &Packet, bytes: &[u8]) {
        if self.0.len() >= MOST_LINKS && !self.0.contains_key(&next_hop) {
            let stalest = self.0.iter().min_by_key(|(_, copies)| copies.back().map(|copy| copy.at));
            stalest.map(|(hop, _)| *hop).map(|hop| self.0.remove(&hop));
        }
        let copies = self.0.entry(next_hop).or_default();
        if copies.len() >= MOST_PER_LINK {
            copies.pop_front();
        }
        let (packet, bytes) = (*packet, bytes.to_vec());
        copies.push_back(Copy { at: now, packet, bytes, has_failed: false });
    }

    pub fn confirm(&mut self, next_hop: Ipv4Addr, up_to: Instant) {
        self.retain(next_hop, |copy| copy.at > up_to);
    }

    /// Takes the transmit status of one packet. Returns how long that took, which is mostly the time
    /// in the radio's queue.
    pub fn handle_status(
        &mut self,
        now: Instant,
        next_hop: Ipv4Addr,
        packet: &Packet,
        is_acknowledged: bool,
    ) -> Option<Duration> {
        let copies = self.0.get_mut(&next_hop)?;
        let index = copies.iter().position(|copy| copy.packet == *packet && !copy.has_failed);
        // With the list full, it has waited longer than all that are still on it.
        let oldest = copies.front().filter(|_| copies.len() >= MOST_PER_LINK);
        let waited = index.map(|index| &copies[index]).or(oldest).map(|copy| now - copy.at);
        match index {
            Some(index) if is_acknowledged => drop(copies.remove(index)),
            Some(index) => copies[index].has_failed = true,
            None => {}
        }
        waited
    }

    /// For a link that has just shown that it works: the packets that the radio gave up on.
    pub fn take_failed(&mut self, now: Instant, next_hop: Ipv4Addr) -> Vec<Vec<u8>> {
        let is_recent = |copy: &Copy| now - copy.at < NEVER_SENT_AFTER;
        let copies = self.0.get(&next_hop).into_iter().flatten();
        let failed = copies.filter(|copy| copy.has_failed && is_recent(copy));
        let failed = failed.map(|copy| copy.bytes.clone()).collect();
        self.retain(next_hop, |copy| !copy.has_failed && is_recent(copy));
        failed
    }

    /// The oldest first.
    pub fn take(&mut self, next_hop: Ipv4Addr) -> impl Iterator<Item = Vec<u8>> + use<> {
        self.0.remove(&next_hop).into_iter().flatten().map(|copy| copy.bytes)
    }

    fn retain(&mut self, next_hop: Ipv4Addr, keep: impl Fn(&Copy) -> bool) {
        if let Some(copies) = self.0.get_mut(&next_hop) {
            copies.retain(keep);
            if copies.is_empty() {
                self.0.remove(&next_hop);
            }
        }
    }
}
