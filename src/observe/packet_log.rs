//! The packets that began or ended here or passed through. Receipts, inquiries about a loss and the
//! watchdog's questions are all answered from this one log.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::net::Ipv4Addr;
use std::rc::Rc;
use std::time::Duration;

use super::{CaptureEvent, Observation, TagKey};
use crate::routing::{Direction, LocalConfig, NeighborId, Router};
use crate::support::{Instant, TimedMap};
use crate::wire::audit::Receipts;
use crate::wire::packet::{Notification, Packet, Part, digest};
use crate::wire::receipts::{Question, Receipt};
use crate::wire::sampling::{SampledFlow, Sampling};

/// Allowed for the question on its way.
const TRAVEL_TIME: Duration = Duration::from_millis(500);
/// A question may also wait for a route discovery or a repair.
const LONGEST_TRAVEL_TIME: Duration = Duration::from_secs(4);
const CONGESTION_LASTS: Duration = Duration::from_secs(2);
const MAX_ENTRIES: usize = 16_384;
const MAX_GAPS: usize = 256;
const MOST_SAMPLED_LISTED: usize = 8;
/// What a packet must have left when it leaves the mesh, or a relay could make it die beyond.
pub const EXIT_TTL: u8 = 24;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Stage {
    /// It left from here.
    Own,
    /// It arrived here, for another node.
    Taken,
    /// It ended here, or was sent on.
    Done,
}

struct Entry {
    at: Instant,
    /// By which the watchdog knows it.
    digest: u64,
    /// `None` if it cannot reach its application as it is.
    content: Option<u64>,
    stage: Stage,
    direction: Direction,
    leaves_mesh: bool,
    /// It has an IP ID, so an earlier packet cannot be the very same.
    is_unique: bool,
    neighbor: Option<NeighborId>,
}

/// What this node has seen of some packets.
pub struct Passage {
    pub received: usize,
    pub forwarded: usize,
    /// Where the latest went.
    pub went_to: Option<NeighborId>,
    /// The capture has seen every packet for their destination.
    pub is_complete: bool,
}

#[derive(Default)]
pub struct PacketLog {
    entries: VecDeque<Entry>,
    /// When a packet of any flow may last have passed without an entry.
    overrun_at: Option<Instant>,
    /// When one was last not logged whole, by source and destination. No source stands for all.
    gaps: TimedMap<(Option<Ipv4Addr>, Ipv4Addr), Instant, MAX_GAPS>,
    gaps_overflowed_at: Option<Instant>,
    /// When one last ended here in another shape than it may have left, by source and receipt flag.
    reshaped: TimedMap<(Ipv4Addr, u8), Instant, MAX_GAPS>,
    /// The same for any packet that came, also for another node.
    reshaped_at: Option<Instant>,
    /// When this node's own queue last kept packets from leaving.
    congested_at: Option<Instant>,
    sampling: Rc<Sampling>,
    /// The thinnest sample that each flow has had within the log's time.
    sampled: TimedMap<(Ipv4Addr, Ipv4Addr), SampledFlow, MAX_GAPS>,
}

impl PacketLog {
    pub const KEPT_FOR: Duration = Duration::from_secs(10);

    pub(crate) fn handle_data(&mut self, now: Instant, router: &Router, data: &Observation) {
        let (local, packet, direction) = (router.local(), data.packet, data.direction);
        let stage = match direction {
            Direction::Arrived if local.is_own(packet.destination) => Stage::Done,
            Direction::Arrived => Stage::Taken,
            Direction::Sent if local.is_own(packet.source) => Stage::Own,
            Direction::Sent => Stage::Done,
        };
        if let (Stage::Own, Some(Notification::NotForwarded(destination))) = (stage, packet.icmp) {
            self.note_gap(now, None, destination);
        }
        let mtu = local.interface(data.interface).map_or(0, |interface| interface.mtu);
        let (is_merged, is_fragment) =
            (data.bytes.len() > mtu as usize, packet.part != Part::Whole);
        if stage == Stage::Done && (data.weight > 1 || is_fragment || is_merged) {
            self.note_gap(now, Some(packet.source), packet.destination);
        }
        let leaves_mesh = direction == Direction::Arrived && local.is_exit_for(packet.destination);
        if direction == Direction::Arrived && (is_merged || is_fragment) {
            self.reshaped_at = Some(now);
        }
        if leaves_mesh && (is_merged || is_fragment) {
            let flag = if is_merged { Receipt::MERGED } else { Receipt::FRAGMENTED };
            self.reshaped.insert((local.routed_as(packet.source), flag), now, now + Self::KEPT_FOR);
        }
        while self.entries.front().is_some_and(|entry| now - entry.at > Self::KEPT_FOR) {
            self.entries.pop_front();
        }
        if self.entries.len() >= MAX_ENTRIES {
            self.overrun_at = self.overrun_at.max(self.entries.pop_front().map(|entry| entry.at));
        }
        let can_go_on = direction == Direction::Sent || has_enough_ttl(router, &packet);
        let content = data.content.filter(|_| can_go_on).map(|content| content.digest);
        let (digest, neighbor) = (digest(&data.bytes), data.neighbor);
        self.entries.push_back(Entry {
            at: now,
            digest,
            content,
            stage,
            direction,
            leaves_mesh,
            is_unique: packet.id != 0,
            neighbor,
        });
    }

    pub(crate) fn handle_capture(&mut self, now: Instant, event: &CaptureEvent) {
        match event {
            // Our RERRs say so too, but those may be lost where our answer is not.
            CaptureEvent::Unrouted(destination) => self.note_gap(now, None, *destination),
            CaptureEvent::Congested => self.congested_at = Some(now),
            CaptureEvent::Overrun { .. } => self.overrun_at = Some(now),
            CaptureEvent::Resampled(rule) => {
                let former = std::mem::replace(&mut self.sampling, Rc::clone(rule));
                self.overrun_at = self.overrun_at.max((former.default_shift > 0).then_some(now));
                self.sampled.expire(now);
                let former = former.flows.iter().map(|flow| (flow, now + Self::KEPT_FOR));
                for (flow, until) in
                    former.chain(rule.flows.iter().map(|flow| (flow, Instant::NEVER)))
                {
                    let ends = (flow.source, flow.destination);
                    let shift =
                        self.sampled.get(&ends).map_or(0, |known| known.shift).max(flow.shift);
                    self.sampled.insert(ends, SampledFlow { shift, ..*flow }, until);
                }
            }
            _ => {}
        }
    }

    /// Whether the capture sees only a sample of this flow.
    pub(crate) fn is_sampled(&self, source: Ipv4Addr, destination: Ipv4Addr) -> bool {
        self.sampling.shift_of(source, destination) > 0
    }

    pub(crate) fn lately_sampled(&self, now: Instant) -> impl Iterator<Item = &SampledFlow> {
        self.sampled
            .iter()
            .filter(move |(ends, _)| self.sampled.is_live(now, ends))
            .map(|(_, flow)| flow)
    }

    pub(crate) fn is_congested(&self, now: Instant) -> bool {
        self.congested_at.is_some_and(|at| now - at < CONGESTION_LASTS)
    }

    /// Whether packets have lately come merged or in fragments, so that the log cannot name them.
    pub(crate) fn has_reshaped(&self, now: Instant) -> bool {
        self.reshaped_at.is_some_and(|at| now - at < Self::KEPT_FOR / 2)
    }

    /// Whether the packet has just come over the mesh.
    pub(crate) fn has_relayed(&self, content: u64) -> bool {
        let mut latest = self.entries.iter().rev().take(64);
        latest.any(|entry| entry.direction == Direction::Arrived && entry.content == Some(content))
    }

    fn has_missed_any(&self, now: Instant, within: Duration) -> bool {
        self.sampling.default_shift > 0 || self.overrun_at.is_some_and(|at| now - at <= within)
    }

    fn note_gap(&mut self, now: Instant, source: Option<Ipv4Addr>, destination: Ipv4Addr) {
        self.gaps.expire(now);
        if self.gaps.is_full() {
            self.gaps_overflowed_at = Some(now);
        }
        self.gaps.insert((source, destination), now, now + Self::KEPT_FOR);
    }

    /// `is_askers`: whether packets from this source enter the mesh at the node that asks.
    pub(crate) fn receipt(
        &self,
        now: Instant,
        question: &Question,
        key: TagKey,
        is_askers: impl Fn(Ipv4Addr) -> bool,
    ) -> Receipt {
        let within = question.age.saturating_add(TRAVEL_TIME);
        let mut seen: BTreeMap<u16, usize> = question.tags.iter().map(|tag| (*tag, 0)).collect();
        let recent = self
            .entries
            .iter()
            .rev()
            .take_while(|entry| now - entry.at <= within + LONGEST_TRAVEL_TIME);
        let recent = recent.filter(|entry| entry.is_unique || now - entry.at <= within);
        for content in recent.filter(|entry| entry.leaves_mesh).filter_map(|entry| entry.content) {
            seen.entry(key.tag(content)).and_modify(|count| *count += 1);
        }
        // A sensor may send the very same packet twice, and each arrival answers for one.
        let mut arrived = vec![0; question.tags.len().div_ceil(8)];
        for (index, tag) in question.tags.iter().enumerate() {
            if let Some(count) = seen.get_mut(tag).filter(|count| **count > 0) {
                *count -= 1;
                arrived[index / 8] |= 0x80 >> (index % 8);
            }
        }
        let sampled = self.lately_sampled(now).filter(|flow| is_askers(flow.source));
        let mut sampled: Vec<_> = sampled.map(|flow| key.mask(*flow)).collect();
        let is_unsure = self.has_missed_any(now, within)
            || question.key_check != key.check()
            || sampled.len() > MOST_SAMPLED_LISTED;
        sampled.truncate(MOST_SAMPLED_LISTED);
        let reshaped = self
            .reshaped
            .iter()
            .filter(|((source, _), at)| now - **at <= within && is_askers(*source));
        let flags = reshaped
            .fold(if is_unsure { Receipt::UNSURE } else { 0 }, |flags, ((_, flag), _)| {
                flags | flag
            });
        Receipt { flags, arrived, sampled }
    }

    pub(crate) fn passage(
        &self,
        now: Instant,
        local: &LocalConfig,
        destination: Ipv4Addr,
        digests: &[u64],
    ) -> Passage {
        let (mut received, mut forwarded, mut went_to) = (BTreeSet::new(), BTreeSet::new(), None);
        for entry in &self.entries {
            match (entry.content.filter(|content| digests.contains(content)), entry.direction) {
                (Some(content), Direction::Arrived) => _ = received.insert(content),
                (Some(content), Direction::Sent) => {
                    forwarded.insert(content);
                    went_to = entry.neighbor;
                }
                (None, _) => {}
            }
        }
        let count =
            |seen: BTreeSet<u64>| digests.iter().filter(|digest| seen.contains(digest)).count();
        let is_sampled =
            self.lately_sampled(now).any(|flow| local.routed_as(flow.destination) == destination);
        let is_complete = !is_sampled && !self.has_missed_any(now, Self::KEPT_FOR / 2);
        Passage { received: count(received), forwarded: count(forwarded), went_to, is_complete }
    }

    /// For a watchdog's question.
    pub(crate) fn answer(&self, now: Instant, router: &Router, question: Receipts) -> Receipts {
        let local = router.local();
        let Receipts { source, destination, .. } = question;
        let gaps =
            [None, Some(source)].map(|source| self.gaps.get(&(source, destination)).copied());
        let is_relay = !local.is_own(destination);
        let congested_at = self.congested_at.filter(|_| is_relay);
        let last_gap = gaps
            .into_iter()
            .fold(self.overrun_at.max(self.gaps_overflowed_at).max(congested_at), Option::max);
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
            Some(Stage::Own) | None => is_relay.then_some(Receipts::denial(digest)),
        });
        Receipts {
            kind: if is_sure { Receipts::ANSWER } else { Receipts::UNSURE },
            digests: listed.collect(),
            ..question
        }
    }
}

fn has_enough_ttl(router: &Router, packet: &Packet) -> bool {
    let local = router.local();
    let needed = match router.entry_for(local.routed_as(packet.destination)) {
        _ if local.is_own(packet.destination) => 0,
        _ if local.is_exit_for(packet.destination) => EXIT_TTL,
        Some((network, route)) if network.prefix_len() < 32 => route.hops.saturating_add(EXIT_TTL),
        Some((_, route)) => route.hops.saturating_add(1),
        None => 0,
    };
    packet.ttl >= needed
}

/// Whether every node's kernel takes packets from this address. One from beyond the prefix may be
/// a relay's own, or have no way back there, and anybody can send such packets through us.
pub fn is_plausible_source(local: &LocalConfig, source: Ipv4Addr) -> bool {
    local.is_peer(source) && source != local.prefix.network()
}
