//! Budgets for work that a sender asks for before it has proved who it is.

use std::time::Duration;

use crate::routing::NeighborId;
use crate::support::{Instant, TimedMap, TokenBucket};

const MAX_SOURCES: usize = 1024;

/// Each source has a small budget of its own, and after that draws on one that all share. Junk from
/// other addresses leaves the first alone, and a trickle of junk under its own address the second.
#[derive(Default)]
pub(super) struct SourceBudgets<const BURST: u32, const OWN_MS: u64, const SHARED_MS: u64> {
    own: TimedMap<NeighborId, TokenBucket<BURST, OWN_MS>, MAX_SOURCES>,
    shared: TokenBucket<64, SHARED_MS>,
}

impl<const BURST: u32, const OWN_MS: u64, const SHARED_MS: u64>
    SourceBudgets<BURST, OWN_MS, SHARED_MS>
{
    pub fn take(&mut self, now: Instant, source: NeighborId) -> bool {
        self.own.expire(now);
        // No entry makes room for another, or made-up addresses would each bring a full budget.
        let has_entry = self.own.contains(&source) || !self.own.is_full();
        let refilled = now + Duration::from_millis(OWN_MS) * BURST;
        has_entry && self.own.get_or_insert(source, refilled).take(now) || self.shared.take(now)
    }
}
