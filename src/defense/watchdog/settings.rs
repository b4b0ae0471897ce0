//! The `[defense.watchdog]` table.

use serde::Deserialize;

use crate::support::{Invalid, check_count};

const TABLE: &str = "defense.watchdog";

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Settings {
    /// The most that the chance may be of one trial convicting an honest neighbor.
    pub false_alarm_rate: f64,
    /// The share of packets that any relay may lose without blame.
    pub tolerated_loss: f64,
    /// The most that a link's record can excuse of forwards that are not overheard.
    pub max_miss_rate: f64,
    /// Rounds of copies in one trial. With none, a suspect is avoided and never blacklisted.
    pub trial_rounds: u32,
}

impl Default for Settings {
    fn default() -> Self {
        Self { false_alarm_rate: 1e-6, tolerated_loss: 0.02, max_miss_rate: 0.5, trial_rounds: 12 }
    }
}

impl Settings {
    pub fn check(&self) -> Result<(), Invalid> {
        for (key, value, least, most) in [
            ("false_alarm_rate", self.false_alarm_rate, 1e-15, 0.01),
            ("tolerated_loss", self.tolerated_loss, 0.001, 0.25),
            ("max_miss_rate", self.max_miss_rate, 0.25, 0.75),
        ] {
            if !(least..=most).contains(&value) {
                return Err(Invalid::new(TABLE, key, format!("must be from {least} to {most}")));
            }
        }
        check_count(TABLE, "trial_rounds", self.trial_rounds, 0..=32)
    }

    /// The surprise that convicts. Each round is a look at the evidence, by either of two tests.
    pub(super) fn conviction_threshold(&self) -> f64 {
        libm::log(2.0 * f64::from(self.trial_rounds) / self.false_alarm_rate)
    }
}
