//! What is known of one neighbor over all flows.

use std::collections::BTreeSet;
use std::time::Duration;

use super::meter::Meter;
use crate::support::Instant;

const LEAST_PATIENCE: Duration = Duration::from_millis(50);
/// Radios in power save hold frames for up to two seconds.
const MOST_PATIENCE: Duration = Duration::from_millis(2500);
/// An excuse that is not renewed is forgotten, so that a bad hour shields no later attack.
const BASELINE_KEPT: Duration = Duration::from_secs(120);

#[derive(Default)]
pub struct Record {
    /// The paper's fvcount, ovcount and dropcount.
    pub forwarded: u64,
    pub overheard: u64,
    pub dropcount: u64,
    /// Of the packets that we handed over ourselves.
    pub meter: Meter,
    /// The echoes of the present run of misses that are out, and how many have come back.
    pub echoes: BTreeSet<u32>,
    pub echoes_answered: u32,
    pub next_echo_at: Instant,
    pub next_trial_at: Instant,
    slowest_forward: Duration,
    baseline: Option<(f64, Instant)>,
}

impl Record {
    /// How long a forward may take before it counts as missed. A later one still counts as made.
    pub fn patience(&self) -> Duration {
        (LEAST_PATIENCE + self.slowest_forward.mul_f32(1.5)).min(MOST_PATIENCE)
    }

    pub fn note_delay(&mut self, delay: Duration) {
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
