//! Sending a certificate once, and after that only its ID. A neighbor that missed it asks.
//!
//! Only the wire has the short forms. They are expanded before anything else reads a message.

use std::net::Ipv4Addr;
use std::time::Duration;

use super::signatures::implied_digest;
use super::{Context, Output};
use crate::routing::{Outgoing, Received};
use crate::support::{Discard, Instant, TimedMap};
use crate::trust::keys::{self, Keyring};
use crate::wire::Message;
use crate::wire::keyed::{
    Certificate, CertificateId, CertificateRequest, Credential, LastSigned, RouteSignature,
    ShortLastSigned, ShortRouteSignature,
};

const MAX_SENT: usize = 4096;
const SENT_KEPT: Duration = Duration::from_secs(24 * 3600);
const MAX_WAITING: usize = 128;
const LONGEST_WAIT: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(super) struct Certificates {
    /// By recipient, which is 255.255.255.255 for a broadcast.
    sent: TimedMap<(Ipv4Addr, CertificateId), (), MAX_SENT>,
    /// Messages as they arrived, by the certificate that each lacks and in their order.
    waiting: TimedMap<(CertificateId, u64), Received, MAX_WAITING>,
    arrivals: u64,
}

impl Certificates {
    pub fn shorten(&mut self, context: &Context, recipient: Ipv4Addr, message: &mut Message) {
        let implied = implied_digest(message);
        let extensions = &mut message.extensions;
        if let Some(signature) = extensions.get()
            && let Some(short) = self.short_form(context, recipient, signature, implied)
        {
            extensions.replace::<RouteSignature>(&short);
        }
        if let Some(LastSigned { prefix_size, sequence, signature }) = extensions.get()
            && let Some(signature) = self.short_form(context, recipient, signature, [0; 16])
        {
            extensions.replace::<LastSigned>(&ShortLastSigned { prefix_size, sequence, signature });
        }
    }

    /// `None` the first time, and for a certificate that we could not supply.
    fn short_form(
        &mut self,
        context: &Context,
        recipient: Ipv4Addr,
        RouteSignature { request_digest, credential }: RouteSignature,
        implied: [u8; 16],
    ) -> Option<ShortRouteSignature> {
        let id = keys::certificate_id(&credential.certificate);
        context.keyring.certificate_with_id(&id)?;
        self.sent.expire(context.now);
        // The handshake has given every neighbor our own.
        let was_sent = credential.certificate == *context.keyring.certificate()
            || [recipient, Ipv4Addr::BROADCAST].iter().any(|to| self.sent.contains(&(*to, id)));
        self.sent.insert((recipient, id), (), context.now + SENT_KEPT);
        was_sent.then(|| ShortRouteSignature {
            certificate: id,
            signature: credential.signature,
            request_digest: Some(request_digest).filter(|digest| *digest != implied),
        })
    }

    pub fn is_waiting(&self, received: &Received) -> bool {
        self.waiting.iter().any(|(_, held)| held == received)
    }

    /// Holds the message, and asks its sender for the certificate.
    pub fn wait_for(&mut self, context: &mut Context, id: CertificateId, received: Received) {
        let sender = received.sender;
        let is_asked =
            self.waiting.iter().any(|((lacked, _), held)| (*lacked, held.sender) == (id, sender));
        if !is_asked {
            let request = Message::private(&CertificateRequest { id });
            context.outputs.push(Output::Send(Outgoing::to(sender, request)));
        }
        self.arrivals += 1;
        self.waiting.insert((id, self.arrivals), received, context.now + LONGEST_WAIT);
    }

    /// `None` if the message asks for a certificate or brings one.
    pub fn receive(&mut self, context: &mut Context, received: Received) -> Option<Received> {
        let outcome = if let Some(request) = received.message.open() {
            request.and_then(|CertificateRequest { id }| {
                let known = context.keyring.certificate_with_id(&id);
                let answer = Message::private(&known.ok_or(Discard::UnknownCertificate)?);
                context.outputs.push(Output::Send(Outgoing::to(received.sender, answer)));
                Ok(())
            })
        } else if let Some(certificate) = received.message.open::<Certificate>() {
            certificate.and_then(|certificate| {
                context.keyring.check_certificate(&certificate)?;
                let id = keys::certificate_id(&certificate);
                for key in self.waiting.keys_where(|(lacked, _), _| *lacked == id) {
                    context.outputs.extend(self.waiting.remove(&key).map(Output::Retry));
                }
                Ok(())
            })
        } else {
            return Some(received);
        };
        context.discard(outcome.err()?)
    }

    pub fn tick(&mut self, context: &mut Context) {
        while self.waiting.pop_due(context.now).is_some() {
            context.outputs.push(Output::Discarded(Discard::UnknownCertificate));
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.waiting.next_deadline()
    }
}

/// Puts the long forms in the places of the short ones. Fails with the ID of an unknown certificate.
pub(super) fn expand(keyring: &Keyring, message: &mut Message) -> Result<(), CertificateId> {
    let long_form = |short: ShortRouteSignature, implied| {
        let ShortRouteSignature { certificate: id, signature, request_digest } = short;
        keyring.certificate_with_id(&id).ok_or(id).map(|certificate| RouteSignature {
            request_digest: request_digest.unwrap_or(implied),
            credential: Credential { certificate, signature },
        })
    };
    if let Some(short) = message.extensions.get() {
        let signature = long_form(short, implied_digest(message))?;
        message.extensions.replace::<ShortRouteSignature>(&signature);
    }
    if let Some(ShortLastSigned { prefix_size, sequence, signature }) = message.extensions.get() {
        let last = LastSigned { prefix_size, sequence, signature: long_form(signature, [0; 16])? };
        message.extensions.replace::<ShortLastSigned>(&last);
    }
    Ok(())
}
