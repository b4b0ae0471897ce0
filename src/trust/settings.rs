//! The `[defense.ledger]` table.

use std::time::Duration;

use serde::Deserialize;

use crate::support::{Invalid, check_span};

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Settings {
    /// For a first conviction. Each further one doubles it.
    #[serde(with = "humantime_serde")]
    pub blacklist_time: Duration,
    /// Where the doubling ends, and how long a conviction counts toward the next.
    #[serde(with = "humantime_serde")]
    pub max_blacklist_time: Duration,
    /// How long a suspect is avoided.
    #[serde(with = "humantime_serde")]
    pub suspicion_time: Duration,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            blacklist_time: Duration::from_secs(10 * 60),
            max_blacklist_time: Duration::from_secs(24 * 3600),
            suspicion_time: Duration::from_secs(30),
        }
    }
}

impl Settings {
    pub fn check(&self) -> Result<(), Invalid> {
        check_span("defense.ledger", "blacklist_time", self.blacklist_time)?;
        check_span("defense.ledger", "max_blacklist_time", self.max_blacklist_time)?;
        check_span("defense.ledger", "suspicion_time", self.suspicion_time)
    }

    pub(super) fn sentence_for(&self, convictions: u32) -> Duration {
        let doubled = self.blacklist_time * (1 << convictions.saturating_sub(1).min(20));
        doubled.min(self.max_blacklist_time).max(self.blacklist_time)
    }
}
