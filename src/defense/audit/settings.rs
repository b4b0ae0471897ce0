//! The `[defense.audit]` table.

use std::time::Duration;

use serde::Deserialize;

use crate::support::{Invalid, check_count, check_number, check_span};

const TABLE: &str = "defense.audit";

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Settings {
    /// The paper's alpha: the share of packets that each hop may lose without blame.
    pub tolerated_loss: f64,
    /// A block ends when it has this many packets and has lasted for `block_time`.
    pub block_packets: u32,
    #[serde(with = "humantime_serde")]
    pub block_time: Duration,
    /// The paper's thresholdCount: how many other nodes must speak against one end of a disputed
    /// link for that node to be avoided whole.
    pub votes_for_a_hole: u32,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            tolerated_loss: 0.02,
            block_packets: 32,
            block_time: Duration::from_secs(1),
            votes_for_a_hole: 2,
        }
    }
}

impl Settings {
    pub fn check(&self) -> Result<(), Invalid> {
        check_number(TABLE, "tolerated_loss", self.tolerated_loss, 0.001..=0.5)?;
        check_count(TABLE, "block_packets", self.block_packets, 8..=100_000)?;
        check_span(TABLE, "block_time", self.block_time)?;
        check_count(TABLE, "votes_for_a_hole", self.votes_for_a_hole, 1..=16)
    }

    /// Whether this much traffic makes a block. A sparse flow gets smaller ones.
    pub(super) fn is_block(&self, packets: u64, elapsed: Duration) -> bool {
        packets >= self.block_packets.into() && elapsed >= self.block_time
            || packets >= 8 && elapsed >= 10 * self.block_time
    }

    /// The paper's equation 1.
    pub(super) fn tolerated_over(&self, hops: u8) -> f64 {
        1.0 - (1.0 - self.tolerated_loss).powi(hops.into())
    }
}
