//! What a radio's transmit status and counters say about a link.
//!
//! Broadcasts go at the lowest rate, and link probes are short. Both can cross a link that loses
//! most data, which only the radio reveals. Some drivers count delivered frames as failed, so
//! their counters never break a link that answers: they end a check early, or have it bypassed.

use std::net::Ipv4Addr;
use std::time::Duration;

use super::MAX_NEIGHBORS;
use crate::support::{Instant, TimedMap};
use crate::wire::frame::Mac;

/// Frames in one judgment of a link.
const WINDOW: u32 = 20;
/// The radio has already retried each, so a usable link has next to none.
const WEAK_PERCENT: u64 = 25;
/// One bad window may be the moment of a clean break.
const BAD_WINDOWS: u32 = 2;
const MEMORY: Duration = Duration::from_secs(600);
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

#[derive(Default)]
struct Tally {
    sent: u32,
    failed: u32,
    bad_windows: u32,
}

#[derive(Default)]
pub struct RadioStatus {
    tallies: TimedMap<Ipv4Addr, Tally, MAX_NEIGHBORS>,
    congested_until: Instant,
}

impl RadioStatus {
    /// Whether failed frames may be the doing of a full channel.
    pub fn is_congested(&self, now: Instant) -> bool {
        now < self.congested_until
    }

    /// `took` is the time until a frame was acknowledged. Returns whether it stood in a queue.
    pub fn note_frame(&mut self, now: Instant, load: f32, took: Option<Duration>) -> bool {
        let was_queued = took.is_some_and(|took| took >= QUEUED);
        if was_queued || load > HEAVY_LOAD {
            self.congested_until = now + CONGESTION_LASTS;
        }
        was_queued
    }

    /// Returns whether the link has just shown itself weak.
    pub fn count(&mut self, now: Instant, neighbor: Ipv4Addr, report: Transmissions) -> bool {
        self.tallies.expire(now);
        let tally = self.tallies.get_or_insert(neighbor, now + MEMORY);
        tally.sent = tally.sent.saturating_add(report.sent);
        tally.failed = tally.failed.saturating_add(report.failed);
        if tally.sent < WINDOW {
            return false;
        }
        let is_bad = u64::from(tally.failed) * 100 >= u64::from(tally.sent) * WEAK_PERCENT;
        let bad_windows = if is_bad { tally.bad_windows.saturating_add(1) } else { 0 };
        *tally = Tally { bad_windows, ..Tally::default() };
        bad_windows >= BAD_WINDOWS
    }

    pub fn forget(&mut self, neighbor: Ipv4Addr) {
        self.tallies.remove(&neighbor);
    }
}
