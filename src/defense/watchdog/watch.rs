//! The latest packets of one flow that one neighbor was handed, and what became of each.

use std::collections::VecDeque;
use std::net::Ipv4Addr;
use std::rc::Rc;
use std::time::Duration;

use super::meter::Meter;
use crate::routing::NeighborId;
use crate::support::{Instant, Proportion};
use crate::wire::frame::{Mac, Packet};
use crate::wire::packet::{Part, digest};

const MAX_HANDOVERS: usize = 96;
const MAX_EXHIBITS: usize = 8;
const MISSES_WORTH_A_LOOK: usize = 3;
const LATELY: Duration = Duration::from_secs(4);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Key {
    pub neighbor: NeighborId,
    pub source: Ipv4Addr,
    pub destination: Ipv4Addr,
    /// This node handed the packets over, rather than overheard another do so.
    pub is_first_hand: bool,
}

impl Key {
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
pub struct Handover {
    pub at: Instant,
    pub packet: Packet,
    pub digest: u64,
    pub weight: u32,
    pub fate: Fate,
    /// A trial made it.
    pub is_copy: bool,
    /// A forward with its ID and another content was overheard.
    pub seems_altered: bool,
    /// While it is pending, if it can be copied.
    pub bytes: Option<Rc<[u8]>>,
}

impl Handover {
    pub fn new(at: Instant, packet: Packet, bytes: &[u8], weight: u32) -> Self {
        let (digest, fate) = (digest(bytes), Fate::Pending);
        Self { at, packet, digest, weight, fate, is_copy: false, seems_altered: false, bytes: None }
    }

    pub fn is_forwarded(&self) -> bool {
        matches!(self.fate, Fate::Forwarded(_))
    }
}

#[derive(Default)]
pub struct Watch {
    pub handovers: VecDeque<Handover>,
    /// The latest packets that were missed.
    pub exhibits: VecDeque<Rc<[u8]>>,
    pub meter: Meter,
    /// The neighbor has said that it cannot forward these packets.
    pub excused_until: Instant,
    /// When its last trial began.
    pub examined_at: Instant,
    /// When a trial last found loss that the link or the load explained.
    pub forgiven_at: Option<Instant>,
    /// Up to this time, copies may vanish for an innocent reason. Alarms take no notice of it.
    pub in_doubt_until: Option<Instant>,
    /// When the latest forwards were heard whose handover is not known. After a long queue it has
    /// been forgotten.
    late_forwards: VecDeque<Instant>,
    /// Forwards in a row to a station that nobody has shown to exist.
    pub strays: Option<(Mac, u32)>,
}

impl Watch {
    /// A retry on the air is no new handover.
    pub fn add(&mut self, handover: Handover) -> bool {
        if self.handovers.iter().any(|known| known.digest == handover.digest) {
            return false;
        }
        if self.handovers.len() >= MAX_HANDOVERS {
            self.handovers.pop_front();
        }
        self.handovers.push_back(handover);
        true
    }

    /// Returns the handover that this is the first true forward of, as it stood before.
    pub fn match_forward(
        &mut self,
        now: Instant,
        forward: &Packet,
        digest: u64,
    ) -> Option<Handover> {
        // A relay may cut a packet up, and its first fragment then stands for it.
        let is_it = |handover: &Handover| match forward.part {
            Part::Whole if handover.packet.part == Part::Whole => handover.digest == digest,
            Part::LaterFragment => false,
            _ => handover.packet.id == forward.id,
        };
        let index = self.handovers.iter().rposition(is_it).filter(|index| {
            // With less TTL left, it could be made to die at the next hop.
            forward.ttl >= self.handovers[*index].packet.ttl - 1
        });
        let Some(index) = index else {
            let has_its_id = |handover: &&mut Handover| handover.packet.id == forward.id;
            if forward.part == Part::Whole {
                match self.handovers.iter_mut().rfind(has_its_id).filter(|_| forward.id != 0) {
                    Some(handover) => handover.seems_altered = true,
                    None => self.note_late_forward(now),
                }
            }
            return None;
        };
        let handover = &mut self.handovers[index];
        let before = Some(handover.clone()).filter(|before| !before.is_forwarded())?;
        (handover.fate, handover.bytes) = (Fate::Forwarded(now - handover.at), None);
        Some(before)
    }

    fn note_late_forward(&mut self, now: Instant) {
        if self.late_forwards.len() >= MAX_HANDOVERS {
            self.late_forwards.pop_front();
        }
        self.late_forwards.push_back(now);
    }

    /// The share of the forwards since a time that took longer than `limit`.
    pub fn slow_forwards(&self, since: Instant, limit: Duration) -> Proportion {
        let late = self.late_forwards.iter().filter(|at| **at >= since).count() as u64;
        let mut slow = Proportion { hits: late, trials: late };
        for handover in &self.handovers {
            if let Fate::Forwarded(delay) = handover.fate
                && handover.at + delay >= since
            {
                slow.add(delay > limit);
            }
        }
        slow
    }

    /// Gives up on the next packet that has waited for `patience`.
    pub fn next_miss(&mut self, now: Instant, patience: Duration) -> Option<Handover> {
        let handover = self.handovers.iter_mut().find(|handover| handover.fate == Fate::Pending);
        let handover = handover.filter(|handover| handover.at + patience <= now)?;
        handover.fate = Fate::Missed;
        if let Some(bytes) = handover.bytes.take() {
            if self.exhibits.len() >= MAX_EXHIBITS {
                self.exhibits.pop_front();
            }
            self.exhibits.push_back(bytes);
        }
        Some(handover.clone())
    }

    pub fn has_unexamined_misses(&self, now: Instant) -> bool {
        let counts = |handover: &&Handover| {
            handover.fate == Fate::Missed
                && !handover.is_copy
                && handover.at > self.examined_at
                && now - handover.at < LATELY
        };
        self.handovers.iter().filter(counts).count() >= MISSES_WORTH_A_LOOK
    }

    /// Whether more than three quarters of a full list were missed.
    pub fn is_mostly_missed(&self) -> bool {
        let missed = self.handovers.iter().filter(|handover| handover.fate == Fate::Missed);
        missed.count() * 4 > MAX_HANDOVERS * 3
    }

    pub fn pending_since(&self) -> Option<Instant> {
        let pending = self.handovers.iter().find(|handover| handover.fate == Fate::Pending);
        pending.map(|handover| handover.at)
    }

    pub fn doubt(&mut self, until: Instant) {
        self.in_doubt_until = self.in_doubt_until.max(Some(until));
    }

    /// For when forwards could not have been overheard.
    pub fn interrupt(&mut self, now: Instant) {
        self.doubt(now);
        self.meter.run = 0;
        self.handovers.retain(|handover| handover.fate != Fate::Pending);
    }
}
