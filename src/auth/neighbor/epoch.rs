//! What this node authenticates with. Its neighbors learn all of it in the handshake.

use std::collections::BTreeMap;
use std::net::Ipv4Addr;

use rand::RngExt;

use super::{MAX_SESSIONS, is_shut_out, microseconds};
use crate::auth::Context;
use crate::routing::LocalConfig;
use crate::support::Instant;
use crate::trust::keys::Secret;
use crate::wire::frame::Mac;
use crate::wire::keyed::{PublicKey, ShortTrailer};

pub(super) struct Epoch {
    pub number: u64,
    pub tag_key: Secret,
    began: Instant,
    last_stamp: u64,
    /// The address and MACs that the handshakes of this epoch have given out.
    presented: (Ipv4Addr, Vec<Mac>),
    /// Who has been given the tag key.
    holders: BTreeMap<PublicKey, Ipv4Addr>,
}

impl Epoch {
    pub fn new(context: &mut Context) -> Self {
        Self {
            number: context.random.random(),
            tag_key: Secret::new(context.random.random()),
            began: context.now,
            last_stamp: 0,
            presented: presentation(context.router.local()),
            holders: BTreeMap::new(),
        }
    }

    pub fn next_timestamp(&mut self, now: Instant) -> u64 {
        self.last_stamp = microseconds(now - self.began).max(self.last_stamp + 1);
        self.last_stamp
    }

    pub fn disclose_tag_key(&mut self, address: Ipv4Addr, key: PublicKey) -> [u8; 32] {
        self.holders.insert(key, address);
        *self.tag_key
    }

    pub fn presents(&self, local: &LocalConfig) -> bool {
        self.presented == presentation(local)
    }

    pub fn is_exposed(&self, context: &Context) -> bool {
        self.holders.iter().any(|(key, address)| is_shut_out(context, *address, key))
    }

    /// Whether it has no room for another holder or another timestamp.
    pub fn is_spent(&self, now: Instant) -> bool {
        self.holders.len() > MAX_SESSIONS
            || microseconds(now - self.began).max(self.last_stamp) >= ShortTrailer::LAST_TIMESTAMP
    }
}

fn presentation(local: &LocalConfig) -> (Ipv4Addr, Vec<Mac>) {
    (local.address, local.interfaces.iter().map(|interface| interface.mac).collect())
}
