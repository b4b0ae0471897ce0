//! What one radio makes of the signals that reach it.

use std::time::Duration;

use aodvd::support::Instant;

use super::propagation::NOISE;
use super::rates::Rate;

/// A signal is noticed this long after it begins, so two that begin in one slot collide.
pub(super) const DETECTION: Duration = Duration::from_micros(4);
/// A preamble must stand 4 dB above all else.
const PREAMBLE_SINR: f64 = 2.5;

#[derive(Clone, Copy)]
struct Reception {
    from: usize,
    power: f64,
    rate: Rate,
    began: Instant,
    survival: f64,
}

/// It stays with the first frame that it can make out. Later ones only interfere.
#[derive(Default)]
pub(super) struct Receiver {
    energy: f64,
    signals: usize,
    changed_at: Instant,
    reception: Option<Reception>,
}

impl Receiver {
    pub fn senses_carrier(&self) -> bool {
        self.energy >= 1.0
    }

    pub fn begin(&mut self, now: Instant, from: usize, power: f64, rate: Rate, listens: bool) {
        self.suffer_interference(now);
        self.energy += power;
        self.signals += 1;
        if listens && self.reception.is_none_or(|reception| now - reception.began < DETECTION) {
            let new = Reception { from, power, rate, began: now, survival: 1.0 };
            self.reception = self.reception.into_iter().chain([new]).find(|reception| {
                reception.power >= 1.0 && self.sinr(reception.power) >= PREAMBLE_SINR
            });
        }
    }

    /// The chance that the frame is intact, if it is the one that was being received.
    pub fn end(&mut self, now: Instant, from: usize, power: f64) -> Option<f64> {
        self.suffer_interference(now);
        self.signals -= 1;
        // Rounding errors must not add up to a carrier.
        self.energy = if self.signals == 0 { 0.0 } else { self.energy - power };
        self.reception.take_if(|reception| reception.from == from).map(|ended| ended.survival)
    }

    /// A radio that sends hears nothing.
    pub fn interrupt(&mut self) {
        self.reception = None;
    }

    fn suffer_interference(&mut self, now: Instant) {
        let span = now - std::mem::replace(&mut self.changed_at, now);
        self.reception = self.reception.map(|reception| Reception {
            survival: reception.survival
                * reception.rate.survival(self.sinr(reception.power), span),
            ..reception
        });
    }

    fn sinr(&self, power: f64) -> f64 {
        power / (NOISE + (self.energy - power).max(0.0))
    }
}
