//! What a radio's own word on its frames says about a link.
//!
//! Broadcasts go at the lowest rate, and link probes are short. Both can cross a link that loses
//! most data, which only the radio reveals. Some drivers count delivered frames as failed, so
//! their counters never break a link that answers: they end a check early, or have it bypassed.

use std::net::Ipv4Addr;
use std::time::Duration;

use super::{Effect, InterfaceId, NeighborId, Priority, Router};
use crate::support::{Instant, TimedMap};
use crate::wire::extension::Avoided;
use crate::wire::frame::{Mac, Packet};

/// Frames in one judgment of a link.
const WINDOW: u32 = 20;
/// The radio has already retried each, so a usable link has next to none.
const WEAK_PERCENT: u32 = 25;
/// One bad window may be the moment of a clean break.
const BAD_WINDOWS: u32 = 2;
const MEMORY: Duration = Duration::from_secs(600);
/// Failures without one success that mean the neighbor is out of range.
const FAILURES_IN_A_ROW: u32 = 3;
/// A frame that takes this long to get through has stood in a queue.
const QUEUED: Duration = Duration::from_millis(60);
/// A fast channel that is full has short queues, and loses frames to collisions all the same.
const HEAVY_LOAD: f32 = 0.5;
const CONGESTION_LASTS: Duration = Duration::from_secs(2);

/// The unicast frames to one neighbor since the last report.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Transmissions {
    pub receiver: Mac,
    pub sent: u32,
    pub failed: u32,
}

#[derive(Clone, Copy, Default)]
pub(super) struct Tally {
    sent: u32,
    failed: u32,
    bad_windows: u32,
}

pub(super) type FrameCounts = TimedMap<Ipv4Addr, Tally>;

impl Tally {
    /// Returns whether the link has just shown itself weak.
    fn add(&mut self, report: Transmissions) -> bool {
        self.sent = self.sent.saturating_add(report.sent);
        self.failed = self.failed.saturating_add(report.failed);
        if self.sent < WINDOW {
            return false;
        }
        let is_bad = u64::from(self.failed) * 100 >= u64::from(self.sent) * u64::from(WEAK_PERCENT);
        let bad_windows = if is_bad { self.bad_windows.saturating_add(1) } else { 0 };
        *self = Self { bad_windows, ..Self::default() };
        bad_windows >= BAD_WINDOWS
    }
}

impl Router {
    pub fn is_weak(&self, neighbor: Ipv4Addr) -> bool {
        self.is_bypassed(Avoided::link(self.address(), neighbor))
    }

    /// Takes the radio's counters for one station.
    pub fn radio_reported(&mut self, now: Instant, interface: InterfaceId, report: Transmissions) {
        let Some(hop) = self.neighbor_with_mac(interface, report.receiver) else { return };
        self.frame_counts.expire(now);
        if report.failed >= report.sent.max(FAILURES_IN_A_ROW)
            && now >= self.congested_until
            && self.end_check_early(now, hop)
        {
            self.frame_counts.remove(&hop.address);
        } else if self.frame_counts.get_or_insert(hop.address, now + MEMORY).add(report) {
            self.bypass(now, Avoided::link(self.address(), hop.address));
        }
    }

    /// Takes the transmit status of one frame, and its packet if it had one.
    pub fn frame_transmitted(
        &mut self,
        now: Instant,
        hop: NeighborId,
        packet: Option<&Packet>,
        is_acknowledged: bool,
    ) {
        if self.airtime.load(now) > HEAVY_LOAD {
            self.congested_until = now + CONGESTION_LASTS;
        }
        let unconfirmed = &mut self.backlogs.unconfirmed;
        let took = packet
            .and_then(|packet| unconfirmed.take_status(now, hop.address, packet, is_acknowledged));
        if is_acknowledged && took.is_some_and(|took| took >= QUEUED) {
            self.congested_until = now + CONGESTION_LASTS;
            self.emit(Effect::Congested);
        }
        if is_acknowledged {
            let failed = self.backlogs.unconfirmed.take_failed(now, hop.address);
            // On a full channel, each frame that is sent again would push another out.
            if now >= self.congested_until && self.airtime.allows(now, Priority::Test) {
                self.send_again(now, failed);
            }
        }
        self.take_transmit_status(now, hop, is_acknowledged);
    }
}
