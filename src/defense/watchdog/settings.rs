//! The `[defense.watchdog]` table.

use crate::support::{check_count, check_number, settings};

settings! {
    pub struct Settings in "defense.watchdog" {
        /// The most that the chance may be of one test convicting an honest neighbor.
        pub false_alarm_rate: f64 = 1e-6 => check_number(1e-15..=0.01),
        /// The share of packets that any relay may lose without blame.
        pub tolerated_loss: f64 = 0.02 => check_number(0.001..=0.25),
        /// The most that a link's record can excuse of forwards that are not overheard.
        pub max_miss_rate: f64 = 0.5 => check_number(0.25..=0.75),
        /// Rounds of copies in one test. With none, a suspect is avoided and never blacklisted.
        pub trial_rounds: u32 = 12 => check_count(0..=32),
    }
}

impl Settings {
    /// The -ln p that convicts. It allows for two statistical tests after each round.
    pub(super) fn conviction_threshold(&self) -> f64 {
        libm::log(2.0 * f64::from(self.trial_rounds) / self.false_alarm_rate)
    }
}
