//! A limit on the requests of each originator, however many neighbors relay them.

use std::net::Ipv4Addr;
use std::time::Duration;

use crate::auth::Context;
use crate::support::{Discard, Outcome, RateLimit, TimedMap};

const MAX_ORIGINATORS: usize = 2048;
/// Times RREQ_RATELIMIT. Queues on the way can bunch up what was sent within the limit.
const ALLOWANCE: u32 = 3;
const KEPT: Duration = Duration::from_secs(2);

/// Anybody can replay an originator's old requests, so those count apart from its new ones.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Account {
    pub originator: Ipv4Addr,
    pub is_new: bool,
}

#[derive(Default)]
pub(super) struct Originators(TimedMap<Account, RateLimit, MAX_ORIGINATORS>);

impl Originators {
    /// Spends nothing, as the request may yet prove false.
    pub fn check(&self, context: &Context, account: Account) -> Outcome {
        let free_at = self.0.get(&account).map(|limit| limit.free_at(per_second(context)));
        Discard::RateLimited.when(free_at.is_some_and(|at| context.now < at))
    }

    pub fn charge(&mut self, context: &Context, account: Account) {
        self.0.expire(context.now);
        self.0.get_or_insert(account, context.now + KEPT).take(context.now, per_second(context));
    }
}

fn per_second(context: &Context) -> u32 {
    context.router.parameters().rreq_ratelimit.saturating_mul(ALLOWANCE)
}
