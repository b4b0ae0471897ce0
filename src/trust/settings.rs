//! The `[defense.ledger]` table.

use std::time::Duration;

use serde::Deserialize;

use crate::support::{Invalid, check_count, check_span, settings};

settings! {
    pub struct Settings {
        /// For a first conviction. Each further one doubles it.
        #[serde(with = "humantime_serde")]
        pub blacklist_time: Duration = Duration::from_secs(10 * 60),
        /// Where the doubling ends, and how long a conviction counts toward the next.
        #[serde(with = "humantime_serde")]
        pub max_blacklist_time: Duration = Duration::from_secs(24 * 3600),
        /// How long a suspect is avoided.
        #[serde(with = "humantime_serde")]
        pub suspicion_time: Duration = Duration::from_secs(30),
        pub quorum: Quorum = Quorum::Avoid,
        /// How many nodes' signed, first-hand accusations make a quorum.
        pub voters: u32 = 3,
        /// In keyed mode, stop forwarding data from and to a blacklisted node.
        pub block_data: bool = true,
    }
}

/// What a quorum of other nodes brings about.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Quorum {
    Avoid,
    /// As in the papers. Colluders can then have an honest node blacklisted.
    Convict,
}

impl Settings {
    pub fn check(&self) -> Result<(), Invalid> {
        check_count("defense.ledger", "voters", self.voters, 2..=16)?;
        check_span("defense.ledger", "blacklist_time", self.blacklist_time)?;
        check_span("defense.ledger", "max_blacklist_time", self.max_blacklist_time)?;
        check_span("defense.ledger", "suspicion_time", self.suspicion_time)
    }

    pub(super) fn blacklist_time_for(&self, convictions: u32) -> Duration {
        let doubled = self.blacklist_time * (1 << convictions.saturating_sub(1).min(20));
        doubled.min(self.max_blacklist_time).max(self.blacklist_time)
    }
}
