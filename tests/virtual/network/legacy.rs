//! A hand-written neighbor that speaks keyed mode as the first release did. It is no station: a test
//! hands its messages to the nodes, and finds their answers in [`Network::sent`].

use aodvd::auth::sign_own;
use aodvd::node::Input;
use aodvd::support::Instant;
use aodvd::trust::keys::{self, AUTH_TRAILER, Keyring, SHORT_TRAILER};
use aodvd::wire::codec::Field;
use aodvd::wire::keyed::{
    AuthTrailer, Credential, HandshakeMessage, PseudoHeader, RouteSignature, ShortRouteSignature,
    ShortTrailer,
};
use aodvd::wire::{Body, Message};
use chacha20poly1305::aead::{Aead, Payload};
use chacha20poly1305::{KeyInit, XChaCha20Poly1305};

use super::air::mac;
use super::{Network, RADIO, Sent, address, keys_for, ms, node_at, request};

const CHALLENGE: [u8; 16] = [7; 16];

/// What a node seals with, as its handshake tells.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Epoch {
    pub number: u64,
    pub tag_key: [u8; 32],
    began: Instant,
}

pub struct LegacyPeer {
    node: usize,
    keyring: Keyring,
    epoch: Epoch,
    last_stamp: u64,
}

/// A request with its originator's signature.
pub fn signed_request(originator: usize, destination: usize, id: u32) -> Message {
    let mut message = Message::new(Body::Request(request(originator, destination, id)));
    sign_own(&Keyring::new(keys_for(originator), &[]), address(originator), &mut message).unwrap();
    message
}

/// A reply as its recipient would put it into a proof. Other messages come out as they are.
pub fn long_form(message: &Message, epoch: Epoch) -> Message {
    let mut long = message.clone();
    let (Body::Reply(reply), Some(short)) = (&message.body, long.extensions.take::<ShortTrailer>())
    else {
        return message.clone();
    };
    if let Some(ShortRouteSignature { signature, request_digest, .. }) = long.extensions.get() {
        let certificate = keys_for(node_at(reply.destination)).identity.certificate().clone();
        long.extensions.replace::<ShortRouteSignature>(&RouteSignature {
            request_digest: request_digest.unwrap_or_default(),
            credential: Credential { certificate, signature },
        });
    }
    let (timestamp, signature) = (short.timestamp(), short.signature.unwrap_or([0; 64]));
    long.with(&AuthTrailer { epoch: epoch.number, timestamp, tag: [0; 12], signature })
}

impl Epoch {
    /// A broadcast request in the node's name, which needs only its tag key.
    pub fn forge_short(self, from: usize, now: Instant, ttl: u8, message: Message) -> Sent {
        let header = PseudoHeader { sender: address(from), recipient: [255; 4].into(), ttl };
        // Far ahead, in the hope of moving the receiver's idea of the node's clock.
        let timestamp = (now - self.began).as_micros() as u64 + (1 << 30);
        let bytes = keys::authenticated_bytes(&header, self.number, timestamp, &message);
        let tag = keys::short_tag(&self.tag_key, SHORT_TRAILER, &keys::with_signature(bytes, None));
        let message = message.with(&ShortTrailer::new(self.number, timestamp, tag, None));
        Sent { at: now, from, to: None, ttl, message }
    }
}

impl LegacyPeer {
    pub fn new(node: usize) -> Self {
        let epoch = Epoch { number: 1, tag_key: [node as u8; 32], began: Instant::ORIGIN };
        Self { node, keyring: Keyring::new(keys_for(node), &[]), epoch, last_stamp: 0 }
    }

    /// The first step of a handshake, which anybody who has heard it can repeat.
    pub fn greeting(&self, other: usize) -> HandshakeMessage {
        let certificate = self.keyring.certificate().clone();
        HandshakeMessage {
            target: address(other),
            certificate,
            challenge: CHALLENGE,
            secrets: vec![],
        }
    }

    /// A whole handshake. `None` if the other node does not finish it.
    pub fn meet(&mut self, network: &mut Network, other: usize) -> Option<Epoch> {
        let answer = self.exchange(network, other, true, &self.greeting(other))?;
        self.finish(network, other, &answer)
    }

    /// Steps 3 and 4.
    pub fn finish(
        &mut self,
        network: &mut Network,
        other: usize,
        answer: &HandshakeMessage,
    ) -> Option<Epoch> {
        let key = self.keyring.check_certificate(&answer.certificate).unwrap().key;
        let cipher = XChaCha20Poly1305::new(&self.keyring.pair_key(&key).unwrap().into());
        let header = |from, to, challenge: [u8; 16]| {
            [&address(from).octets()[..], &address(to).octets(), &[0], &challenge].concat()
        };
        let clock = (self.epoch.number, self.stamp(network.now, self.epoch), self.epoch.tag_key);
        let secrets = ((answer.challenge, 0_u8, mac(self.node).0), clock, [0; 0]).to_bytes();
        let (nonce, aad) = ([1; 24], header(self.node, other, CHALLENGE));
        let encrypted =
            cipher.encrypt(&nonce.into(), Payload { msg: &secrets, aad: &aad }).unwrap();
        let step =
            HandshakeMessage { secrets: [&nonce[..], &encrypted].concat(), ..self.greeting(other) };

        let last = self.exchange(network, other, false, &step)?;
        let (nonce, msg) = last.secrets.split_first_chunk::<24>()?;
        let aad = header(other, self.node, last.challenge);
        let secrets = cipher.decrypt(&(*nonce).into(), Payload { msg, aad: &aad }).ok()?;
        let (number, stamp, tag_key) = <(u64, u64, [u8; 32])>::from_bytes(&secrets[23..]).unwrap();
        Some(Epoch { number, tag_key, began: network.now.minus(ms(stamp / 1000)) })
    }

    /// Returns the step that answers this one.
    pub fn exchange(
        &self,
        network: &mut Network,
        other: usize,
        broadcast: bool,
        step: &HandshakeMessage,
    ) -> Option<HandshakeMessage> {
        let (before, bytes) = (network.sent.len(), Message::private(step).to_bytes());
        let sender = address(self.node);
        network
            .input(other, Input::Datagram { interface: RADIO, sender, ttl: 1, broadcast, bytes });
        let mut steps = network.sent[before..].iter().filter_map(|sent| sent.message.open()?.ok());
        steps.find(|step: &HandshakeMessage| step.target == sender)
    }

    /// For [`Network::replay`].
    pub fn seal(&mut self, now: Instant, to: Option<usize>, ttl: u8, message: Message) -> Sent {
        self.seal_as((self.node, self.epoch), now, to, ttl, message)
    }

    /// With another node's tag key, so that only the signature is false.
    pub fn seal_as(
        &mut self,
        (from, epoch): (usize, Epoch),
        now: Instant,
        to: Option<usize>,
        ttl: u8,
        message: Message,
    ) -> Sent {
        let recipient = to.map_or([255; 4].into(), address);
        let header = PseudoHeader { sender: address(from), recipient, ttl };
        let timestamp = self.stamp(now, epoch);
        let bytes = keys::authenticated_bytes(&header, epoch.number, timestamp, &message);
        let message = message.with(&AuthTrailer {
            epoch: epoch.number,
            timestamp,
            tag: keys::tag(&epoch.tag_key, &bytes),
            signature: self.keyring.sign_bytes(AUTH_TRAILER, &bytes),
        });
        Sent { at: now, from, to, ttl, message }
    }

    fn stamp(&mut self, now: Instant, epoch: Epoch) -> u64 {
        self.last_stamp = ((now - epoch.began).as_micros() as u64).max(self.last_stamp + 1);
        self.last_stamp
    }
}
