//! Keyed mode: who sent a message, and whether the routes in it are signed. Start at [`Auth`].

mod claims;
mod context;
pub(crate) mod end_to_end;
mod neighbor;
mod revocation_sync;
mod signatures;
mod verified;

use std::net::Ipv4Addr;
use std::time::Duration;

pub(crate) use self::context::{Context, Output};
use self::neighbor::NeighborAuth;
use self::revocation_sync::RevocationSync;
use self::signatures::Signatures;
pub use self::signatures::sign_own;
pub use self::verified::Verified;
use crate::routing::{Outgoing, Received};
use crate::support::{Instant, earliest};
use crate::wire::keyed::Revocation;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Settings {
    /// Whether a route without its destination's signature is refused.
    pub requires_signatures: bool,
    /// A node with no defense on passes proofs along, but does not act on them.
    pub acts_on_proofs: bool,
    pub proof_lifetime: Duration,
}

/// A message that arrives is [authenticated](Self::authenticate) as its neighbor's and then
/// [verified](Self::verify). One that leaves is [signed](Self::sign) and then gets its
/// [trailer](Self::add_trailer). The lab's attackers step in between the two halves.
pub(crate) struct Auth {
    neighbors: NeighborAuth,
    signatures: Signatures,
    sync: RevocationSync,
}

impl Auth {
    pub fn new(now: Instant) -> Self {
        Self {
            neighbors: NeighborAuth::new(now),
            signatures: Signatures::default(),
            sync: RevocationSync::default(),
        }
    }

    /// New keys call for new handshakes.
    pub fn forget_sessions(&mut self, now: Instant) {
        self.neighbors = NeighborAuth::new(now);
    }

    /// `None` if the message is dropped, or waits for a handshake.
    pub fn authenticate(&mut self, context: &mut Context, received: Received) -> Option<Received> {
        self.neighbors.receive(context, received)
    }

    /// `None` if the message is dropped, or was for the revocation sync.
    pub fn verify(&mut self, context: &mut Context, mut received: Received) -> Option<Verified> {
        let outcome = self.signatures.check(context, &mut received);
        if let Some(proof) = self.signatures.take_proof() {
            self.sync.handle_proof(context, proof, true).ok();
        }
        claims::keep_certified(context.keyring, &mut received);
        match outcome {
            Ok(()) => self.sync.receive(context, received).map(Verified::keyed),
            Err(reason) => context.discard(reason),
        }
    }

    pub fn sign(&mut self, context: &mut Context, mut outgoing: Outgoing) -> Option<Outgoing> {
        self.sync.add_digest(&mut outgoing.message);
        match self.signatures.sign(context, &mut outgoing) {
            Ok(()) => Some(outgoing),
            Err(reason) => context.discard(reason),
        }
    }

    pub fn add_trailer(&mut self, context: &mut Context, outgoing: Outgoing) {
        self.neighbors.send(context, outgoing);
    }

    /// The node has started, or its addresses, interfaces or keys have changed.
    pub fn attach(&mut self, context: &mut Context) {
        self.neighbors.attach(context);
        self.sync.solicit(context);
    }

    /// The operator has handed this in. One that is known already changes nothing.
    pub fn revoke(&mut self, context: &mut Context, revocation: &Revocation) {
        self.sync.handle_revocation(context, revocation).ok();
    }

    /// The node's blacklist entry has ended.
    pub fn release(&mut self, context: &Context, node: Ipv4Addr) {
        self.sync.forget_proofs_against(context, node);
    }

    pub fn tick(&mut self, context: &mut Context) {
        self.neighbors.run_handshakes(context);
        self.sync.tick(context);
    }

    pub fn deadline(&self) -> Option<Instant> {
        earliest([self.neighbors.deadline(), self.sync.deadline()])
    }
}

/// Open mode has nothing to check a message against.
pub(crate) fn verify_open(received: Received) -> Verified {
    Verified::open(received)
}
