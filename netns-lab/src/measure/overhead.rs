//! Divides all that was sent into data and overhead.

use std::collections::HashSet;
use std::hash::{BuildHasher, RandomState};

use pnet_packet::Packet;
use pnet_packet::ip::IpNextHeaderProtocols;
use pnet_packet::ipv4::Ipv4Packet;
use serde::Serialize;

use crate::mesh::Frame;

const ETHERNET_HEADER: usize = 14;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Class {
    /// The first copy of a flow's packet on one hop of its way.
    Data,
    /// Any further copy: sent again, sent as a test, or going round a loop.
    Copy,
    /// AODV or Babel.
    Routing,
    /// ARP, or its IPv6 counterpart.
    Arp,
    /// Such as ICMP echoes and errors.
    Other,
}

/// Frames, their bytes above the Ethernet header, and the time for which they held the air.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize)]
pub struct Tally {
    pub frames: u64,
    pub bytes: u64,
    pub airtime_s: f64,
}

#[derive(Clone, Copy, Debug, Default, Serialize)]
pub struct Tallies {
    pub data: Tally,
    pub copies: Tally,
    pub routing: Tally,
    pub arp: Tally,
    pub other: Tally,
}

impl Tallies {
    pub fn count(&mut self, class: Class, frame: &Frame) {
        let tally = match class {
            Class::Data => &mut self.data,
            Class::Copy => &mut self.copies,
            Class::Routing => &mut self.routing,
            Class::Arp => &mut self.arp,
            Class::Other => &mut self.other,
        };
        tally.frames += 1;
        tally.bytes += frame.bytes.len().saturating_sub(ETHERNET_HEADER) as u64;
        tally.airtime_s += frame.airtime.as_secs_f64();
    }

    /// All but the data.
    pub fn overhead(&self) -> Tally {
        let parts = [self.copies, self.routing, self.arp, self.other];
        Tally {
            frames: parts.iter().map(|part| part.frames).sum(),
            bytes: parts.iter().map(|part| part.bytes).sum(),
            airtime_s: parts.iter().map(|part| part.airtime_s).sum(),
        }
    }

    /// The overhead's share of all airtime, if there was any.
    pub fn control_airtime(&self) -> Option<f64> {
        let overhead = self.overhead().airtime_s;
        Some(overhead / (overhead + self.data.airtime_s)).filter(|share| share.is_finite())
    }
}

/// Remembers which packets have been where.
#[derive(Default)]
pub struct Copies {
    hasher: RandomState,
    seen: HashSet<u64>,
}

impl Copies {
    /// A packet is data at most once from each node, and once at each distance from its source.
    pub fn classify(&mut self, sender: [u8; 6], packet: &Ipv4Packet) -> Class {
        // TCP's own repeats are the application's cost, and differ in their ID. A datagram has its
        // number, and may get another ID when a raw socket sends it again.
        let is_tcp = packet.get_next_level_protocol() == IpNextHeaderProtocols::Tcp;
        let id = is_tcp.then(|| packet.get_identification());
        let identity = self.hasher.hash_one((packet.get_source(), id, packet.payload()));
        let places = [
            self.hasher.hash_one((identity, sender)),
            self.hasher.hash_one((identity, packet.get_ttl())),
        ];
        if places.map(|place| self.seen.insert(place)) == [true; 2] {
            Class::Data
        } else {
            Class::Copy
        }
    }
}
