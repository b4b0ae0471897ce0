//! The scenario's time, which on the radio may pass slower or faster than the wall clock's.

use std::time::{Duration, Instant};

#[derive(Clone, Copy, Debug)]
pub struct Clock {
    /// When the scenario's time is 0.
    pub begin: Instant,
    /// Seconds on the wall clock for each of the scenario's.
    pub scale: f64,
}

impl Clock {
    pub fn start(scale: f64) -> Self {
        Self { begin: Instant::now(), scale }
    }

    pub fn now(&self) -> Duration {
        self.time_of(Instant::now())
    }

    pub fn time_of(&self, instant: Instant) -> Duration {
        instant.saturating_duration_since(self.begin).div_f64(self.scale)
    }

    pub fn instant_of(&self, time: Duration) -> Instant {
        self.begin + time.mul_f64(self.scale)
    }

    pub fn sleep_until(&self, time: Duration) {
        std::thread::sleep(self.instant_of(time).saturating_duration_since(Instant::now()));
    }
}
