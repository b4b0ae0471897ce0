//! The source's side of prelude and postlude.
//!
//! A prelude follows the data on its way, so the destination's count when it arrives belongs to
//! the source's count when it left. Counts run on from block to block. A packet or a prelude
//! that is late therefore moves loss to the next block, and hides none.

use std::net::Ipv4Addr;
use std::time::Duration;

use rand::RngExt;

use super::{Settings, count};
use crate::defense::Context;
use crate::support::Instant;
use crate::wire::Message;
use crate::wire::audit::{Count, Postlude, Prelude};

/// A single question and its answer are not worth an audit.
const PACKETS_BEFORE_THE_FIRST: u64 = 4;
const PRELUDES_PER_BLOCK: usize = 3;
const LEAST_WAIT: Duration = Duration::from_millis(200);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    Delivered,
    /// The loss is beyond what the route may have, or no postlude came.
    Failed,
}

#[derive(Default)]
pub struct Blocks {
    pub sent: Count,
    /// When the present block began, and at which count.
    start: Option<(Instant, u64)>,
    /// The preludes that ended the last block, with our count at each.
    preludes: Vec<(u64, Count)>,
    pub retry_at: Option<Instant>,
    /// The last postlude, with our count at its prelude.
    last: Option<(Postlude, Count)>,
}

impl Blocks {
    /// Call it after counting a packet.
    pub fn end_if_full(&mut self, now: Instant, settings: &Settings) {
        let is_full =
            self.start.map_or(self.sent.packets >= PACKETS_BEFORE_THE_FIRST, |(at, count)| {
                settings.is_block(self.sent.packets - count, now - at)
            });
        if is_full && self.retry_at.is_none() {
            self.start = Some((now, self.sent.packets));
            self.preludes.clear();
            // By the next tick we have counted all of a burst that the kernel has already sent.
            self.retry_at = Some(now);
        }
    }

    /// Call it when `retry_at` has come.
    pub fn retry(&mut self, context: &mut Context, destination: Ipv4Addr) -> Option<Outcome> {
        self.retry_at = None;
        if self.preludes.len() >= PRELUDES_PER_BLOCK {
            return Some(Outcome::Failed);
        }
        self.send_prelude(context, destination);
        None
    }

    pub fn expects(&self, postlude: &Postlude) -> bool {
        self.preludes.iter().any(|(nonce, _)| *nonce == postlude.nonce)
    }

    pub fn has_been_answered(&self) -> bool {
        self.last.is_some()
    }

    /// `None` for a postlude that only starts the count.
    pub fn take_postlude(&mut self, postlude: Postlude, tolerated: f64) -> Option<Outcome> {
        let &(_, sent) = self.preludes.iter().find(|(nonce, _)| *nonce == postlude.nonce)?;
        self.preludes.clear();
        self.retry_at = None;
        let (earlier, sent_earlier) = self.last.replace((postlude.clone(), sent))?;
        let sent = count::since(sent, sent_earlier);
        let lost = count::shortfall(sent, count::since(postlude.received, earlier.received));
        let has_failed = lost as f64 > sent.packets as f64 * tolerated;
        let outcome = if has_failed { Outcome::Failed } else { Outcome::Delivered };
        (earlier.series == postlude.series).then_some(outcome)
    }

    fn send_prelude(&mut self, context: &mut Context, destination: Ipv4Addr) {
        let nonce = context.random.random();
        self.preludes.push((nonce, self.sent));
        self.retry_at = Some(context.now + answer_time(context, destination));
        // The audit is no reason to search: the flow may have ended.
        if context.router.route_to(destination).is_some() {
            context.send_routed(destination, Message::notice(&Prelude { nonce }));
        }
    }
}

/// How long it may take to hear back from the destination.
pub fn answer_time(context: &Context, destination: Ipv4Addr) -> Duration {
    let hops = context.router.entry_for(destination).map_or(0, |(_, route)| route.hops);
    LEAST_WAIT + context.router.parameters().round_trip(hops.into()) / 2
}
