//! A sum in which older parts count for less.

use std::time::Duration;

use super::Instant;

/// What is added loses half its weight every `HALF_LIFE_MS` milliseconds.
#[derive(Clone, Copy, Debug, Default)]
pub struct Fading<const HALF_LIFE_MS: u64> {
    sum: f32,
    at: Instant,
}

impl<const HALF_LIFE_MS: u64> Fading<HALF_LIFE_MS> {
    const HALF_LIFE: Duration = Duration::from_millis(HALF_LIFE_MS);

    pub fn get(&self, now: Instant) -> f32 {
        self.sum * libm::exp2f(-(now - self.at).div_duration_f32(Self::HALF_LIFE))
    }

    /// How much has lately been added in a second.
    pub fn rate(&self, now: Instant) -> f32 {
        self.get(now) * std::f32::consts::LN_2 / Self::HALF_LIFE.as_secs_f32()
    }

    pub fn add(&mut self, now: Instant, amount: f32) {
        *self = Self { sum: self.get(now) + amount, at: now };
    }

    /// Makes it a fading maximum instead.
    pub fn raise(&mut self, now: Instant, least: f32) {
        *self = Self { sum: self.get(now).max(least), at: now };
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn steady_input_shows_as_its_rate_and_halves_with_each_half_life() {
        let (mut sum, mut now) = (Fading::<500>::default(), Instant::ORIGIN);
        for _ in 0..1000 {
            now += Duration::from_millis(10);
            sum.add(now, 1.0);
        }
        assert!((sum.rate(now) - 100.0).abs() < 1.0);
        assert!((sum.rate(now + Duration::from_secs(1)) - 25.0).abs() < 0.5);
    }
}
