//! Hop-by-hop authentication: every message that leaves gets a trailer, and only what is authentic
//! and fresh comes in, whichever defenses are on.
//!
//! | Message | Tag key | Sender's signature |
//! |---|---|---|
//! | Unicast | pairwise | only on a reply for another node, which may be needed as a proof |
//! | Broadcast request | the sender's, which all its neighbors know | none; its originator's is inside |
//! | Other broadcast | the same | always, or one neighbor could speak for another |
//! | Any that an earlier release must read | the same | always |
//!
//! A message that fails here says nothing about the address that it claims, so it is counted and
//! leads to no finding.

mod budgets;
mod challenge;
mod epoch;
mod handshake;
mod incoming;
mod outgoing;
mod session;

use std::net::Ipv4Addr;
use std::time::Duration;

use self::epoch::Epoch;
use self::handshake::Handshakes;
pub(super) use self::incoming::{Admitted, Tagged};
use self::outgoing::LongForm;
use self::session::Session;
use super::Context;
use crate::routing::NeighborId;
use crate::support::{Instant, TimedMap, earliest};
use crate::wire::keyed::PublicKey;

const MAX_SESSIONS: usize = 1024;
/// How long two nodes that fall silent still know each other.
const SESSION_KEPT: Duration = Duration::from_secs(24 * 3600);
/// The news of a revocation or conviction spreads first, so that no handshakes get in its way.
const REPLACE_AFTER: Duration = Duration::from_millis(500);

#[derive(Default)]
pub struct NeighborAuth {
    /// Made at the first call, which brings the randomness.
    epoch: Option<Epoch>,
    replace_at: Option<Instant>,
    /// Since when it has remembered which messages it has seen.
    opened: Instant,
    sessions: TimedMap<NeighborId, Session, MAX_SESSIONS>,
    handshakes: Handshakes,
    long_form: LongForm,
}

impl NeighborAuth {
    pub fn new(now: Instant) -> Self {
        Self { opened: now, ..Self::default() }
    }

    fn epoch(&mut self, context: &mut Context) -> &mut Epoch {
        self.epoch.take_if(|epoch| epoch.is_spent(context.now));
        self.epoch.get_or_insert_with(|| Epoch::new(context))
    }

    /// The neighbor's sessions, of which it has one for each interface that hears it.
    fn sessions_with(
        &self,
        context: &Context,
        neighbor: NeighborId,
    ) -> impl Iterator<Item = &Session> {
        let interfaces = context.router.local().interfaces.iter();
        interfaces.filter_map(move |link| {
            self.sessions.get(&NeighborId { interface: link.id, ..neighbor })
        })
    }

    /// A new epoch makes the neighbors shake hands again, and so learn a new address or MAC.
    pub fn attach(&mut self, context: &Context) {
        self.epoch.take_if(|epoch| !epoch.presents(context.router.local()));
    }

    /// Plans the end of the epoch if a node that has been shut out knows its tag key.
    pub fn review_tag_key(&mut self, context: &Context) {
        if self.epoch.as_ref().is_some_and(|epoch| epoch.is_exposed(context)) {
            self.replace_at.get_or_insert(context.now + REPLACE_AFTER);
        }
    }

    /// Returns whether it was due.
    pub fn replace_tag_key_if_due(&mut self, now: Instant) -> bool {
        self.replace_at.take_if(|due| *due <= now).map(|_| self.epoch = None).is_some()
    }

    pub fn deadline(&self) -> Option<Instant> {
        earliest([self.handshakes.deadline(), self.replace_at])
    }
}

/// Whether the key is revoked or convicted. A blacklisted address may have passed to a new key.
fn is_shut_out(context: &Context, address: Ipv4Addr, key: &PublicKey) -> bool {
    context.keyring.is_revoked(key)
        || context.router.is_blacklisted(address)
            && context.ledger.blacklisted_key(address).is_none_or(|convicted| convicted == *key)
}

fn microseconds(span: Duration) -> u64 {
    span.as_micros().try_into().unwrap_or(u64::MAX)
}
