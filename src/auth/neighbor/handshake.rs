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
//! session also shows that unicasts get through. Until its challenge has been echoed, a node gives
//! out no tag key and keeps nothing of what the other side said.

use std::net::Ipv4Addr;
use std::time::Duration;

use chacha20poly1305::aead::{Aead, Payload};
use chacha20poly1305::{KeyInit, XChaCha20Poly1305};
use rand::RngExt;
use zeroize::Zeroizing;

use super::budgets::SourceBudgets;
use super::challenge::{Challenge, Challenges, LIFETIME};
use super::incoming::{is_needless, names_epoch};
use super::session::Session;
use super::{NeighborAuth, SESSION_KEPT, is_shut_out};
use crate::auth::{Context, Output};
use crate::routing::{Command, NeighborId, Outgoing, Received, Recipient};
use crate::support::{Discard, Instant, Outcome, TimedMap};
use crate::trust::keys::Keyring;
use crate::wire::Message;
use crate::wire::codec::Field;
use crate::wire::frame::Mac;
use crate::wire::keyed::{HandshakeMessage, PublicKey, Secrets};

const MAX_HANDSHAKES: usize = 512;
const MAX_HELD: usize = 8;
const FIRST_RETRY: Duration = Duration::from_millis(50);
/// The radio repeats a unicast itself, so a missing answer is more likely late than lost.
const UNICAST_RETRY: Duration = Duration::from_millis(150);
/// One broadcast of a newcomer's sets off all its neighbors, who may not hear each other.
/// Each handshake holds the air for about 8 ms.
const JITTER: Duration = Duration::from_millis(40);
/// Handshake messages in a row to a neighbor that stays silent. Most such were heard only by a fluke.
const MOST_UNANSWERED: u8 = 2;

#[derive(Default)]
pub(super) struct Handshakes {
    challenges: Challenges,
    /// The handshakes whose last step we repeat. Losing an entry costs no more than those repeats.
    running: TimedMap<NeighborId, Running, MAX_HANDSHAKES>,
    /// For greeting strangers, whom anybody can make up.
    greetings: SourceBudgets<1, 2000, 50>,
    /// For certificates that have not been seen before.
    certificate_checks: SourceBudgets<2, 1000, 10>,
    /// For answering a step that echoes nothing of ours, and one whose echo has come before.
    answers: SourceBudgets<4, 1000, 100>,
    repeats: SourceBudgets<8, 250, 100>,
}

struct Running {
    ends: Instant,
    retry_after: Duration,
    /// Since the neighbor was last heard.
    unanswered: u8,
    /// Set once it has echoed a challenge, so that it is really there and its MAC is pinned.
    peer: Option<Peer>,
    /// What the neighbor sent before there was a session to check it with.
    held: Vec<Received>,
}

/// What a neighbor's step said.
#[derive(Clone, Copy)]
struct Peer {
    key: PublicKey,
    challenge: Challenge,
    /// When we made the challenge that it echoed.
    echoed: Option<Instant>,
}

impl Handshakes {
    /// Returns whether there was room.
    pub fn hold(&mut self, received: Received) -> bool {
        let running = self.running.get_mut(&received.sender);
        let held = running.map(|running| &mut running.held).filter(|held| held.len() < MAX_HELD);
        held.map(|held| held.push(received)).is_some()
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.running.next_deadline()
    }

    fn start(&mut self, now: Instant, neighbor: NeighborId, first_step: Instant) {
        let (ends, held) = (now + LIFETIME, Vec::new());
        let running = Running { ends, retry_after: FIRST_RETRY, unanswered: 0, peer: None, held };
        self.running.insert(neighbor, running, first_step);
    }
}

impl NeighborAuth {
    pub fn begin_handshake(&mut self, context: &mut Context, neighbor: NeighborId) {
        let now = context.now;
        if let Some(running) = self.handshakes.running.get_mut(&neighbor) {
            running.unanswered = 0;
            return;
        }
        let is_within_budget = match self.sessions.get_mut(&neighbor) {
            Some(session) => session.budgets.handshakes.take(now),
            None => self.handshakes.greetings.take(now, neighbor),
        };
        if is_within_budget {
            self.handshakes.start(now, neighbor, now + JITTER.mul_f32(context.random.random()));
        }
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
        let may_check = context.keyring.knows(&step.certificate)
            || self.handshakes.certificate_checks.take(now, neighbor);
        Discard::RateLimited.when(!may_check)?;
        let signer = context.keyring.check_certificate(&step.certificate)?;
        Discard::WrongSigner.when(signer.address != Some(neighbor.address))?;
        Discard::Blacklisted.when(is_shut_out(context, neighbor.address, &signer.key))?;
        let secrets = match step.secrets.is_empty() {
            true => None,
            false => Some(decrypt(context.keyring, step, received).ok_or(Discard::BadTag)?),
        };
        let echoed = secrets
            .as_ref()
            .and_then(|secrets| self.handshakes.challenges.check(now, neighbor, &secrets.echo));
        let peer = Peer { key: signer.key, challenge: step.challenge, echoed };
        match (secrets, echoed) {
            (Some(secrets), _) if secrets.is_legacy() && !context.keyring.accepts_legacy() => {
                Err(Discard::Legacy)
            }
            (Some(secrets), Some(echoed)) => {
                let is_done = self.handle_echo(context, received, peer, &secrets, echoed)?;
                if is_done {
                    context.keyring.note_neighbor(neighbor.address, &step.certificate);
                    context.outputs.push(Output::Identify(neighbor.address, peer.key));
                    self.release_held(context, neighbor, secrets.epoch);
                }
                Ok(())
            }
            (Some(secrets), None) if secrets.is_final != 0 => Err(Discard::Replayed),
            _ => self.answer_greeting(context, neighbor, peer),
        }
    }

    fn answer_greeting(
        &mut self,
        context: &mut Context,
        neighbor: NeighborId,
        peer: Peer,
    ) -> Outcome {
        let now = context.now;
        Discard::RateLimited.when(!self.handshakes.answers.take(now, neighbor))?;
        self.send_step(context, neighbor, Some(peer), false);
        // The answer has our challenge, and so stands in for a greeting that we were about to send.
        if self.handshakes.running.get(&neighbor).is_some_and(|running| running.peer.is_none()) {
            self.handshakes.running.reschedule(&neighbor, now + FIRST_RETRY);
        }
        Ok(())
    }

    /// Returns whether this ended the handshake, rather than repeating its end.
    fn handle_echo(
        &mut self,
        context: &mut Context,
        received: &Received,
        peer: Peer,
        secrets: &Secrets,
        echoed: Instant,
    ) -> Outcome<bool> {
        let (now, neighbor) = (context.now, received.sender);
        let made = self.sessions.get(&neighbor).filter(|session| session.challenged_at >= echoed);
        let is_replaced =
            |session: &Session| (session.key, session.epoch) != (peer.key, secrets.epoch);
        Discard::Replayed.when(made.is_some_and(is_replaced))?;
        let is_over = made.is_some();
        context.command(Command::Pin(neighbor, Mac(secrets.mac)));
        // From the first pin on, a neighbor's data can be told from a stranger's.
        context.command(Command::ScreenTransit(true));

        let is_news = if is_over {
            false
        } else if received.broadcast {
            self.note_peer(now, neighbor, peer)
        } else {
            self.establish(context, neighbor, peer.key, secrets, echoed)?;
            true
        };
        if secrets.is_final == 0 && (is_news || self.handshakes.repeats.take(now, neighbor)) {
            self.send_step(context, neighbor, Some(peer), is_over || !received.broadcast);
        }
        Ok(is_news && !received.broadcast)
    }

    /// Returns whether it has echoed a later challenge than before.
    fn note_peer(&mut self, now: Instant, neighbor: NeighborId, peer: Peer) -> bool {
        let handshakes = &mut self.handshakes;
        if !handshakes.running.contains(&neighbor) {
            handshakes.start(now, neighbor, now + FIRST_RETRY);
        }
        let Some(running) = handshakes.running.get_mut(&neighbor) else { return false };
        let is_later = running.peer.and_then(|old| old.echoed) < peer.echoed;
        if is_later {
            running.peer = Some(peer);
            running.retry_after = running.retry_after.max(UNICAST_RETRY);
            handshakes.running.reschedule(&neighbor, now + UNICAST_RETRY);
        }
        is_later
    }

    fn establish(
        &mut self,
        context: &mut Context,
        neighbor: NeighborId,
        key: PublicKey,
        secrets: &Secrets,
        echoed: Instant,
    ) -> Outcome {
        let now = context.now;
        let pairwise_key = context.keyring.pairwise_tag_key(&key).ok_or(Discard::BadTag)?;
        let mut session = Session::new(now, key, secrets, pairwise_key, echoed - self.opened);
        session.challenged_at = echoed;
        if let Some(former) = self.sessions.remove(&neighbor) {
            session.take_over(former);
        }
        self.sessions.insert(neighbor, session, now + SESSION_KEPT);
        Ok(())
    }

    fn release_held(&mut self, context: &mut Context, neighbor: NeighborId, epoch: u64) {
        for received in self.handshakes.running.remove(&neighbor).into_iter().flat_map(|it| it.held)
        {
            // Any other would start the next handshake.
            context.outputs.push(match names_epoch(&received.message, epoch) {
                true => Output::Retry(received),
                false => Output::Discarded(Discard::UnknownSession),
            });
        }
    }

    pub fn run_handshakes(&mut self, context: &mut Context) {
        let now = context.now;
        while let Some((neighbor, mut running)) = self.handshakes.running.pop_due(now) {
            let is_overtaken = running.peer.is_none()
                && !running.held.is_empty()
                && running.held.iter().all(|held| is_needless(context, held));
            if now >= running.ends || is_overtaken {
                let dropped = running.held.iter().map(|_| Discard::UnknownSession);
                context.outputs.extend(dropped.map(Output::Discarded));
                continue;
            }
            let pause = running.retry_after.mul_f32(context.random.random_range(1.0..1.5));
            if running.peer.is_some() || running.unanswered < MOST_UNANSWERED {
                running.unanswered = running.unanswered.saturating_add(1);
                running.retry_after *= 2;
                self.send_step(context, neighbor, running.peer, false);
            }
            let due = (now + pause).min(running.ends);
            self.handshakes.running.insert(neighbor, running, due);
        }
    }

    /// A greeting, or the answer to `peer`.
    fn send_step(
        &mut self,
        context: &mut Context,
        neighbor: NeighborId,
        peer: Option<Peer>,
        is_final: bool,
    ) {
        let (now, router) = (context.now, context.router);
        let Some(interface) = router.local().interface(neighbor.interface) else { return };
        let challenge = self.handshakes.challenges.issue(context, neighbor);
        let peer = peer.filter(|peer| !is_shut_out(context, neighbor.address, &peer.key));
        let is_unicast = peer.is_some_and(|peer| peer.echoed.is_some());
        let secrets = peer.and_then(|peer| {
            let epoch = self.epoch(context);
            let secrets = Secrets {
                echo: peer.challenge,
                is_final: is_final.into(),
                mac: interface.mac.0,
                epoch: epoch.number,
                timestamp: epoch.next_timestamp(now),
                tag_key: match is_unicast {
                    true => epoch.disclose_tag_key(neighbor.address, peer.key),
                    false => [0; 32],
                },
                features: Secrets::SHORT_FORMS,
            };
            let header = header(router.address(), neighbor.address, !is_unicast, challenge);
            encrypt(context, &peer.key, &secrets, &header)
        });
        let step = HandshakeMessage {
            target: neighbor.address,
            certificate: context.keyring.certificate().clone(),
            challenge,
            secrets: secrets.unwrap_or_default(),
        };
        let recipient = match is_unicast {
            true => Recipient::Neighbor(neighbor),
            false => Recipient::Interface(neighbor.interface),
        };
        let outgoing = Outgoing { recipient, ttl: 1, message: Message::private(&step) };
        context.outputs.push(Output::Transmit(outgoing));
    }
}

fn encrypt(
    context: &mut Context,
    other: &PublicKey,
    secrets: &Secrets,
    header: &[u8],
) -> Option<Vec<u8>> {
    // With room from the start, no copy is left behind by growing.
    let mut plain = Zeroizing::new(Vec::with_capacity(size_of::<Secrets>()));
    secrets.emit(&mut plain);
    let (nonce, payload) =
        (context.random.random::<[u8; 24]>(), Payload { msg: &plain, aad: header });
    let encrypted = cipher(context.keyring, other)?.encrypt(&nonce.into(), payload).ok()?;
    Some([&nonce[..], &encrypted].concat())
}

fn decrypt(keyring: &Keyring, step: &HandshakeMessage, received: &Received) -> Option<Secrets> {
    let (nonce, encrypted) = step.secrets.split_first_chunk::<24>()?;
    let header = header(received.sender.address, step.target, received.broadcast, step.challenge);
    let cipher = cipher(keyring, &step.certificate.body.key)?;
    let plain = cipher.decrypt(&(*nonce).into(), Payload { msg: encrypted, aad: &header }).ok()?;
    Secrets::from_bytes(&Zeroizing::new(plain)).ok()
}

fn cipher(keyring: &Keyring, other: &PublicKey) -> Option<XChaCha20Poly1305> {
    XChaCha20Poly1305::new_from_slice(&*Zeroizing::new(keyring.pair_key(other)?)).ok()
}

/// What the encryption authenticates beside the secrets.
fn header(sender: Ipv4Addr, target: Ipv4Addr, is_broadcast: bool, challenge: Challenge) -> Vec<u8> {
    [&sender.octets()[..], &target.octets(), &[is_broadcast.into()], &challenge].concat()
}
