//! Hop-by-hop authentication: every message that leaves gets a trailer, and only what is authentic
//! and fresh comes in, whichever defenses are on.
//!
//! A message that fails here says nothing about the address that it claims, so it is counted and
//! leads to no finding.

mod handshake;
mod session;

use std::net::Ipv4Addr;
use std::time::Duration;

use rand::RngExt;

use self::handshake::Handshake;
use self::session::Session;
use super::{Context, Output};
use crate::routing::{Command, LocalConfig, NeighborId, Outgoing, Received, Recipient};
use crate::support::{Discard, Instant, Outcome, TimedMap, TokenBucket};
use crate::trust::keys;
use crate::wire::cost::LinkReport;
use crate::wire::frame::Mac;
use crate::wire::keyed::{AuthTrailer, HandshakeMessage, PseudoHeader};

const MAX_SESSIONS: usize = 1024;
const MAX_HANDSHAKES: usize = 512;
/// How long two nodes that fall silent still know each other.
const SESSION_KEPT: Duration = Duration::from_secs(24 * 3600);

/// What this node authenticates with. Its neighbors learn all of it in the handshake.
struct Epoch {
    number: u64,
    tag_key: [u8; 32],
    began: Instant,
    last_stamp: u64,
    /// The address and MACs that the handshakes of this epoch have given out.
    presented: (Ipv4Addr, Vec<Mac>),
}

impl Epoch {
    fn new(context: &mut Context) -> Self {
        Self {
            number: context.random.random(),
            tag_key: context.random.random(),
            began: context.now,
            last_stamp: 0,
            presented: presentation(context.router.local()),
        }
    }

    fn next_timestamp(&mut self, now: Instant) -> u64 {
        self.last_stamp = microseconds(now - self.began).max(self.last_stamp + 1);
        self.last_stamp
    }
}

#[derive(Default)]
pub struct NeighborAuth {
    /// Made at the first call, which brings the randomness.
    epoch: Option<Epoch>,
    /// Since when it has remembered which messages it has seen.
    opened: Instant,
    sessions: TimedMap<NeighborId, Session, MAX_SESSIONS>,
    handshakes: TimedMap<NeighborId, Handshake, MAX_HANDSHAKES>,
    /// For handshakes with strangers, whom anybody can make up.
    strangers: TokenBucket<256, 20>,
    /// For certificates that have not been seen before.
    certificate_checks: TokenBucket<256, 5>,
}

impl NeighborAuth {
    pub fn new(now: Instant) -> Self {
        Self { opened: now, ..Self::default() }
    }

    fn epoch(&mut self, context: &mut Context) -> &mut Epoch {
        self.epoch.get_or_insert_with(|| Epoch::new(context))
    }

    /// The neighbor's sessions, of which it has one for each interface that hears it.
    fn sessions_with(
        &self,
        context: &Context,
        neighbor: NeighborId,
    ) -> impl Iterator<Item = &Session> {
        let interfaces = context.router.local().interfaces.iter();
        interfaces.filter_map(move |link| {
            self.sessions.get(&NeighborId { interface: link.id, ..neighbor })
        })
    }

    /// Lets the message in, drops it, or holds it for a handshake.
    fn admit(&mut self, context: &mut Context, mut received: Received) -> Option<Received> {
        let outcome = self.authenticate(context, &received);
        // A busy mesh meets only the strangers that bring something new.
        let is_needless = context.router.is_busy(context.now)
            && received.broadcast
            && (context.router.has_seen(context.now, &received)
                || received.message.open::<LinkReport>().is_some());
        if let (Err(Discard::UnknownSession | Discard::Expired), false) = (outcome, is_needless) {
            self.begin_handshake(context, received.sender);
        }
        // What we answered to a forgery in a tester's name would bear our signature, and convict us.
        let may_be_open = context.keyring.accepts_open()
            && !self
                .sessions_with(context, received.sender)
                .any(|session| session.is_live(context.now));
        match outcome {
            Ok(()) => Some(received),
            Err(Discard::Unauthenticated | Discard::UnknownSession) if may_be_open => {
                received.message.extensions.remove::<AuthTrailer>();
                Some(received)
            }
            Err(Discard::UnknownSession) => {
                let handshake = self.handshakes.get_mut(&received.sender);
                let is_held = handshake.is_some_and(|handshake| handshake.hold(received));
                if is_held { None } else { context.discard(Discard::UnknownSession) }
            }
            Err(Discard::Duplicate) => {
                context.command(Command::NoteDuplicate(received));
                context.discard(Discard::Duplicate)
            }
            Err(reason) => context.discard(reason),
        }
    }

    /// The checks run from the cheapest to the dearest. An outsider never gets past the tag.
    fn authenticate(&mut self, context: &Context, received: &Received) -> Outcome {
        let (now, router, sender) = (context.now, context.router, received.sender);
        let mut message = received.message.clone();
        let trailer = message.extensions.take::<AuthTrailer>().ok_or(Discard::Unauthenticated)?;
        // Only a broadcast goes out on several links.
        let has_had_it = |session: &Session| {
            session.epoch == trailer.epoch && session.has_accepted(trailer.timestamp)
        };
        if !received.broadcast && self.sessions_with(context, sender).any(has_had_it) {
            return Err(Discard::Replayed);
        }
        let session =
            self.sessions.get_mut(&sender).filter(|session| session.epoch == trailer.epoch);
        let session = session.ok_or(Discard::UnknownSession)?;
        session.check_unseen(trailer.timestamp)?;
        let bytes = keys::authenticated_bytes(
            &context.pseudo_header(received),
            trailer.epoch,
            trailer.timestamp,
            &message,
        );
        keys::check_tag(&session.tag_key, &bytes, &trailer.tag)?;
        session.check_recent(now, trailer.timestamp)?;
        Discard::Revoked.when(context.keyring.is_revoked(&session.key))?;
        Discard::Blacklisted.when(router.is_blacklisted(sender.address))?;
        // Most of a flood is copies, which need no signature check to be ignored.
        Discard::Duplicate.when(router.has_seen(now, received))?;
        Discard::RateLimited.when(!session.signature_checks.take(now))?;
        if !keys::is_signed_by(&session.key, keys::AUTH_TRAILER, &bytes, &trailer.signature) {
            return Err(Discard::BadSignature);
        }
        session.accept(now, trailer.timestamp);
        self.sessions.reschedule(&sender, now + SESSION_KEPT);
        Ok(())
    }

    pub fn receive(&mut self, context: &mut Context, received: Received) -> Option<Received> {
        self.sessions.expire(context.now);
        let Some(step) = received.message.open::<HandshakeMessage>() else {
            return self.admit(context, received);
        };
        let outcome = step.and_then(|step| self.handle_handshake(context, &step, &received));
        context.discard(outcome.err()?)
    }

    pub fn send(&mut self, context: &mut Context, mut outgoing: Outgoing) {
        let now = context.now;
        if context.router.address().is_unspecified() {
            return;
        }
        let recipient = match outgoing.recipient {
            Recipient::Neighbor(hop) => hop.address,
            Recipient::Interface(_) | Recipient::Everyone => Ipv4Addr::BROADCAST,
        };
        let pseudo_header =
            PseudoHeader { sender: context.router.address(), recipient, ttl: outgoing.ttl };
        let epoch = self.epoch(context);
        let timestamp = epoch.next_timestamp(now);
        outgoing.message.extensions.remove::<AuthTrailer>();
        let bytes =
            keys::authenticated_bytes(&pseudo_header, epoch.number, timestamp, &outgoing.message);

        outgoing.message.extensions.set(&AuthTrailer {
            epoch: epoch.number,
            timestamp,
            tag: keys::tag(&epoch.tag_key, &bytes),
            signature: context.keyring.sign_bytes(keys::AUTH_TRAILER, &bytes),
        });
        context.outputs.push(Output::Transmit(outgoing));
    }

    /// A new epoch makes the neighbors shake hands again, and so learn a new address or MAC.
    pub fn attach(&mut self, context: &Context) {
        let presented = presentation(context.router.local());
        self.epoch.take_if(|epoch| epoch.presented != presented);
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.handshakes.next_deadline()
    }
}

fn presentation(local: &LocalConfig) -> (Ipv4Addr, Vec<Mac>) {
    (local.address, local.interfaces.iter().map(|interface| interface.mac).collect())
}

fn microseconds(span: Duration) -> u64 {
    span.as_micros().try_into().unwrap_or(u64::MAX)
}
