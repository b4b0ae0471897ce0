//! The packets that ended here or passed through, for the watchdogs of other nodes to ask about.

use std::collections::{BTreeMap, VecDeque};
use std::net::Ipv4Addr;
use std::rc::Rc;
use std::time::Duration;

use super::{CaptureEvent, Observation};
use crate::routing::{Direction, LocalConfig, Router};
use crate::support::{Instant, TimedMap};
use crate::wire::audit::Receipts;
use crate::wire::packet::{Notification, Part, digest};
use crate::wire::sampling::Sampling;

/// Allowed for the question on its way.
const TRAVEL_TIME: Duration = Duration::from_millis(500);
const MAX_ENTRIES: usize = 16_384;
const MAX_GAPS: usize = 256;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Stage {
    /// It arrived here, for another node.
    Taken,
    /// It ended here, or was sent on.
    Done,
}

struct Entry {
    at: Instant,
    digest: u64,
    stage: Stage,
}

#[derive(Default)]
pub struct PacketLog {
    entries: VecDeque<Entry>,
    /// When a packet of any flow may last have passed without an entry.
    overrun_at: Option<Instant>,
    /// The same by source and destination, where no source stands for all.
    gaps: TimedMap<(Option<Ipv4Addr>, Ipv4Addr), Instant, MAX_GAPS>,
    /// When this node's own queue last kept packets from leaving.
    pub congested_at: Option<Instant>,
    sampling: Rc<Sampling>,
}

impl PacketLog {
    pub const KEPT_FOR: Duration = Duration::from_secs(10);

    pub fn handle_data(&mut self, now: Instant, local: &LocalConfig, data: &Observation) {
        let packet = data.packet;
        let stage = match data.direction {
            Direction::Arrived if local.is_own(packet.destination) => Stage::Done,
            Direction::Arrived => Stage::Taken,
            Direction::Sent if !local.is_own(packet.source) => Stage::Done,
            Direction::Sent => {
                if let Some(Notification::NotForwarded(destination)) = packet.icmp {
                    self.note_gap(now, None, destination);
                }
                return;
            }
        };
        let mtu = local.interface(data.interface).map_or(0, |interface| interface.mtu);
        if data.weight > 1 || packet.part != Part::Whole || data.bytes.len() > mtu as usize {
            if stage == Stage::Done {
                self.note_gap(now, Some(packet.source), packet.destination);
            }
            return;
        }
        while self.entries.front().is_some_and(|entry| now - entry.at > Self::KEPT_FOR) {
            self.entries.pop_front();
        }
        if self.entries.len() >= MAX_ENTRIES {
            self.overrun_at = self.overrun_at.max(self.entries.pop_front().map(|entry| entry.at));
        }
        self.entries.push_back(Entry { at: now, digest: digest(&data.bytes), stage });
    }

    pub fn handle_capture(&mut self, now: Instant, event: &CaptureEvent) {
        match event {
            // Our RERRs say so too, but those may be lost where our answer is not.
            CaptureEvent::Unrouted(destination) => self.note_gap(now, None, *destination),
            CaptureEvent::Congested => self.congested_at = Some(now),
            CaptureEvent::Overrun { .. } => self.overrun_at = Some(now),
            CaptureEvent::Resampled(rule) => self.sampling = Rc::clone(rule),
            _ => {}
        }
    }

    /// Whether the capture sees only a sample of this flow.
    pub fn is_sampled(&self, source: Ipv4Addr, destination: Ipv4Addr) -> bool {
        self.sampling.shift_of(source, destination) > 0
    }

    fn note_gap(&mut self, now: Instant, source: Option<Ipv4Addr>, destination: Ipv4Addr) {
        self.gaps.expire(now);
        if self.gaps.is_full() {
            self.overrun_at = Some(now);
        }
        self.gaps.insert((source, destination), now, now + Self::KEPT_FOR);
    }

    pub fn answer(&mut self, now: Instant, router: &Router, question: Receipts) -> Receipts {
        let local = router.local();
        self.gaps.expire(now);
        let Receipts { source, destination, .. } = question;
        let gaps =
            [None, Some(source)].map(|source| self.gaps.get(&(source, destination)).copied());
        let is_relay = !local.is_own(destination);
        let congested_at = self.congested_at.filter(|_| is_relay);
        let last_gap = gaps.into_iter().fold(self.overrun_at.max(congested_at), Option::max);
        let is_sure = is_plausible_source(local, source)
            && (!is_relay || local.is_peer(destination))
            && !(is_relay && local.diverted.iter().any(|network| network.contains(&destination)))
            && local.advertised_subnet(destination).is_none()
            && ![source, destination].into_iter().any(|end| router.is_blacklisted(end))
            && last_gap.is_none_or(|at| now - at > question.age + TRAVEL_TIME)
            && !self.is_sampled(source, destination);
        let mut furthest: BTreeMap<u64, Option<Stage>> =
            question.digests.iter().map(|digest| (*digest, None)).collect();
        for entry in &self.entries {
            if let Some(stage) = furthest.get_mut(&entry.digest) {
                *stage = (*stage).max(Some(entry.stage));
            }
        }
        let listed = furthest.into_iter().filter_map(|(digest, stage)| match stage {
            Some(Stage::Done) => Some(digest),
            Some(Stage::Taken) => None,
            None => is_relay.then_some(Receipts::denial(digest)),
        });
        Receipts {
            kind: if is_sure { Receipts::ANSWER } else { Receipts::UNSURE },
            digests: listed.collect(),
            ..question
        }
    }
}

/// Whether every node's kernel takes packets from this address. One from beyond the prefix may be
/// a relay's own, or have no way back there, and anybody can send such packets through us.
pub fn is_plausible_source(local: &LocalConfig, source: Ipv4Addr) -> bool {
    local.is_peer(source) && source != local.prefix.network()
}
