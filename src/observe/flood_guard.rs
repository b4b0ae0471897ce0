//! Which messages of a mesh-wide flood a node takes in and passes on.

use std::net::Ipv4Addr;

use crate::routing::Router;
use crate::support::{Discard, Instant, Outcome, TimedMap, TokenBucket};

const MAX_REMEMBERED: usize = 1024;

/// A flood is known by its origin and a number.
#[derive(Default)]
pub struct FloodGuard {
    seen: TimedMap<(Ipv4Addr, u64), (), MAX_REMEMBERED>,
    budget: TokenBucket<20, 200>,
}

impl FloodGuard {
    /// `Ok` for the first copy. Further ones are duplicates until `forget_at`.
    pub fn admit(
        &mut self,
        now: Instant,
        router: &Router,
        (origin, id): (Ipv4Addr, u64),
        forget_at: Instant,
    ) -> Outcome {
        self.seen.expire(now);
        if router.local().is_own(origin) || self.seen.contains(&(origin, id)) {
            return Err(Discard::Duplicate);
        }
        Discard::BadAddress
            .when(!router.local().is_peer(origin) || router.is_blacklisted(origin))?;
        Discard::RateLimited.when(!self.budget.take(now))?;
        self.seen.insert((origin, id), (), forget_at);
        Ok(())
    }
}
