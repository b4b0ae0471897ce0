//! `signatures`: a route is good only with its destination's signature over the sequence number.
//!
//! In keyed mode this machine always signs, and always checks accusations. Switching the defense
//! off only makes it let unsigned routes pass, marked so that nobody holds them against us.

mod store;

use std::net::Ipv4Addr;

use ipnet::Ipv4Net;

use self::store::Store;
use super::{Context, Output};
use crate::routing::{Command, Outgoing, Received};
use crate::support::{Discard, Outcome};
use crate::trust::keys::{self, Keyring, LONGEST_RELAYED_REPLY, SignedRoute};
use crate::wire::codec::{Blob, Field};
use crate::wire::extension::{AvoidList, MaliciousNodeList};
use crate::wire::keyed::{AuthTrailer, LastSigned, Proof, RouteSignature, Unverified};
use crate::wire::{Body, Extensions, Message, Reply, Request, SequenceNumber};

const NO_REQUEST: [u8; 16] = [0; 16];

#[derive(Default)]
pub(super) struct Signatures {
    store: Store,
    /// The forgery that the last check found.
    proof: Option<Proof>,
}

impl Signatures {
    pub fn take_proof(&mut self) -> Option<Proof> {
        self.proof.take()
    }

    fn check_route(
        &mut self,
        context: &mut Context,
        route: SignedRoute,
        signature: RouteSignature,
    ) -> Outcome {
        if self.store.get(route) != Some(&signature)
            || context.keyring.is_revoked(&signature.credential.certificate.body.key)
        {
            context.keyring.check_route(route, &signature)?;
        }
        // Far from the node, this is the only sign that a revoked key's address has a new one.
        let body = &signature.credential.certificate.body;
        if let Some(address) = context.keyring.address_of(body)
            && context
                .ledger
                .blacklisted_key(address)
                .is_some_and(|key| context.keyring.is_revoked(&key))
        {
            context.outputs.push(Output::Identify(address, body.key));
        }
        self.store.insert(context, route, signature);
        Ok(())
    }

    fn screen_request(
        &mut self,
        context: &mut Context,
        mut request: Request,
        received: &mut Received,
    ) -> Outcome {
        let extensions = &mut received.message.extensions;
        let route = SignedRoute {
            network: request.originator.into(),
            sequence: request.originator_sequence,
        };
        let outcome = match extensions.get::<RouteSignature>() {
            None => Err(Discard::Unsigned),
            Some(signature) if signature.request_digest != request_digest(&request, extensions) => {
                Err(Discard::BadSignature)
            }
            Some(signature) => self.check_route(context, route, signature),
        };
        if let Err(flaw) = outcome {
            if is_vouched_for(extensions) && keys::is_forgery(flaw) {
                context.outputs.push(Output::Mismatch(received.sender.address, "a signed request"));
            }
            if is_strict(context) {
                return Err(flaw);
            }
            extensions.remove::<RouteSignature>();
            extensions.set(&Unverified { reserved: 0 });
            if !context.keyring.accepts_open() {
                extensions.remove::<MaliciousNodeList>();
            }
        }
        if is_strict(context) {
            self.limit_asked_number(context, &mut request, extensions.get());
            received.message.body = Body::Request(request);
        }
        Ok(())
    }

    /// A destination adopts the number that it is asked for, and that number is not signed. So it
    /// counts for at most one more than the highest that we have signed. After a loss of state we
    /// know of that one only from our own old signature.
    fn limit_asked_number(
        &self,
        context: &Context,
        request: &mut Request,
        last: Option<LastSigned>,
    ) {
        let mut most = context.router.own_sequence().next();
        let Some(asked) = request.asked().filter(|asked| !most.is_at_least(*asked)) else { return };
        if !context.router.local().answers_for(request.destination) {
            return;
        }
        if let Some(LastSigned { prefix_size, sequence, signature }) = last
            && let Ok(network) = Ipv4Net::new(request.destination, prefix_size)
            // A gateway signs any number that it is asked for.
            && (prefix_size == 32 || context.router.local().advertised.contains(&network.trunc()))
            && sequence.is_at_least(most)
            && context.keyring
                .check_route(SignedRoute { network: network.trunc(), sequence }, &signature)
                .is_ok()
        {
            most = sequence.next();
        }
        request.set_asked(Some(if most.is_at_least(asked) { asked } else { most }));
    }

    fn screen_reply(
        &mut self,
        context: &mut Context,
        reply: &Reply,
        received: &mut Received,
    ) -> Outcome {
        let (sender, message) = (received.sender.address, &received.message);
        let is_for_another = received.reply_for_another().is_some();
        let bytes = message.to_bytes();
        Discard::TooLong.when(is_for_another && bytes.len() > LONGEST_RELAYED_REPLY)?;
        let route = SignedRoute { network: reply.network(), sequence: reply.destination_sequence };
        let signature = message.extensions.get().ok_or(Discard::Unsigned);
        let Err(flaw) = signature.and_then(|signature| self.check_route(context, route, signature))
        else {
            return Ok(());
        };
        let is_forgery =
            is_for_another && is_vouched_for(&message.extensions) && keys::is_forgery(flaw);
        if is_forgery {
            context.outputs.push(Output::Mismatch(sender, "a signed reply"));
        }
        if is_forgery
            && context.settings.requires_signatures
            && let Some(certificate) = context.keyring.neighbor_certificate(sender)
        {
            let pseudo_header = context.pseudo_header(received);
            self.proof = Some(Proof { certificate, pseudo_header, message: Blob(bytes) });
        }
        received.message.extensions.remove::<RouteSignature>();
        if is_strict(context) || is_forgery && context.settings.requires_signatures {
            Err(flaw)
        } else {
            Ok(())
        }
    }

    fn add_last_signed(&self, context: &Context, request: &Request, outgoing: &mut Outgoing) {
        let extensions = &mut outgoing.message.extensions;
        // It is long and seldom needed, so it waits until a search covers the whole mesh.
        let is_wide = outgoing.ttl.saturating_add(request.hop_count)
            >= context.router.parameters().net_diameter;
        if let Some((network, _)) =
            context.router.entry_for(request.destination).filter(|_| is_wide)
            && let Some((sequence, signature)) = self.store.newest(network)
            && extensions
                .get::<LastSigned>()
                .is_none_or(|last| sequence.is_newer_than(last.sequence))
        {
            extensions.set(&LastSigned {
                prefix_size: network.prefix_len(),
                sequence,
                signature: signature.clone(),
            });
        }
    }

    /// The signature always comes from our own store, never from the message that we relay.
    fn sign_reply(
        &mut self,
        context: &mut Context,
        reply: &Reply,
        extensions: &mut Extensions,
    ) -> Outcome {
        let route = SignedRoute { network: reply.network(), sequence: reply.destination_sequence };
        if reply.hop_count == 0
            && self
                .store
                .get(route)
                .is_none_or(|old| old.credential.certificate != *context.keyring.certificate())
            && let Ok(signature) = context.keyring.sign_route(route, NO_REQUEST)
        {
            self.store.insert(context, route, signature);
        }
        extensions.remove::<RouteSignature>();
        extensions.remove::<Unverified>();
        match self.store.get(route) {
            Some(signature) => extensions.set(signature),
            None if !is_strict(context) => extensions.set(&Unverified { reserved: 0 }),
            None => {
                // The route is from before we were strict. A new one will come with a signature.
                context.command(Command::Detour(reply.destination));
                return Err(Discard::Unsigned);
            }
        }
        Ok(())
    }

    /// A RERR's numbers are not signed either. One that goes too far is as good as none.
    fn limit_error_numbers(&self, context: &Context, message: &mut Message) {
        let Body::Error(error) = &mut message.body else { return };
        for unreachable in &mut error.unreachable {
            let network =
                context.router.entry_for(unreachable.destination).map(|(network, _)| network);
            let signed = network.and_then(|network| self.store.newest(network));
            if signed.is_none_or(|(signed, _)| !signed.next().is_at_least(unreachable.sequence)) {
                unreachable.sequence = SequenceNumber(0);
            }
        }
    }

    pub fn check(&mut self, context: &mut Context, received: &mut Received) -> Outcome {
        let outcome = match received.message.body {
            Body::Request(request) => self.screen_request(context, request, received),
            Body::Reply(reply) => self.screen_reply(context, &reply, received),
            Body::Private(_) => context.keyring.check_accusation(&received.message),
            Body::Error(_) | Body::Acknowledgment => Ok(()),
        };
        if is_strict(context) {
            self.limit_error_numbers(context, &mut received.message);
        }
        received.message.extensions.remove::<AuthTrailer>();
        outcome
    }

    pub fn sign(&mut self, context: &mut Context, outgoing: &mut Outgoing) -> Outcome {
        match outgoing.message.body {
            Body::Request(request) => {
                self.add_last_signed(context, &request, outgoing);
            }
            Body::Reply(reply) => {
                return self.sign_reply(context, &reply, &mut outgoing.message.extensions);
            }
            _ => {}
        }
        sign_own(context.keyring, context.router.address(), &mut outgoing.message)
    }
}

/// Signs a request or an accusation if the node at `address` is its author.
pub fn sign_own(keyring: &Keyring, address: Ipv4Addr, message: &mut Message) -> Outcome {
    keyring.sign_accusation(message);
    if let Body::Request(request) = &message.body
        && request.originator == address
    {
        let route = SignedRoute { network: address.into(), sequence: request.originator_sequence };
        let signature = keyring.sign_route(route, request_digest(request, &message.extensions))?;
        message.extensions.set(&signature);
    }
    Ok(())
}

fn is_strict(context: &Context) -> bool {
    context.settings.requires_signatures && !context.keyring.accepts_open()
}

/// Whether the sender has put its name to the message's signature being good. `neighbor` removes
/// every trailer that it has not checked.
fn is_vouched_for(extensions: &Extensions) -> bool {
    extensions.has::<AuthTrailer>() && !extensions.has::<Unverified>()
}

/// A hash of the parts of a request that no relay may change.
fn request_digest(request: &Request, extensions: &Extensions) -> [u8; 16] {
    let mut fixed = Request { hop_count: 0, ..*request };
    fixed.set_asked(None);
    let avoided = extensions.get::<AvoidList>().map(|list| list.avoided).unwrap_or_default();
    let accused = extensions.get::<MaliciousNodeList>().map(|list| list.nodes).unwrap_or_default();
    keys::digest(&(fixed, avoided, accused).to_bytes())
}
