//! Exponential backoff.

use std::time::Duration;

use super::{Instant, TimedMap};

/// For each key, a pause that doubles when it is taken again soon after its end.
#[derive(Clone, Debug)]
pub struct Backoff<K, const CAPACITY: usize> {
    /// The length and the end of the latest pause, kept for twice its length after it ends.
    pauses: TimedMap<K, (Duration, Instant), CAPACITY>,
}

impl<K, const CAPACITY: usize> Default for Backoff<K, CAPACITY> {
    fn default() -> Self {
        Self { pauses: TimedMap::default() }
    }
}

impl<K: Ord + Clone, const CAPACITY: usize> Backoff<K, CAPACITY> {
    pub fn free_at(&self, key: &K) -> Instant {
        self.pauses.get(key).map_or(Instant::ORIGIN, |(_, end)| *end)
    }

    /// Begins the next pause and returns its end, unless one is running. The longest lasts
    /// `most` times as long as the first.
    pub fn take(&mut self, now: Instant, key: K, first: Duration, most: u32) -> Option<Instant> {
        self.pauses.expire(now);
        let pause = match self.pauses.get(&key) {
            Some((_, end)) if now < *end => return None,
            Some((last, _)) => (2 * *last).min(most * first),
            None => first,
        };
        self.pauses.insert(key, (pause, now + pause), now + 3 * pause);
        Some(now + pause)
    }

    /// Makes the present pause as long as a first one.
    pub fn shorten(&mut self, key: &K, first: Duration) {
        if let Some((pause, end)) = self.pauses.get_mut(key) {
            (*pause, *end) = (first, end.minus(*pause) + first);
        }
    }

    pub fn clear(&mut self) {
        self.pauses.expire(Instant::NEVER);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn pauses_double_up_to_their_limit_and_start_over_after_a_quiet_time() {
        let mut backoff = Backoff::<_, 1>::default();
        let first = Duration::from_secs(1);
        let mut is_taken = |second: &u64| {
            backoff.take(Instant::ORIGIN + Duration::from_secs(*second), (), first, 4).is_some()
        };
        let taken: Vec<u64> = (0..16).chain(40..42).filter(&mut is_taken).collect();
        assert_eq!(taken, [0, 1, 3, 7, 11, 15, 40, 41]);
    }
}
