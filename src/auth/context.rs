//! What keyed mode can see and do.

use std::net::Ipv4Addr;

use rand::rngs::StdRng;

use super::Settings;
use crate::routing::{Command, Outgoing, Received, Router};
use crate::support::{Discard, Instant};
use crate::trust::keys::{self, Keyring};
use crate::trust::{Finding, Ledger};
use crate::wire::keyed::{AuthTrailer, PseudoHeader, PublicKey};

pub(crate) struct Context<'a> {
    pub now: Instant,
    pub settings: Settings,
    pub router: &'a Router,
    pub ledger: &'a Ledger,
    pub keyring: &'a Keyring,
    pub random: &'a mut StdRng,
    pub outputs: Vec<Output>,
}

pub(crate) enum Output {
    /// A message that waited for a handshake or a certificate. Authenticate it again.
    Retry(Received),
    /// Send this as any other message.
    Send(Outgoing),
    /// Put this on the wire as it is.
    Transmit(Outgoing),
    Command(Command),
    Report(Finding),
    Discarded(Discard),
    /// This key holds this address.
    Identify(Ipv4Addr, PublicKey),
    /// The neighbor has passed on this kind of message with a signature that does not fit it.
    Mismatch(Ipv4Addr, &'static str),
    /// The revocations have changed.
    Save,
}

impl Context<'_> {
    /// What the trailer of a message that arrived covers beside the message.
    pub(super) fn pseudo_header(&self, received: &Received) -> PseudoHeader {
        let recipient =
            if received.broadcast { Ipv4Addr::BROADCAST } else { self.router.address() };
        PseudoHeader { sender: received.sender.address, recipient, ttl: received.ttl }
    }

    /// Whether the message has an [`AuthTrailer`] with a good signature by this key.
    pub(super) fn is_signed_by(&self, key: &PublicKey, received: &Received) -> bool {
        let (header, mut message) = (self.pseudo_header(received), received.message.clone());
        message.extensions.take().is_some_and(
            |AuthTrailer { epoch, timestamp, signature, .. }| {
                let bytes = keys::authenticated_bytes(&header, epoch, timestamp, &message);
                self.keyring.is_signed_by(key, keys::AUTH_TRAILER, &bytes, &signature)
            },
        )
    }

    pub(super) fn command(&mut self, command: Command) {
        self.outputs.push(Output::Command(command));
    }

    pub(super) fn discard<T>(&mut self, reason: Discard) -> Option<T> {
        self.outputs.push(Output::Discarded(reason));
        None
    }
}
