//! The only kind of message that a defense gets to see.

use std::ops::Deref;

use crate::routing::Received;
use crate::wire::keyed::{RouteSignature, SyncDigest};

/// A message that has passed every check that the node's mode has. Only this folder can make one,
/// and nobody can change one.
#[derive(Clone, Debug)]
pub struct Verified {
    received: Received,
    is_keyed: bool,
}

impl Verified {
    pub(super) fn keyed(received: Received) -> Self {
        Self { received, is_keyed: true }
    }

    pub(super) fn open(mut received: Received) -> Self {
        // They are a keyed neighbor's, and good for one hop only.
        received.message.extensions.remove_hop_by_hop();
        received.message.extensions.remove::<SyncDigest>();
        Self { received, is_keyed: false }
    }

    /// Whether the route's destination has signed its sequence number, so that it is not made up.
    pub fn has_signed_route(&self) -> bool {
        self.is_keyed && self.message.extensions.has::<RouteSignature>()
    }

    pub fn into_inner(self) -> Received {
        self.received
    }
}

impl Deref for Verified {
    type Target = Received;

    fn deref(&self) -> &Received {
        &self.received
    }
}
