//! What is known of one neighbor over all flows.

use std::collections::BTreeMap;
use std::time::Duration;

use super::meter::Meter;
use crate::support::{Fading, Instant};

const LEAST_PATIENCE: Duration = Duration::from_millis(50);
/// Radios in power save hold frames for up to two seconds.
const MOST_PATIENCE: Duration = Duration::from_millis(2500);
/// An excuse that is not renewed is forgotten, so that a bad hour shields no later attack.
const BASELINE_KEPT: Duration = Duration::from_secs(120);
/// A forward or an echo reply that takes this long has stood in a queue.
const QUEUED: Duration = Duration::from_millis(40);
/// The share of them that shows a queue which may overflow.
const QUEUED_SHARE: f32 = 0.15;

#[derive(Default)]
pub struct Record {
    /// The paper's fvcount, ovcount and dropcount.
    pub forwarded: u64,
    pub overheard: u64,
    pub dropcount: u64,
    /// Of the packets that we handed over ourselves.
    pub meter: Meter,
    /// The echoes of the present run of misses that are out, and how many have come back.
    pub echoes: BTreeMap<u32, Instant>,
    pub echoes_answered: u32,
    pub next_echo_at: Instant,
    pub next_trial_at: Instant,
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
    pub fn patience(&self) -> Duration {
        (LEAST_PATIENCE + self.slowest_forward.mul_f32(1.5)).min(MOST_PATIENCE)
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
        self.slowest_forward = delay.min(MOST_PATIENCE).max(self.slowest_forward.mul_f32(0.97));
    }

    /// The share of forwards that is missed for innocent reasons, as a trial measured it.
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
