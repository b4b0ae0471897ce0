//! The source's side of prelude and postlude.
//!
//! A prelude follows the data on its way, so the destination's count when it arrives belongs to
//! the source's count when it left. Counts run on from block to block. A packet or a prelude
//! that is late therefore moves loss to the next block, and hides none.

use std::net::Ipv4Addr;
use std::time::Duration;

use super::count;
use crate::routing::{Priority, Router};
use crate::support::Instant;
use crate::wire::audit::{Count, Postlude, Prelude};

/// A single question and its answer are not worth an audit.
const PACKETS_BEFORE_THE_FIRST: u64 = 4;
const PRELUDES_PER_BLOCK: usize = 3;
/// After so many sound blocks in a row, blocks are twice as long.
const BLOCKS_TO_RELAX: u32 = 2;
const LEAST_WAIT: Duration = Duration::from_millis(200);
const LONGEST_WAIT: Duration = Duration::from_secs(5);

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum BlockOutcome {
    Delivered,
    /// This share was lost, which is beyond what the route may lose. It is 1 if no postlude came.
    Failed(f64),
}

#[derive(Default)]
pub struct Blocks {
    pub sent: Count,
    /// When the present block began, and at which count.
    start: Option<(Instant, u64)>,
    /// The preludes that ended the last block, with our count and the time at each.
    preludes: Vec<(u64, Count, Instant)>,
    /// The longest that a postlude has lately taken.
    pub round_trip: Option<Duration>,
    sound_blocks: u32,
    pub retry_at: Option<Instant>,
    /// The last postlude, with our count at its prelude.
    last: Option<(Postlude, Count)>,
}

impl Blocks {
    /// Call it after counting a packet. `is_block` says whether so many packets in so much time
    /// make a block.
    pub fn end_if_full(
        &mut self,
        now: Instant,
        router: &Router,
        is_block: impl Fn(u64, Duration) -> bool,
    ) {
        let stretch = if self.sound_blocks >= BLOCKS_TO_RELAX { 2 } else { 1 };
        let is_full =
            self.start.map_or(self.sent.packets >= PACKETS_BEFORE_THE_FIRST, |(at, count)| {
                is_block((self.sent.packets - count) / stretch, now - at)
            });
        // Waiting for airtime must not become a way to escape the audit.
        let has_airtime = router.airtime().allows(now, Priority::Test)
            || self.start.is_none_or(|(at, _)| now - at >= LONGEST_WAIT);
        if is_full && self.retry_at.is_none() && has_airtime {
            self.start = Some((now, self.sent.packets));
            self.preludes.clear();
            // By the next tick we have counted all of a burst that the kernel has already sent.
            self.retry_at = Some(now);
        }
    }

    /// Call it when `retry_at` has come. Returns the prelude to send, or `None` if too many have
    /// gone unanswered, and the block has failed.
    pub fn retry(
        &mut self,
        now: Instant,
        wait: Duration,
        nonce: impl FnOnce() -> u64,
    ) -> Option<Prelude> {
        if self.preludes.len() >= PRELUDES_PER_BLOCK {
            (self.retry_at, self.sound_blocks) = (None, 0);
            return None;
        }
        let nonce = nonce();
        self.preludes.push((nonce, self.sent, now));
        self.retry_at = Some(now + wait);
        Some(Prelude { nonce })
    }

    pub fn expects(&self, postlude: &Postlude) -> bool {
        self.preludes.iter().any(|(nonce, ..)| *nonce == postlude.nonce)
    }

    pub fn has_been_answered(&self) -> bool {
        self.last.is_some()
    }

    /// `None` for a postlude that only starts the count.
    pub fn handle_postlude(
        &mut self,
        now: Instant,
        postlude: Postlude,
        tolerated: f64,
    ) -> Option<BlockOutcome> {
        let &(_, sent, asked_at) =
            self.preludes.iter().find(|(nonce, ..)| *nonce == postlude.nonce)?;
        self.round_trip = Some((now - asked_at).max(self.round_trip.unwrap_or_default() * 3 / 4));
        self.preludes.clear();
        self.retry_at = None;
        let (earlier, sent_earlier) = self.last.replace((postlude.clone(), sent))?;
        let sent = count::since(sent, sent_earlier);
        let loss = count::loss(sent, count::since(postlude.received, earlier.received)).rate();
        let outcome =
            if loss > tolerated { BlockOutcome::Failed(loss) } else { BlockOutcome::Delivered };
        self.sound_blocks = if loss > tolerated { 0 } else { self.sound_blocks.saturating_add(1) };
        (earlier.series == postlude.series).then_some(outcome)
    }

    /// How long it may take to hear back from the destination. Until that has been measured, every
    /// link is taken to be as slow as the first.
    pub fn answer_time(&self, now: Instant, router: &Router, destination: Ipv4Addr) -> Duration {
        let Some((_, route)) = router.entry_for(destination) else { return LEAST_WAIT };
        let assumed = router.link_round_trip(now, route.next_hop) * route.hops.into();
        let least = router.parameters().round_trip(route.hops.into()) / 2;
        (LEAST_WAIT + least.max(2 * self.round_trip.unwrap_or(assumed))).min(LONGEST_WAIT)
    }
}
