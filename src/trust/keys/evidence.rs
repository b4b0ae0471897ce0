//! Signed routes, and what makes a forged one a proof against its sender.

use ipnet::Ipv4Net;

use super::{Keyring, Purpose};
use crate::support::{Discard, Outcome};
use crate::wire::codec::Field;
use crate::wire::extension::Subnet;
use crate::wire::keyed::{AuthTrailer, Proof, PseudoHeader, RouteSignature, Signature, Unverified};
use crate::wire::{Body, Message, SequenceNumber};

pub const AUTH_TRAILER: Purpose = "seal";
pub const SHORT_TRAILER: Purpose = "short seal";
pub const NEIGHBOR_TAG: Purpose = "neighbor tag";
const ROUTE: Purpose = "route";

/// A longer reply would not fit into a proof, so nobody takes one.
pub const LONGEST_RELAYED_REPLY: usize = 500;

/// What a destination signs. Hop count and lifetime change on the way, and are not part of it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SignedRoute {
    pub network: Ipv4Net,
    pub sequence: SequenceNumber,
}

impl SignedRoute {
    fn statement(self, request_digest: [u8; 16]) -> (Subnet, SequenceNumber, [u8; 16]) {
        (self.network.into(), self.sequence, request_digest)
    }
}

/// What the tag and the signature of an [`AuthTrailer`] cover. `message` is without it.
pub fn authenticated_bytes(
    pseudo_header: &PseudoHeader,
    epoch: u64,
    timestamp: u64,
    message: &Message,
) -> Vec<u8> {
    [(pseudo_header.clone(), epoch, timestamp).to_bytes(), message.to_bytes()].concat()
}

/// What the tag of a `ShortTrailer` covers.
pub fn with_signature(authenticated_bytes: Vec<u8>, signature: Option<Signature>) -> Vec<u8> {
    [signature.to_bytes(), authenticated_bytes].concat()
}

/// Whether every node must come to this result, whatever authorities it trusts and whatever it
/// has heard of revocations and leases. Only then can it be held against a relay.
pub fn is_forgery(flaw: Discard) -> bool {
    matches!(flaw, Discard::Unsigned | Discard::BadSignature | Discard::WrongSigner)
}

impl Keyring {
    /// Fails if our certificate is not good for the network.
    pub fn sign_route(
        &self,
        route: SignedRoute,
        request_digest: [u8; 16],
    ) -> Result<RouteSignature, Discard> {
        self.check_authority_over(&self.certificate().body, route.network)?;
        Ok(RouteSignature {
            request_digest,
            credential: self.sign(ROUTE, &route.statement(request_digest)),
        })
    }

    pub fn check_route(&self, route: SignedRoute, signature: &RouteSignature) -> Outcome {
        self.verify(ROUTE, &route.statement(signature.request_digest), &signature.credential)?;
        self.check_authority_over(&signature.credential.certificate.body, route.network)
    }

    /// If the proof holds, returns its trailer and what the forger claimed.
    ///
    /// An honest node relays a reply only with a signature that it has checked itself,
    /// or with the mark [`Unverified`]. So no input can make it produce one of these.
    pub fn check_proof(&self, proof: &Proof) -> Result<(AuthTrailer, SignedRoute), Discard> {
        let forger = self.check_certificate(&proof.certificate)?;
        let mut message = Message::from_bytes(&proof.message.0)?;
        let trailer = message.extensions.take::<AuthTrailer>().ok_or(Discard::BadProof)?;
        let Body::Reply(reply) = &message.body else { return Err(Discard::BadProof) };
        let route = SignedRoute { network: reply.network(), sequence: reply.destination_sequence };
        let sender = proof.pseudo_header.sender;
        let bytes =
            authenticated_bytes(&proof.pseudo_header, trailer.epoch, trailer.timestamp, &message);
        if forger.address != Some(sender)
            || route.network == sender.into()
            || message.extensions.has::<Unverified>()
            || !self.is_signed_by(&forger.key, AUTH_TRAILER, &bytes, &trailer.signature)
        {
            return Err(Discard::BadProof);
        }
        let signature = message.extensions.get().ok_or(Discard::Unsigned);
        match signature.and_then(|signature| self.check_route(route, &signature)) {
            Err(flaw) if is_forgery(flaw) => Ok((trailer, route)),
            _ => Err(Discard::BadProof),
        }
    }
}
