//! Freshness without a wall clock.
//!
//! The handshake shows what a neighbor's monotonic clock reads now. A message is fresh if its
//! timestamp is near that clock's present reading and has not come before. Order does not matter,
//! so broadcasts may lag behind unicasts.

use std::collections::BTreeSet;
use std::time::Duration;

use super::microseconds;
use crate::routing::ONE_ANSWER_WITHIN;
use crate::support::{Discard, Instant, Outcome, TokenBucket};
use crate::wire::keyed::{PublicKey, Secrets};

/// Radios in power save hold broadcasts for up to two seconds.
const LONGEST_DELAY: Duration = Duration::from_secs(3);
/// The neighbor's clock may run slow by one part in this many.
const DRIFT: u64 = 2000;
/// What the budget for signature checks lets through within [`LONGEST_DELAY`].
const MAX_STAMPS: usize = 1024;

pub(super) struct Session {
    pub key: PublicKey,
    pub epoch: u64,
    pub tag_key: [u8; 32],
    pub signature_checks: TokenBucket<400, 5>,
    /// Junk under this neighbor's address cannot use up the budget for strangers.
    pub handshakes: TokenBucket<4, 1000>,
    /// When the message with the least delay came, and its timestamp.
    anchor: (Instant, u64),
    /// Every timestamp up to here counts as seen.
    floor: u64,
    seen: BTreeSet<u64>,
    heard_at: Instant,
}

impl Session {
    /// Messages from more than `watched` before the handshake's challenge are refused, because an
    /// earlier run of this node may have taken them.
    pub fn new(now: Instant, key: PublicKey, secrets: &Secrets, watched: Duration) -> Self {
        Self {
            key,
            epoch: secrets.epoch,
            tag_key: secrets.tag_key,
            signature_checks: TokenBucket::default(),
            handshakes: TokenBucket::default(),
            anchor: (now, secrets.timestamp),
            floor: secrets.timestamp.saturating_sub(microseconds(watched)),
            seen: BTreeSet::new(),
            heard_at: now,
        }
    }

    /// After a handshake within the same epoch, as when the neighbor's clock stood still in sleep.
    pub fn set_clock(&mut self, now: Instant, timestamp: u64) {
        self.anchor = (now, timestamp);
    }

    pub fn check_unseen(&self, timestamp: u64) -> Outcome {
        if timestamp <= self.floor || self.seen.contains(&timestamp) {
            Err(Discard::Replayed)
        } else {
            Ok(())
        }
    }

    pub fn has_accepted(&self, timestamp: u64) -> bool {
        self.seen.contains(&timestamp)
    }

    /// Whether the neighbor may be in the middle of testing us.
    pub fn is_live(&self, now: Instant) -> bool {
        now - self.heard_at < ONE_ANSWER_WITHIN
    }

    pub fn check_recent(&self, now: Instant, timestamp: u64) -> Outcome {
        if timestamp < self.oldest_fresh(now) { Err(Discard::Expired) } else { Ok(()) }
    }

    pub fn accept(&mut self, now: Instant, timestamp: u64) {
        if timestamp > self.clock(now) {
            self.set_clock(now, timestamp);
        }
        self.seen.insert(timestamp);
        self.heard_at = now;
        while let Some(&oldest) = self.seen.first()
            && (oldest < self.oldest_fresh(now) || self.seen.len() > MAX_STAMPS)
        {
            self.floor = oldest;
            self.seen.remove(&oldest);
        }
    }

    fn oldest_fresh(&self, now: Instant) -> u64 {
        self.clock(now).saturating_sub(microseconds(LONGEST_DELAY))
    }

    /// The least that the neighbor's clock reads.
    fn clock(&self, now: Instant) -> u64 {
        let elapsed = microseconds(now - self.anchor.0);
        self.anchor.1.saturating_add(elapsed - elapsed / DRIFT)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn clock_that_runs_slow_for_a_month_stays_fresh_and_a_delayed_message_does_not() {
        let secrets = Secrets {
            echo: [0; 16],
            is_final: 0,
            mac: [0; 6],
            epoch: 1,
            timestamp: 5,
            tag_key: [0; 32],
        };
        let mut session = Session::new(Instant::ORIGIN, [0; 32], &secrets, Duration::ZERO);
        for hour in 1..=720 {
            let (now, timestamp) =
                (Instant::ORIGIN + Duration::from_secs(3600 * hour), hour * 3_599_000_000);
            assert_eq!(
                session.check_unseen(timestamp).and(session.check_recent(now, timestamp)),
                Ok(())
            );
            session.accept(now, timestamp);
            assert_eq!(session.check_unseen(timestamp), Err(Discard::Replayed));
            assert_eq!(session.check_recent(now, timestamp - 2_000_000), Ok(()));
            assert_eq!(session.check_recent(now, timestamp - 4_000_000), Err(Discard::Expired));
        }
    }
}
