//! The latest packets of one flow that one neighbor was handed, and what became of each.

use std::collections::VecDeque;
use std::net::Ipv4Addr;
use std::rc::Rc;
use std::time::Duration;

use super::Match;
use crate::routing::NeighborId;
use crate::support::{Instant, Proportion};
use crate::wire::packet::{Packet, Part, digest};

const MAX_PACKETS: usize = 96;
const MAX_MISSED_PACKETS: usize = 8;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct FlowKey {
    pub neighbor: NeighborId,
    pub source: Ipv4Addr,
    pub destination: Ipv4Addr,
    /// This node handed the packets over, rather than overheard another do so.
    pub is_first_hand: bool,
}

impl FlowKey {
    pub fn new(neighbor: NeighborId, packet: &Packet, is_first_hand: bool) -> Self {
        Self { neighbor, source: packet.source, destination: packet.destination, is_first_hand }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fate {
    Pending,
    /// After this long.
    Forwarded(Duration),
    Missed,
}

#[derive(Clone, Debug)]
pub struct SentPacket {
    pub at: Instant,
    pub packet: Packet,
    pub digest: u64,
    pub weight: u32,
    pub fate: Fate,
    /// A forwarding test sent it, as a copy of a missed packet.
    pub is_copy: bool,
    /// A forward with its ID and another content was overheard.
    pub seems_altered: bool,
    /// While it is pending, if it can be copied.
    pub bytes: Option<Rc<[u8]>>,
}

impl SentPacket {
    pub fn new(at: Instant, packet: Packet, bytes: &[u8], weight: u32) -> Self {
        let (digest, fate) = (digest(bytes), Fate::Pending);
        Self { at, packet, digest, weight, fate, is_copy: false, seems_altered: false, bytes: None }
    }

    pub fn delay(&self) -> Option<Duration> {
        if let Fate::Forwarded(delay) = self.fate { Some(delay) } else { None }
    }

    pub fn is_forwarded(&self) -> bool {
        self.delay().is_some()
    }
}

#[derive(Default)]
pub struct FlowMonitor<S> {
    pub packets: VecDeque<SentPacket>,
    /// The latest packets that were missed.
    pub missed_packets: VecDeque<Rc<[u8]>>,
    /// When the latest [`Match::Unknown`] forwards were heard.
    late_forwards: VecDeque<Instant>,
    pub state: S,
}

impl<S> FlowMonitor<S> {
    /// Returns false for a retry on the air of a packet that is listed already.
    pub fn add(&mut self, sent: SentPacket) -> bool {
        if self.packets.iter().any(|known| known.digest == sent.digest) {
            return false;
        }
        push(&mut self.packets, sent, MAX_PACKETS);
        true
    }

    /// `None` for a forward that is altered, a repeat, or an unknown fragment.
    pub fn match_forward(&mut self, now: Instant, forward: &Packet, digest: u64) -> Option<Match> {
        // A relay may cut a packet up, and its first fragment then stands for it.
        let is_it = |sent: &SentPacket| match forward.part {
            Part::Whole if sent.packet.part == Part::Whole => sent.digest == digest,
            Part::LaterFragment => false,
            _ => sent.packet.id == forward.id,
        };
        let index = self.packets.iter().rposition(is_it).filter(|index| {
            // With less TTL left, it could be made to die at the next hop.
            forward.ttl >= self.packets[*index].packet.ttl - 1
        });
        let Some(index) = index else {
            (forward.part == Part::Whole).then_some(())?;
            let has_its_id =
                |sent: &&mut SentPacket| sent.packet.id == forward.id && forward.id != 0;
            if let Some(sent) = self.packets.iter_mut().rfind(has_its_id) {
                sent.seems_altered = true;
                return None;
            }
            push(&mut self.late_forwards, now, MAX_PACKETS);
            return Some(Match::Unknown);
        };
        let sent = &mut self.packets[index];
        let before = Some(sent.clone()).filter(|before| !before.is_forwarded())?;
        (sent.fate, sent.bytes) = (Fate::Forwarded(now - sent.at), None);
        Some(Match::Forwarded(before))
    }

    /// The share of the forwards since a time that took longer than `limit`.
    pub fn slow_forwards(&self, since: Instant, limit: Duration) -> Proportion {
        let late = self.late_forwards.iter().filter(|at| **at >= since).map(|_| true);
        let timed = self
            .packets
            .iter()
            .filter_map(|sent| sent.delay().filter(|delay| sent.at + *delay >= since));
        late.chain(timed.map(|delay| delay > limit)).collect()
    }

    /// Gives up on the next packet that has waited for `timeout`.
    pub fn next_miss(&mut self, now: Instant, timeout: Duration) -> Option<SentPacket> {
        let sent = self.packets.iter_mut().find(|sent| sent.fate == Fate::Pending);
        let sent = sent.filter(|sent| sent.at + timeout <= now)?;
        sent.fate = Fate::Missed;
        if let Some(bytes) = sent.bytes.take() {
            push(&mut self.missed_packets, bytes, MAX_MISSED_PACKETS);
        }
        Some(sent.clone())
    }

    /// Whether more than three quarters of a full list were missed.
    pub fn is_mostly_missed(&self) -> bool {
        let missed = self.packets.iter().filter(|sent| sent.fate == Fate::Missed);
        missed.count() * 4 > MAX_PACKETS * 3
    }

    pub fn pending_since(&self) -> Option<Instant> {
        let pending = self.packets.iter().find(|sent| sent.fate == Fate::Pending);
        pending.map(|sent| sent.at)
    }
}

/// Appends to a list that keeps only its `most` latest items.
pub(super) fn push<T>(latest: &mut VecDeque<T>, item: T, most: usize) {
    if latest.len() >= most {
        latest.pop_front();
    }
    latest.push_back(item);
}
