//! The `[defense.audit]` table.

use std::time::Duration;

use crate::support::{check_count, check_number, check_span, settings};

settings! {
    pub struct Settings in "defense.audit" {
        /// Ask which packets came intact. Without it only the paper's counts are compared.
        pub receipts: bool = true,
        /// The paper's alpha: the share of packets that each hop may lose without blame.
        pub tolerated_loss: f64 = 0.02 => check_number(0.001..=0.5),
        /// A block ends when it has this many packets and has lasted for `block_time`.
        pub block_packets: u32 = 32 => check_count(8..=100_000),
        #[serde(with = "humantime_serde")]
        pub block_time: Duration = Duration::from_secs(1) => check_span(),
        /// The paper's thresholdCount: how many other nodes must speak against one end of a disputed
        /// link for that node to be avoided whole.
        pub votes_for_a_hole: u32 = 2 => check_count(1..=16),
    }
}

impl Settings {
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
