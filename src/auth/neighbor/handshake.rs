//! How two neighbors come to know each other.
//!
//! ```text
//! X -> all   X's certificate and challenge
//! Y -> all   Y's certificate and challenge; secrets that echo X's challenge     X pins Y's MAC
//! X -> Y     secrets that echo Y's challenge                                    Y has a session
//! Y -> X     secrets, marked final                                              X has a session
//! ```
//!
//! The first two are broadcast because ARP cannot be trusted yet. The last two are not, so that a
//! session also shows that unicasts get through.

use std::net::Ipv4Addr;
use std::time::Duration;

use chacha20poly1305::aead::{Aead, Payload};
use chacha20poly1305::{KeyInit, XChaCha20Poly1305};
use rand::RngExt;

use super::session::Session;
use super::{NeighborAuth, SESSION_KEPT};
use crate::auth::{Context, Output};
use crate::routing::{Command, NeighborId, Outgoing, Received, Recipient};
use crate::support::{Discard, Instant, Outcome, TokenBucket};
use crate::trust::keys::Keyring;
use crate::wire::Message;
use crate::wire::codec::Field;
use crate::wire::frame::Mac;
use crate::wire::keyed::{HandshakeMessage, PublicKey, Secrets};

const MAX_HELD: usize = 8;
/// How long a challenge may be echoed.
const LIFETIME: Duration = Duration::from_secs(5);
const FIRST_RETRY: Duration = Duration::from_millis(50);
/// One broadcast of a newcomer's sets off all its neighbors, who may not hear each other.
const JITTER: Duration = Duration::from_millis(15);
/// Handshake messages in a row to a neighbor that stays silent. Most such were heard only by a fluke.
const MOST_UNANSWERED: u8 = 2;

type Challenge = [u8; 16];

pub(super) struct Handshake {
    challenge: Challenge,
    began: Instant,
    retry_after: Duration,
    /// Since the neighbor was last heard.
    unanswered: u8,
    peer: Option<Peer>,
    /// The epoch of the session that it has led to.
    result: Option<u64>,
    /// What the neighbor sent before there was a session to check it with.
    held: Vec<Received>,
    answers: TokenBucket<16, 100>,
}

/// What the neighbor's latest handshake message said.
#[derive(Clone, Copy)]
struct Peer {
    key: PublicKey,
    challenge: Challenge,
    /// It echoed our challenge, so it is really there and its MAC is pinned.
    is_present: bool,
}

impl Handshake {
    /// Returns whether there was room.
    pub fn hold(&mut self, received: Received) -> bool {
        let has_room = self.result.is_none() && self.held.len() < MAX_HELD;
        if has_room {
            self.held.push(received);
        }
        has_room
    }
}

impl NeighborAuth {
    pub(super) fn begin_handshake(&mut self, context: &mut Context, neighbor: NeighborId) {
        let known = self.handshakes.get_mut(&neighbor);
        if let Some(running) = known.filter(|handshake| handshake.result.is_none()) {
            running.unanswered = 0;
        } else if self.open_handshake(context, neighbor).is_ok() {
            let jitter = JITTER.mul_f32(context.random.random());
            self.handshakes.reschedule(&neighbor, context.now + jitter);
        }
    }

    fn open_handshake(&mut self, context: &mut Context, neighbor: NeighborId) -> Outcome {
        let is_within_budget = match self.sessions.get_mut(&neighbor) {
            Some(session) => session.handshakes.take(context.now),
            None => self.strangers.take(context.now),
        };
        Discard::RateLimited.when(!is_within_budget)?;
        let handshake = Handshake {
            challenge: context.random.random(),
            began: context.now,
            retry_after: FIRST_RETRY,
            unanswered: 0,
            peer: None,
            result: None,
            held: Vec::new(),
            answers: TokenBucket::default(),
        };
        self.handshakes.insert(neighbor, handshake, context.now + FIRST_RETRY);
        Ok(())
    }

    pub(super) fn handle_handshake(
        &mut self,
        context: &mut Context,
        step: &HandshakeMessage,
        received: &Received,
    ) -> Outcome {
        let (now, neighbor) = (context.now, received.sender);
        if step.target != context.router.address() {
            return Ok(());
        }
        if !context.keyring.knows(&step.certificate) && !self.certificate_checks.take(now) {
            return Err(Discard::RateLimited);
        }
        let signer = context.keyring.check_certificate(&step.certificate)?;
        Discard::WrongSigner.when(signer.address != Some(neighbor.address))?;
        let secrets = match step.secrets.is_empty() {
            true => None,
            false => Some(decrypt(context.keyring, step, received).ok_or(Discard::BadTag)?),
        };
        let is_final = secrets.as_ref().is_some_and(|secrets| secrets.is_final != 0);
        let fresh = secrets.filter(|secrets| {
            self.handshakes.get(&neighbor).is_some_and(|handshake| {
                handshake.challenge == secrets.echo
                    && handshake.result.is_none_or(|epoch| epoch == secrets.epoch)
            })
        });
        Discard::Replayed.when(fresh.is_none() && is_final)?;
        if fresh.is_none()
            && self.handshakes.get(&neighbor).is_none_or(|handshake| handshake.result.is_some())
        {
            self.open_handshake(context, neighbor)?;
        }

        let handshake = self.handshakes.get_mut(&neighbor).ok_or(Discard::TableFull)?;
        handshake.unanswered = 0;
        handshake.peer =
            Some(Peer { key: signer.key, challenge: step.challenge, is_present: fresh.is_some() });
        let may_answer = !is_final && handshake.answers.take(now);
        if let Some(secrets) = &fresh {
            context.command(Command::Pin(neighbor, Mac(secrets.mac)));
            // From the first pin on, a neighbor's data can be told from a stranger's.
            context.command(Command::ScreenTransit(true));
        }
        let is_done = fresh.filter(|_| !received.broadcast).is_some_and(|secrets| {
            context.keyring.note_neighbor(neighbor.address, &step.certificate);
            self.establish(context, neighbor, signer.key, &secrets)
        });
        if may_answer {
            self.send_handshake(context, neighbor);
        }
        if is_done {
            self.release_held(context, neighbor);
        }
        Ok(())
    }

    /// Returns whether this ended the handshake, rather than repeating its end.
    fn establish(
        &mut self,
        context: &mut Context,
        neighbor: NeighborId,
        key: PublicKey,
        secrets: &Secrets,
    ) -> bool {
        let now = context.now;
        let Some(handshake) = self.handshakes.get_mut(&neighbor) else { return false };
        if handshake.result.replace(secrets.epoch).is_some() {
            return false;
        }
        match self
            .sessions
            .get_mut(&neighbor)
            .filter(|session| (session.key, session.epoch) == (key, secrets.epoch))
        {
            Some(session) => session.set_clock(now, secrets.timestamp),
            None => {
                let watched = handshake.began - self.opened;
                self.sessions.insert(
                    neighbor,
                    Session::new(now, key, secrets, watched),
                    now + SESSION_KEPT,
                );
            }
        }
        context.outputs.push(Output::Identify(neighbor.address, key));
        true
    }

    fn release_held(&mut self, context: &mut Context, neighbor: NeighborId) {
        let held =
            self.handshakes.get_mut(&neighbor).map(|handshake| std::mem::take(&mut handshake.held));
        for received in held.unwrap_or_default() {
            match self.authenticate(context, &received) {
                Ok(()) => context.outputs.push(Output::Authenticated(received)),
                Err(reason) => context.outputs.push(Output::Discarded(reason)),
            }
        }
    }

    pub fn run_handshakes(&mut self, context: &mut Context) {
        let now = context.now;
        while let Some((neighbor, mut handshake)) = self.handshakes.pop_due(now) {
            let end = handshake.began + LIFETIME;
            if now >= end {
                context.outputs.extend(
                    handshake.held.iter().map(|_| Output::Discarded(Discard::UnknownSession)),
                );
                continue;
            }
            let is_running = handshake.result.is_none();
            let is_present = handshake.peer.is_some_and(|peer| peer.is_present);
            let sends = is_running && (is_present || handshake.unanswered < MOST_UNANSWERED);
            let pause = handshake.retry_after.mul_f32(context.random.random_range(1.0..1.5));
            if sends {
                handshake.unanswered = handshake.unanswered.saturating_add(1);
                handshake.retry_after *= 2;
            }
            self.handshakes.insert(
                neighbor,
                handshake,
                if is_running { (now + pause).min(end) } else { end },
            );
            if sends {
                self.send_handshake(context, neighbor);
            }
        }
    }

    /// Sends the step that the handshake has come to.
    fn send_handshake(&mut self, context: &mut Context, neighbor: NeighborId) {
        let (now, router) = (context.now, context.router);
        let (Some(handshake), Some(interface)) =
            (self.handshakes.get(&neighbor), router.local().interface(neighbor.interface))
        else {
            return;
        };
        let (peer, challenge, is_final) =
            (handshake.peer, handshake.challenge, handshake.result.is_some());
        let is_unicast = peer.is_some_and(|peer| peer.is_present);
        let secrets = peer.and_then(|peer| {
            let epoch = self.epoch(context);
            let secrets = Secrets {
                echo: peer.challenge,
                is_final: is_final.into(),
                mac: interface.mac.0,
                epoch: epoch.number,
                timestamp: epoch.next_timestamp(now),
                tag_key: epoch.tag_key,
            };
            let header = header(router.address(), neighbor.address, !is_unicast, challenge);
            let nonce: [u8; 24] = context.random.random();
            let payload = Payload { msg: &secrets.to_bytes(), aad: &header };
            let encrypted =
                cipher(context.keyring, &peer.key)?.encrypt(&nonce.into(), payload).ok()?;
            Some([&nonce[..], &encrypted].concat())
        });
        let certificate = context.keyring.certificate().clone();
        let step = HandshakeMessage {
            target: neighbor.address,
            certificate,
            challenge,
            secrets: secrets.unwrap_or_default(),
        };
        let recipient = if is_unicast {
            Recipient::Neighbor(neighbor)
        } else {
            Recipient::Interface(neighbor.interface)
        };
        let outgoing = Outgoing { recipient, ttl: 1, message: Message::private(&step) };
        context.outputs.push(Output::Transmit(outgoing));
    }
}

fn decrypt(keyring: &Keyring, step: &HandshakeMessage, received: &Received) -> Option<Secrets> {
    let (nonce, encrypted) = step.secrets.split_first_chunk::<24>()?;
    let header = header(received.sender.address, step.target, received.broadcast, step.challenge);
    let cipher = cipher(keyring, &step.certificate.body.key)?;
    let plain = cipher.decrypt(&(*nonce).into(), Payload { msg: encrypted, aad: &header }).ok()?;
    Secrets::from_bytes(&plain).ok()
}

fn cipher(keyring: &Keyring, other: &PublicKey) -> Option<XChaCha20Poly1305> {
    Some(XChaCha20Poly1305::new(&keyring.pair_key(other)?.into()))
}

/// What the encryption authenticates beside the secrets.
fn header(sender: Ipv4Addr, target: Ipv4Addr, is_broadcast: bool, challenge: Challenge) -> Vec<u8> {
    [&sender.octets()[..], &target.octets(), &[is_broadcast.into()], &challenge].concat()
}
