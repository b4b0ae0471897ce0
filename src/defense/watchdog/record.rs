//! What is known of one neighbor, over all flows and for each.

use std::collections::BTreeMap;
use std::time::Duration;

use super::loss_detector::LossDetector;
use crate::observe::{Fate, FlowMonitor, Forwarding};
use crate::support::{Fading, Instant};

const MIN_TIMEOUT: Duration = Duration::from_millis(50);
/// Radios in power save hold frames for up to two seconds.
const MAX_TIMEOUT: Duration = Duration::from_millis(2500);
/// An excuse that is not renewed is forgotten, so that a bad hour shields no later attack.
const BASELINE_KEPT: Duration = Duration::from_secs(120);
/// A forward or an echo reply that takes this long has stood in a queue.
const QUEUED: Duration = Duration::from_millis(40);
/// The share of them that shows a queue which may overflow.
const QUEUED_SHARE: f32 = 0.15;

#[derive(Default)]
pub struct Record {
    pub counts: Forwarding,
    /// Of the packets that we handed over ourselves.
    pub loss: LossDetector,
    /// The echoes of the present run of misses that are out, and how many have come back.
    pub echoes: BTreeMap<u32, Instant>,
    pub echoes_answered: u32,
    pub next_echo_at: Instant,
    pub next_test_at: Instant,
    /// How long the latest echoes took.
    pub echo_trip: Duration,
    slowest_forward: Duration,
    /// Forwards and echo replies, and those of them that were slow.
    timed: Fading<1500>,
    queued: Fading<1500>,
    baseline: Option<(f64, Instant)>,
}

impl Record {
    /// How long a forward may take before it counts as missed. A later one still counts as made.
    pub fn timeout(&self) -> Duration {
        (MIN_TIMEOUT + self.slowest_forward.mul_f32(1.5)).min(MAX_TIMEOUT)
    }

    pub fn has_queue(&self, now: Instant) -> bool {
        self.queued.get(now) > (self.timed.get(now) * QUEUED_SHARE).max(1.0)
    }

    pub fn note_echo(&mut self, now: Instant, trip: Duration) {
        self.echo_trip = if self.echo_trip.is_zero() { trip } else { (self.echo_trip + trip) / 2 };
        self.count(now, trip);
    }

    fn count(&mut self, now: Instant, delay: Duration) {
        self.timed.add(now, 1.0);
        self.queued.add(now, f32::from(delay >= QUEUED));
    }

    pub fn note_delay(&mut self, now: Instant, delay: Duration) {
        self.count(now, delay);
        self.slowest_forward = delay.min(MAX_TIMEOUT).max(self.slowest_forward.mul_f32(0.97));
    }

    /// The share of forwards that is missed for innocent reasons, as a test measured it.
    pub fn baseline(&self, now: Instant) -> f64 {
        self.baseline.filter(|(_, until)| now < *until).map_or(0.0, |(rate, _)| rate)
    }

    pub fn set_baseline(&mut self, now: Instant, rate: f64) {
        self.baseline = Some((rate, now + BASELINE_KEPT));
    }

    pub fn forget_echoes(&mut self) {
        self.echoes.clear();
        self.echoes_answered = 0;
    }
}

pub type Flow = FlowMonitor<FlowState>;

#[derive(Default)]
pub struct FlowState {
    pub loss: LossDetector,
    /// The neighbor has said that it cannot forward these packets.
    pub excused_until: Instant,
    /// When its last test began.
    pub examined_at: Instant,
    /// When a test last found loss that the link or the load explained.
    pub forgiven_at: Option<Instant>,
    /// Up to this time, copies may vanish for an innocent reason. Alarms take no notice of it.
    pub in_doubt_until: Option<Instant>,
    /// Forwards in a row to a station that nobody has shown to exist.
    pub unknown_next_hops: u32,
}

impl Flow {
    pub fn doubt(&mut self, until: Instant) {
        self.state.in_doubt_until = self.state.in_doubt_until.max(Some(until));
    }

    /// For when forwards could not have been overheard.
    pub fn interrupt(&mut self, now: Instant) {
        self.doubt(now);
        self.state.loss.run = 0;
        self.packets.retain(|sent| sent.fate != Fate::Pending);
    }
}
