//! `signatures`: a route is good only with its destination's signature over the sequence number.
//!
//! In keyed mode this machine always signs, and always checks accusations. Switching the defense
//! off only makes it let unsigned routes pass, marked so that nobody holds them against us.

mod originators;
mod store;

use std::net::Ipv4Addr;
use std::time::Duration;

use ipnet::Ipv4Net;

use self::originators::{Account, Originators};
use self::store::{Store, Stored};
use super::{Context, Output};
use crate::routing::{Command, Outgoing, Received};
use crate::support::{Discard, Outcome, TimedMap};
use crate::trust::keys::{self, Keyring, LONGEST_RELAYED_REPLY, SignedRoute};
use crate::wire::codec::{Blob, Field};
use crate::wire::extension::{AvoidList, MaliciousNodeList};
use crate::wire::keyed::{LastSigned, Proof, RouteSignature, Unverified};
use crate::wire::{Body, Extensions, Message, Reply, Request, SequenceNumber};

const NO_REQUEST: [u8; 16] = [0; 16];
const MAX_LAGGING: usize = 256;
/// A destination makes up a smaller lag by itself, one number with each request.
const LEAST_LAG: i32 = 3;
const LAG_KEPT: Duration = Duration::from_secs(10);

#[derive(Default)]
pub(super) struct Signatures {
    store: Store,
    originators: Originators,
    /// The destinations that have lately signed a number well below their newest.
    lagging: TimedMap<Ipv4Net, (), MAX_LAGGING>,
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
        context.keyring.check_route(route, &signature)?;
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
        self.note_lag(context, route);
        self.store.insert(context, route, signature);
        Ok(())
    }

    /// Which limit a signed request counts against. Further copies of one count against none.
    fn account_for(&self, message: &Message) -> Option<Account> {
        let Body::Request(request) = &message.body else { return None };
        let (route, signature) = (reverse_route(request), message.extensions.get()?);
        let newest = self.store.newest(route.network);
        let is_new = newest.is_none_or(|newest| route.sequence.is_newer_than(newest.sequence));
        (self.store.get(route) != Some(&signature))
            .then_some(Account { originator: request.originator, is_new })
    }

    pub fn check_originators_limit(&self, context: &Context, message: &Message) -> Outcome {
        self.account_for(message).map_or(Ok(()), |account| self.originators.check(context, account))
    }

    /// Without an entry, the router would take any number. So for a signature that has been
    /// superseded, or a request that has come before, it is given back the entry that it had.
    fn recall_number(&self, context: &mut Context, route: SignedRoute, received: &Received) {
        let Some(newest) = self.store.newest(route.network) else { return };
        let is_spent = matches!(received.message.body, Body::Request(_))
            && context.now - newest.first_seen > context.router.parameters().path_discovery_time();
        let least = newest.sequence.plus(is_spent.into());
        if !route.sequence.is_at_least(least)
            && route.network != received.sender.address.into()
            && context.router.entry(route.network).is_none()
        {
            context.command(Command::Recall(route.network, least));
        }
    }

    fn screen_request(
        &mut self,
        context: &mut Context,
        mut request: Request,
        received: &mut Received,
    ) -> Outcome {
        let (route, account) = (reverse_route(&request), self.account_for(&received.message));
        let extensions = &received.message.extensions;
        let outcome = match extensions.get::<RouteSignature>() {
            None => Err(Discard::Unsigned),
            Some(signature) if signature.request_digest != request_digest(&request, extensions) => {
                Err(Discard::BadSignature)
            }
            Some(signature) => self.check_route(context, route, signature),
        };
        match outcome {
            Ok(()) => {
                account.into_iter().for_each(|account| self.originators.charge(context, account));
                self.recall_number(context, route, received);
            }
            Err(flaw) if keys::is_forgery(flaw) && is_vouched_for(context, received) => {
                context.outputs.push(Output::Mismatch(received.sender.address, "a signed request"));
            }
            Err(_) => {}
        }
        let extensions = &mut received.message.extensions;
        if let Err(flaw) = outcome {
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
            self.recall_number(context, route, received);
            return Ok(());
        };
        let is_forgery =
            is_for_another && keys::is_forgery(flaw) && is_vouched_for(context, received);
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

    /// Notes a signer that may have lost its state, or has caught up again.
    fn note_lag(&mut self, context: &Context, route: SignedRoute) {
        let newest = self.store.newest(route.network).map(|newest| newest.sequence);
        match newest.map_or(0, |newest| newest.ahead_of(route.sequence)) {
            ..0 => _ = self.lagging.remove(&route.network),
            // A gateway signs any number that it is asked for.
            LEAST_LAG.. if route.network.prefix_len() > 0 => {
                self.lagging.insert(route.network, (), context.now + LAG_KEPT);
            }
            _ => {}
        }
    }

    /// It is long and seldom needed, so it is sent only for a destination that seems to need it.
    fn add_last_signed(&self, context: &Context, request: &Request, outgoing: &mut Outgoing) {
        let extensions = &mut outgoing.message.extensions;
        if let Some((network, _)) = context.router.entry_for(request.destination)
            && self.lagging.is_live(context.now, &network)
            && let Some(Stored { sequence, signature, .. }) = self.store.newest(network)
            && extensions
                .get::<LastSigned>()
                .is_none_or(|last| sequence.is_newer_than(last.sequence))
        {
            extensions.set(&LastSigned {
                prefix_size: network.prefix_len(),
                sequence: *sequence,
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
            if signed.is_none_or(|signed| !signed.sequence.next().is_at_least(unreachable.sequence))
            {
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
        received.message.extensions.remove_hop_by_hop();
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
        let signature = keyring.sign_route(reverse_route(request), implied_digest(message))?;
        message.extensions.set(&signature);
    }
    Ok(())
}

fn is_strict(context: &Context) -> bool {
    context.settings.requires_signatures && !context.keyring.accepts_open()
}

/// Whether the sender has put its name to the message's signature being good.
fn is_vouched_for(context: &Context, received: &Received) -> bool {
    let key = context.keyring.neighbor_key(received.sender.address);
    !received.message.extensions.has::<Unverified>()
        && key.is_some_and(|key| context.is_signed_by(&key, received))
}

fn reverse_route(request: &Request) -> SignedRoute {
    SignedRoute { network: request.originator.into(), sequence: request.originator_sequence }
}

/// The digest in a route signature that was made for this very message.
pub(super) fn implied_digest(message: &Message) -> [u8; 16] {
    match &message.body {
        Body::Request(request) => request_digest(request, &message.extensions),
        _ => NO_REQUEST,
    }
}

/// A hash of the parts of a request that no relay may change.
fn request_digest(request: &Request, extensions: &Extensions) -> [u8; 16] {
    let mut fixed = Request { hop_count: 0, ..*request };
    fixed.set_asked(None);
    let avoided = extensions.get::<AvoidList>().map(|list| list.avoided).unwrap_or_default();
    let accused = extensions.get::<MaliciousNodeList>().map(|list| list.nodes).unwrap_or_default();
    keys::digest(&(fixed, avoided, accused).to_bytes())
}
