//! How much work each source of statements may cause, so that none can use up another's share.

use std::net::Ipv4Addr;

use crate::support::{TimedMap, TokenBucket};
use crate::trust::keys::Keyring;

const MAX_SOURCES: usize = 2048;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Source {
    /// A neighbor, by a seal that has been checked.
    Sealed(Ipv4Addr),
    /// The address of a neighbor that this node has shaken hands with, which anybody can use.
    Claimed(Ipv4Addr),
    /// Every node without an address.
    Unaddressed,
    /// All other addresses together, since an outsider can make up any number.
    Stranger,
}

impl Source {
    pub fn unsealed(keyring: &Keyring, sender: Ipv4Addr) -> Self {
        match keyring.neighbor_key(sender) {
            Some(_) => Self::Claimed(sender),
            None if sender.is_unspecified() => Self::Unaddressed,
            None => Self::Stranger,
        }
    }
}

#[derive(Default)]
pub struct Budget {
    /// Inventories that its digests make this node send.
    pub inventories: TokenBucket<3, 500>,
    /// Statements that it makes this node send.
    pub repairs: TokenBucket<2048, 250>,
    /// Signature checks that bring nothing. The others are limited for each author.
    pub wasted_checks: TokenBucket<64, 20>,
}

pub type Budgets = TimedMap<Source, Budget, MAX_SOURCES>;
