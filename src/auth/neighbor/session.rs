//! What a node keeps about a neighbor, and freshness without a wall clock.
//!
//! The handshake shows what a neighbor's monotonic clock reads now. A message is fresh if its
//! timestamp is near that clock's present reading and has not come before. Order does not matter,
//! so broadcasts may lag behind unicasts.

use std::collections::BTreeSet;
use std::time::Duration;

use super::microseconds;
use crate::routing::ONE_ANSWER_WITHIN;
use crate::support::{Discard, Instant, Outcome, TokenBucket};
use crate::trust::keys::Secret;
use crate::wire::keyed::{PublicKey, Secrets};

/// Radios in power save hold broadcasts for up to two seconds.
const LONGEST_DELAY: Duration = Duration::from_secs(3);
/// The neighbor's clock may run slow by one part in this many.
const DRIFT: u64 = 2000;
/// What the budgets let through within [`LONGEST_DELAY`].
const MAX_STAMPS: usize = 2048;

#[derive(Default)]
pub(super) struct Budgets {
    /// For messages that are known to be the neighbor's. A flood of requests leaves room for the rest.
    pub requests: TokenBucket<400, 5>,
    pub others: TokenBucket<400, 5>,
    /// For broadcasts that have no room for the pairwise tag that we have asked for.
    pub untagged: TokenBucket<20, 50>,
    /// Beyond these two, the neighbor's tag key counts as misused.
    pub bad_requests: TokenBucket<4, 1000>,
    pub certificate_requests: TokenBucket<64, 20>,
    pub tag_requests: TokenBucket<2, 250>,
    pub handshakes: TokenBucket<4, 1000>,
}

pub(super) struct Session {
    pub key: PublicKey,
    pub epoch: u64,
    /// Known to all of the neighbor's neighbors.
    pub tag_key: Secret,
    pub pairwise_key: Secret,
    /// It runs a release that knows only the long forms.
    pub is_legacy: bool,
    /// When we made the challenge whose echo led to this session.
    pub challenged_at: Instant,
    pub budgets: Budgets,
    /// Until when its messages need a pairwise tag, and until when it wants one on ours.
    pub distrusted_until: Instant,
    pub wants_tags_until: Instant,
    /// When the message with the least delay came, and its timestamp.
    anchor: (Instant, u64),
    /// Every timestamp up to here counts as seen.
    floor: u64,
    seen: BTreeSet<u64>,
    /// Of messages that any holder of the tag key could have made. They push out no others.
    unproven: BTreeSet<u64>,
    heard_at: Instant,
}

impl Session {
    /// Messages from more than `watched` before the handshake's challenge are refused, because an
    /// earlier run of this node may have taken them.
    pub fn new(
        now: Instant,
        key: PublicKey,
        secrets: &Secrets,
        pairwise_key: Secret,
        watched: Duration,
    ) -> Self {
        Self {
            key,
            epoch: secrets.epoch,
            tag_key: Secret::new(secrets.tag_key),
            pairwise_key,
            is_legacy: secrets.is_legacy(),
            challenged_at: now,
            budgets: Budgets::default(),
            distrusted_until: Instant::ORIGIN,
            wants_tags_until: Instant::ORIGIN,
            anchor: (now, secrets.timestamp),
            floor: secrets.timestamp.saturating_sub(microseconds(watched)),
            seen: BTreeSet::new(),
            unproven: BTreeSet::new(),
            heard_at: now,
        }
    }

    /// A handshake refills no budget. Within one epoch, as when the neighbor's clock stood still in
    /// sleep, it only sets the clock.
    pub fn take_over(&mut self, former: Self) {
        if (former.key, former.epoch) == (self.key, self.epoch) {
            *self = Self { anchor: self.anchor, challenged_at: self.challenged_at, ..former };
        } else if former.key == self.key {
            (self.budgets, self.wants_tags_until) = (former.budgets, former.wants_tags_until);
        }
    }

    pub fn check_unseen(&self, timestamp: u64) -> Outcome {
        let has_come = self.seen.contains(&timestamp) || self.unproven.contains(&timestamp);
        Discard::Replayed.when(timestamp <= self.floor || has_come)
    }

    pub fn has_accepted(&self, timestamp: u64) -> bool {
        self.seen.contains(&timestamp)
    }

    /// Whether the neighbor may be in the middle of testing us.
    pub fn is_live(&self, now: Instant) -> bool {
        now - self.heard_at < ONE_ANSWER_WITHIN
    }

    /// Whether it has been silent for longer than a queue holds a message.
    pub fn may_have_slept(&self, now: Instant) -> bool {
        now - self.heard_at > 2 * LONGEST_DELAY
    }

    pub fn check_recent(&self, now: Instant, timestamp: u64) -> Outcome {
        if timestamp < self.oldest_fresh(now) { Err(Discard::Expired) } else { Ok(()) }
    }

    pub fn accept(&mut self, now: Instant, timestamp: u64) {
        if timestamp > self.clock(now) {
            self.anchor = (now, timestamp);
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

    pub fn note_unproven(&mut self, now: Instant, timestamp: u64) {
        self.unproven.insert(timestamp);
        self.heard_at = now;
        while let Some(&oldest) = self.unproven.first()
            && (oldest < self.oldest_fresh(now) || self.unproven.len() > MAX_STAMPS)
        {
            self.unproven.remove(&oldest);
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
            features: 0,
        };
        let mut session =
            Session::new(Instant::ORIGIN, [0; 32], &secrets, Secret::new([0; 32]), Duration::ZERO);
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
