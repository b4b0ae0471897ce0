//! Two ways to bound how often something happens.

use std::collections::VecDeque;
use std::time::Duration;

use super::Instant;

/// A little over a second, so that delays on the way out cannot squeeze one message too many
/// into a second as a listener measures it.
const WINDOW: Duration = Duration::from_millis(1050);

/// At most so many events in any one second, as RREQ_RATELIMIT and RERR_RATELIMIT demand.
#[derive(Clone, Debug, Default)]
pub struct RateLimit {
    recent: VecDeque<Instant>,
}

impl RateLimit {
    /// The earliest time at which another event keeps within `per_second`.
    pub fn free_at(&self, per_second: u32) -> Instant {
        let oldest_that_counts = self.recent.len().checked_sub(per_second.max(1) as usize);
        oldest_that_counts.map_or(Instant::ORIGIN, |index| self.recent[index] + WINDOW)
    }

    /// Records an event if there is room for it.
    pub fn take(&mut self, now: Instant, per_second: u32) -> bool {
        if self.free_at(per_second) > now {
            return false;
        }
        self.recent.retain(|at| *at + WINDOW > now);
        self.recent.push_back(now);
        true
    }
}

/// Allows a burst, then one event in each interval.
#[derive(Clone, Debug, Default)]
pub struct TokenBucket<const BURST: u32, const INTERVAL_MS: u64> {
    full_at: Instant,
}

impl<const BURST: u32, const INTERVAL_MS: u64> TokenBucket<BURST, INTERVAL_MS> {
    const INTERVAL: Duration = Duration::from_millis(INTERVAL_MS);

    /// From when on [`take`](Self::take) succeeds.
    pub fn free_at(&self) -> Instant {
        self.full_at.minus(Self::INTERVAL * BURST.saturating_sub(1))
    }

    pub fn take(&mut self, now: Instant) -> bool {
        let full_at = self.full_at.max(now) + Self::INTERVAL;
        let allowed = full_at - now <= Self::INTERVAL * BURST;
        if allowed {
            self.full_at = full_at;
        }
        allowed
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn every_millisecond() -> impl Iterator<Item = Instant> {
        (0..5000).map(|ms| Instant::ORIGIN + Duration::from_millis(ms))
    }

    #[test]
    fn no_second_holds_more_than_the_limit() {
        let mut limit = RateLimit::default();
        let taken: Vec<_> = every_millisecond().filter(|now| limit.take(*now, 10)).collect();
        assert_eq!(taken.len(), 50);
        assert!(taken.windows(11).all(|run| run[10] - run[0] > Duration::from_secs(1)));
    }

    #[test]
    fn bucket_allows_its_burst_and_then_its_rate() {
        let mut bucket = TokenBucket::<3, 1000>::default();
        assert_eq!(every_millisecond().filter(|now| bucket.take(*now)).count(), 3 + 4);
    }
}
