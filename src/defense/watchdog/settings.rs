//! The `[defense.watchdog]` table.

use serde::Deserialize;

use crate::support::{Invalid, check_count, check_number};

const TABLE: &str = "defense.watchdog";

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Settings {
    /// The most that the chance may be of one test convicting an honest neighbor.
    pub false_alarm_rate: f64,
    /// The share of packets that any relay may lose without blame.
    pub tolerated_loss: f64,
    /// The most that a link's record can excuse of forwards that are not overheard.
    pub max_miss_rate: f64,
    /// Rounds of copies in one test. With none, a suspect is avoided and never blacklisted.
    pub trial_rounds: u32,
}

impl Default for Settings {
    fn default() -> Self {
        Self { false_alarm_rate: 1e-6, tolerated_loss: 0.02, max_miss_rate: 0.5, trial_rounds: 12 }
    }
}

impl Settings {
    pub fn check(&self) -> Result<(), Invalid> {
        check_number(TABLE, "false_alarm_rate", self.false_alarm_rate, 1e-15..=0.01)?;
        check_number(TABLE, "tolerated_loss", self.tolerated_loss, 0.001..=0.25)?;
        check_number(TABLE, "max_miss_rate", self.max_miss_rate, 0.25..=0.75)?;
        check_count(TABLE, "trial_rounds", self.trial_rounds, 0..=32)
    }

    /// The -ln p that convicts. It allows for two statistical tests after each round.
    pub(super) fn conviction_threshold(&self) -> f64 {
        libm::log(2.0 * f64::from(self.trial_rounds) / self.false_alarm_rate)
    }
}
