//! Keyed mode: who sent a message, and whether the routes in it are signed. Start at [`Auth`].

mod certificates;
mod claims;
mod context;
pub mod end_to_end;
mod neighbor;
mod revocation_sync;
mod shedding;
mod signatures;
mod verified;

use std::net::Ipv4Addr;
use std::time::Duration;

use self::certificates::Certificates;
pub(crate) use self::context::{Context, Output};
use self::neighbor::{Admitted, NeighborAuth, Tagged};
use self::revocation_sync::RevocationSync;
use self::shedding::Shedding;
use self::signatures::Signatures;
pub use self::signatures::sign_own;
pub use self::verified::Verified;
use crate::routing::{Command, NeighborId, Outgoing, Received};
use crate::support::{Discard, Instant, Outcome, earliest};
use crate::trust::keys;
use crate::wire::keyed::{Revocation, RouteSignature};
use crate::wire::{Body, MAX_MESSAGE_LENGTH};

/// By how much the long trailer exceeds an unsigned short one.
const LONG_FORM_ADDS: usize = 75;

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
    certificates: Certificates,
    shedding: Shedding,
    signatures: Signatures,
    sync: RevocationSync,
}

impl Auth {
    pub fn new(now: Instant) -> Self {
        Self {
            neighbors: NeighborAuth::new(now),
            certificates: Certificates::default(),
            shedding: Shedding::default(),
            signatures: Signatures::default(),
            sync: RevocationSync::default(),
        }
    }

    /// New keys call for new handshakes.
    pub fn forget_sessions(&mut self, now: Instant) {
        self.neighbors = NeighborAuth::new(now);
    }

    /// How long input has been waiting to be read.
    pub fn set_backlog(&mut self, backlog: Duration) {
        self.shedding.backlog = backlog;
    }

    /// `None` if the message is dropped, waits, or only served authentication.
    pub fn authenticate(&mut self, context: &mut Context, received: Received) -> Option<Received> {
        match self.neighbors.receive(context, received)? {
            Admitted::Open(mut received) => {
                certificates::expand(context.keyring, &mut received.message).ok();
                received.message.extensions.remove_hop_by_hop();
                Some(received)
            }
            Admitted::Tagged(received, tagged) => {
                self.admit(context, received, &tagged).unwrap_or_else(|flaw| context.discard(flaw))
            }
        }
    }

    /// Every reason to drop a message that costs no signature check comes before the first that does.
    fn admit(
        &mut self,
        context: &mut Context,
        arrived: Received,
        tagged: &Tagged,
    ) -> Outcome<Option<Received>> {
        let mut received = arrived.clone();
        let lacked = match tagged.is_short {
            true => certificates::expand(context.keyring, &mut received.message).err(),
            false => None,
        };
        if context.router.has_seen(context.now, &received) {
            // The router derives its neighbors' jitter from the length that they have seen.
            received.message.extensions.remove_hop_by_hop();
            context.command(Command::NoteDuplicate(received));
            return Err(Discard::Duplicate);
        }
        self.shedding.admit(context, &received)?;
        if let Some(id) = lacked {
            Discard::Replayed.when(self.certificates.is_waiting(&arrived))?;
            self.neighbors.allow_certificate_request(context, arrived.sender)?;
            self.certificates.wait_for(context, id, arrived);
            return Ok(None);
        }
        // A request that could not be passed on in the long form would silence its true copies.
        let length =
            received.message.wire_length() + if tagged.is_short { LONG_FORM_ADDS } else { 0 };
        Discard::TooLong.when(is_request(&received) && length > MAX_MESSAGE_LENGTH)?;
        self.signatures.check_originators_limit(context, &received.message)?;
        self.neighbors.accept(context, &mut received, tagged)?;
        Ok(self.certificates.receive(context, received))
    }

    /// `None` if the message is dropped, or was for the revocation sync.
    pub fn verify(&mut self, context: &mut Context, mut received: Received) -> Option<Verified> {
        let (checks, revocations) =
            (context.keyring.signature_checks(), context.keyring.revocation_count());
        let outcome = self.signatures.check(context, &mut received);
        let is_wasted = context.keyring.signature_checks() > checks
            && (outcome.is_err() || !received.message.extensions.has::<RouteSignature>());
        if is_request(&received) && (is_wasted || outcome.is_err_and(keys::is_forgery)) {
            self.neighbors.note_bad_request(context, received.sender);
        }
        if let Some(proof) = self.signatures.take_proof() {
            self.sync.handle_proof(context, proof, true).ok();
        }
        claims::keep_certified(context.keyring, &mut received);
        let passed = match outcome {
            Ok(()) => self.sync.receive(context, received),
            Err(reason) => context.discard(reason),
        };
        if context.keyring.revocation_count() > revocations {
            self.shut_out(context);
        }
        passed.map(Verified::keyed)
    }

    /// A node has been revoked or convicted. If it knows our tag key, the neighbors get a new one.
    pub fn shut_out(&mut self, context: &Context) {
        self.neighbors.review_tag_key(context);
    }

    /// The neighbor may have moved to another radio, whose MAC a handshake will tell.
    pub fn renew_session(&mut self, context: &mut Context, neighbor: NeighborId) {
        self.neighbors.begin_handshake(context, neighbor);
    }

    pub fn sign(&mut self, context: &mut Context, mut outgoing: Outgoing) -> Option<Outgoing> {
        self.sync.add_digest(&mut outgoing.message);
        match self.signatures.sign(context, &mut outgoing) {
            Ok(()) => Some(outgoing),
            Err(reason) => context.discard(reason),
        }
    }

    pub fn add_trailer(&mut self, context: &mut Context, outgoing: Outgoing) {
        self.neighbors.send(context, &mut self.certificates, outgoing);
    }

    /// The node has started, or its addresses, interfaces or keys have changed.
    pub fn attach(&mut self, context: &mut Context) {
        self.neighbors.attach(context);
        self.sync.solicit(context);
    }

    /// The operator has handed this in. One that is known already changes nothing.
    pub fn revoke(&mut self, context: &mut Context, revocation: &Revocation) {
        self.sync.handle_revocation(context, revocation, true).ok();
        self.shut_out(context);
    }

    /// The node's blacklist entry has ended.
    pub fn release(&mut self, context: &Context, node: Ipv4Addr) {
        self.sync.forget_proofs_against(context, node);
    }

    pub fn tick(&mut self, context: &mut Context) {
        if self.neighbors.replace_tag_key_if_due(context.now) {
            self.sync.announce(context);
        }
        self.neighbors.run_handshakes(context);
        self.certificates.tick(context);
        self.sync.tick(context);
    }

    pub fn deadline(&self) -> Option<Instant> {
        earliest([self.neighbors.deadline(), self.certificates.deadline(), self.sync.deadline()])
    }
}

fn is_request(received: &Received) -> bool {
    matches!(received.message.body, Body::Request(_))
}

/// Open mode has nothing to check a message against.
pub(crate) fn verify_open(received: Received) -> Verified {
    Verified::open(received)
}
