//! Two sequential tests on a stream of packets, each of which was overheard or missed.
//!
//! Neither blames anybody. They decide when a forwarding test is worth its packets.

use std::time::Duration;

use crate::support::{Instant, Proportion};

/// How unlikely a run of misses must be, at the link's usual miss rate, to raise the alarm.
const RUN_NEG_LOG_P: f64 = 16.0;
const LEAST_MISS_RATE: f64 = 0.03;
/// The miss rate follows about this many packets.
const MEMORY: u64 = 256;
/// The rise of the miss rate that the CUSUM is tuned to.
const RISE: f64 = 0.22;
const THRESHOLD: f64 = 9.0;
/// So that one outage, however many packets it takes, is not enough.
const MOST_GAIN_PER_SECOND: f64 = 4.0;

#[derive(Clone, Debug, Default)]
pub struct LossDetector {
    /// Unexcused misses since the last overheard forward.
    pub run: u32,
    /// Up to the start of the run.
    misses: Proportion,
    /// As of the latest miss.
    baseline: f64,
    score: f64,
    ceiling: f64,
    ceiling_until: Instant,
}

impl LossDetector {
    pub fn heard(&mut self, now: Instant, baseline: f64) {
        self.misses.hits += u64::from(self.run);
        self.misses.trials += u64::from(std::mem::take(&mut self.run)) + 1;
        if self.misses.trials > MEMORY {
            self.misses = Proportion { hits: self.misses.hits / 2, trials: self.misses.trials / 2 };
        }
        let baseline = baseline.max(LEAST_MISS_RATE);
        self.add(now, libm::log(1.0 - RISE / (1.0 - baseline)));
    }

    /// An excuse stops the run, but not the score, or excuses would be a way to drop for ever.
    pub fn missed(&mut self, now: Instant, baseline: f64, is_excused: bool) {
        self.baseline = baseline;
        self.run = if is_excused { 0 } else { self.run.saturating_add(1) };
        self.add(now, libm::log(1.0 + RISE / baseline.max(LEAST_MISS_RATE)));
    }

    /// The ceiling applies to the sum of a second, so the order within it does not matter.
    fn add(&mut self, now: Instant, gain: f64) {
        if now >= self.ceiling_until {
            self.score = self.score.min(self.ceiling);
            self.ceiling = self.score + MOST_GAIN_PER_SECOND;
            self.ceiling_until = now + Duration::from_secs(1);
        }
        self.score = (self.score + gain).max(0.0);
    }

    /// Whether the neighbor seems to have stopped forwarding altogether.
    pub fn is_total(&self, max_miss_rate: f64) -> bool {
        self.is_total_within(0, max_miss_rate)
    }

    /// Whether it will seem so after this many more misses.
    pub fn is_total_within(&self, misses: u32, max_miss_rate: f64) -> bool {
        let usual = self.misses.rate().max(self.baseline).clamp(LEAST_MISS_RATE, max_miss_rate);
        f64::from(self.run.saturating_add(misses)) * -libm::log(usual) >= RUN_NEG_LOG_P
    }

    /// Whether misses have been above the baseline for some seconds.
    pub fn is_partial(&self) -> bool {
        self.score.min(self.ceiling) >= THRESHOLD
    }

    pub fn restart(&mut self) {
        *self = Self { misses: self.misses, ..Self::default() };
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Packets at 25 a second until the detector fires.
    fn packets_until(fires: fn(&LossDetector) -> bool, is_missed: fn(u32) -> bool) -> Option<u32> {
        let mut loss = LossDetector::default();
        (1..2000).find(|&number| {
            let now = Instant::ORIGIN + Duration::from_millis(40) * number;
            match is_missed(number) {
                true => loss.missed(now, 0.0, false),
                false => loss.heard(now, 0.0),
            }
            fires(&loss)
        })
    }

    #[test]
    fn five_misses_in_a_row_are_total_loss_on_a_clean_link_and_a_poor_one_needs_more() {
        let is_total = |loss: &LossDetector| loss.is_total(0.5);
        assert_eq!(packets_until(is_total, |number| number > 100), Some(105));
        assert_eq!(packets_until(is_total, |number| number > 100 || number % 3 == 0), Some(115));
    }

    #[test]
    fn steady_loss_is_detected_within_seconds_and_one_outage_never_is() {
        assert!(packets_until(LossDetector::is_partial, |number| number % 4 == 0).unwrap() < 100);
        assert_eq!(
            packets_until(LossDetector::is_partial, |number| (60..85).contains(&number)),
            None
        );
    }
}
