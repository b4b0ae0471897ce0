//! What a radio's own count of unacknowledged frames says about a link.
//!
//! Broadcasts go at the lowest rate, and link probes are short. Both can cross a link that loses
//! most data, which only this count reveals. Some drivers count delivered frames as failed, so it
//! never breaks a link that answers: it ends a check early, or steers around the link.

use std::net::Ipv4Addr;
use std::time::Duration;

use super::neighbors::MAX_NEIGHBORS;
use super::{InterfaceId, Router};
use crate::support::{Instant, TimedMap};
use crate::wire::extension::Avoided;
use crate::wire::frame::Mac;

/// Frames in one judgment of a link.
const WINDOW: u32 = 20;
/// The radio has already retried each, so a usable link has next to none.
const WEAK_PERCENT: u32 = 25;
/// One bad window may be the moment of a clean break.
const BAD_WINDOWS: u32 = 2;
/// A link that is still weak when it is tried again is left twice as long, up to 16 times this.
const FIRST_PAUSE: Duration = Duration::from_secs(30);
const MEMORY: Duration = Duration::from_secs(600);
/// Failures without one success that mean the neighbor is out of range.
const FAILURES_IN_A_ROW: u32 = 3;

/// The unicast frames to one neighbor since the last report.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Transmissions {
    pub receiver: Mac,
    pub sent: u32,
    pub failed: u32,
}

#[derive(Clone, Copy, Default)]
struct Tally {
    sent: u32,
    failed: u32,
    bad_windows: u32,
    pauses: u32,
}

pub(super) struct WeakLinks {
    tallies: TimedMap<Ipv4Addr, Tally>,
    weak: TimedMap<Ipv4Addr, Avoided>,
}

impl WeakLinks {
    pub fn new() -> Self {
        Self { tallies: TimedMap::new(MAX_NEIGHBORS), weak: TimedMap::new(MAX_NEIGHBORS) }
    }

    pub fn avoided(&self) -> impl Iterator<Item = Avoided> {
        self.weak.iter().map(|(_, link)| *link)
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.weak.next_deadline()
    }

    pub fn expire(&mut self, now: Instant) {
        self.weak.expire(now);
        self.tallies.expire(now);
    }
}

impl Router {
    pub fn is_weak(&self, neighbor: Ipv4Addr) -> bool {
        self.weak_links.weak.contains(&neighbor)
    }

    pub fn radio_reported(&mut self, now: Instant, interface: InterfaceId, report: Transmissions) {
        let Some(hop) = self.neighbor_with_mac(interface, report.receiver) else { return };
        let neighbor = hop.address;
        let mut tally = self.weak_links.tallies.get(&neighbor).copied().unwrap_or_default();
        if report.failed >= report.sent.max(FAILURES_IN_A_ROW) && self.end_check_early(now, hop) {
            tally = Tally { pauses: tally.pauses, ..Tally::default() };
        } else {
            tally.sent = tally.sent.saturating_add(report.sent);
            tally.failed = tally.failed.saturating_add(report.failed);
        }
        if tally.sent >= WINDOW {
            tally = self.judge_link(now, neighbor, tally);
        }
        self.weak_links.tallies.insert(neighbor, tally, now + MEMORY);
    }

    /// Returns the tally with which the next window starts.
    fn judge_link(&mut self, now: Instant, neighbor: Ipv4Addr, tally: Tally) -> Tally {
        if u64::from(tally.failed) * 100 < u64::from(tally.sent) * u64::from(WEAK_PERCENT) {
            self.weak_links.weak.remove(&neighbor);
            return Tally::default();
        }
        let mut next =
            Tally { sent: 0, failed: 0, bad_windows: tally.bad_windows.saturating_add(1), ..tally };
        if next.bad_windows >= BAD_WINDOWS && !self.is_weak(neighbor) {
            // The next packet over it starts the detour.
            let link = Avoided::link(self.address(), neighbor);
            self.weak_links.weak.insert(neighbor, link, now + FIRST_PAUSE * (1 << tally.pauses));
            next.pauses = (tally.pauses + 1).min(4);
        }
        next
    }
}
