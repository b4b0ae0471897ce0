//! Checking the trailer of a message that arrives: first its tag, which is cheap and keeps outsiders
//! out, and then its signature, if the tag leaves any doubt who sent it.

use std::time::Duration;

use super::outgoing::MOST_NEIGHBOR_TAGS;
use super::session::Session;
use super::{NeighborAuth, SESSION_KEPT};
use crate::auth::{Context, Output};
use crate::routing::{NeighborId, Outgoing, Received};
use crate::support::{Discard, Outcome};
use crate::trust::keys::{self, NEIGHBOR_TAG, SHORT_TRAILER};
use crate::wire::cost::LinkReport;
use crate::wire::keyed::{
    AuthTrailer, HandshakeMessage, NeighborTags, ShortTrailer, Signature, SyncSolicit, TagRequest,
};
use crate::wire::{Body, Message};

/// For so long after a misuse of a neighbor's tag key, only its pairwise tags count.
pub(super) const DISTRUST: Duration = Duration::from_secs(300);

pub enum Admitted {
    /// It shows nothing about its sender, and `accept_open` lets it in.
    Open(Received),
    Tagged(Received, Tagged),
}

/// A trailer of either form whose tag is right and whose timestamp is fresh.
pub struct Tagged {
    pub is_short: bool,
    /// No third node could have made the tag.
    is_pairwise: bool,
    timestamp: u64,
    signature: Option<Signature>,
}

impl NeighborAuth {
    /// `None` if the message is dropped, waits for a handshake, or is a step of one.
    pub fn receive(&mut self, context: &mut Context, received: Received) -> Option<Admitted> {
        self.sessions.expire(context.now);
        if let Some(step) = received.message.open::<HandshakeMessage>() {
            let outcome = step.and_then(|step| self.handle_handshake(context, &step, &received));
            return context.discard(outcome.err()?);
        }
        let reason = match self.check_tag(context, &received) {
            Ok(tagged) => return Some(Admitted::Tagged(received, tagged)),
            Err(reason) => reason,
        };
        let is_out_of_step = match reason {
            // Two epochs may have the same short number, and then only the tag tells them apart.
            Discard::UnknownSession | Discard::BadTag => true,
            // A neighbor that was on time a moment ago has a full queue, and needs no more to send.
            Discard::Expired => self
                .sessions
                .get(&received.sender)
                .is_none_or(|session| session.may_have_slept(context.now)),
            _ => false,
        };
        if is_out_of_step && !is_needless(context, &received) {
            self.begin_handshake(context, received.sender);
        }
        // What we answered to a forgery in a tester's name would bear our signature, and convict us.
        let may_be_open = context.keyring.accepts_open()
            && !self
                .sessions_with(context, received.sender)
                .any(|session| session.is_live(context.now));
        match reason {
            Discard::Unauthenticated | Discard::UnknownSession if may_be_open => {
                Some(Admitted::Open(received))
            }
            Discard::UnknownSession if self.handshakes.hold(received) => None,
            _ => context.discard(reason),
        }
    }

    fn check_tag(&mut self, context: &mut Context, received: &Received) -> Outcome<Tagged> {
        let (now, sender, extensions) =
            (context.now, received.sender, &received.message.extensions);
        let has_trailer = extensions.has::<AuthTrailer>() || extensions.has::<ShortTrailer>();
        Discard::Unauthenticated.when(!has_trailer)?;
        let session = self.sessions.get(&sender);
        let session = session.filter(|session| names_epoch(&received.message, session.epoch));
        let session = session.ok_or(Discard::UnknownSession);
        // Only a broadcast goes out on several links.
        let has_had_it = |other: &Session| {
            names_epoch(&received.message, other.epoch)
                && timestamp(&received.message).is_some_and(|stamp| other.has_accepted(stamp))
        };
        Discard::Replayed
            .when(!received.broadcast && self.sessions_with(context, sender).any(has_had_it))?;
        let session = session?;
        let tagged = open_trailer(context, session, received)?;
        session.check_unseen(tagged.timestamp)?;
        session.check_recent(now, tagged.timestamp)?;
        Discard::Revoked.when(context.keyring.is_revoked(&session.key))?;
        Discard::Blacklisted.when(context.router.is_blacklisted(sender.address))?;
        if !tagged.is_pairwise && now < session.distrusted_until {
            // The sender has no room for a tag of ours. Its signature still tells, at a price.
            let tags = extensions.get::<NeighborTags>();
            let is_full = tags.is_some_and(|it| it.tags.len() >= MOST_NEIGHBOR_TAGS)
                && tagged.signature.is_some();
            if is_full
                && self.sessions.get_mut(&sender).is_some_and(|it| it.budgets.untagged.take(now))
            {
                return Ok(tagged);
            }
            self.request_tags(context, sender);
            return Err(Discard::SharedTag);
        }
        Ok(tagged)
    }

    /// Takes the message with its certificates in full, and leaves on it an [`AuthTrailer`] if it is
    /// signed. Under a pairwise tag, that signature is checked only if it is to serve as a proof.
    pub fn accept(
        &mut self,
        context: &mut Context,
        received: &mut Received,
        tagged: &Tagged,
    ) -> Outcome {
        let (now, sender, timestamp) = (context.now, received.sender, tagged.timestamp);
        let session = self.sessions.get_mut(&sender).ok_or(Discard::UnknownSession)?;
        let is_request = matches!(received.message.body, Body::Request(_));
        let needs_signature = match received.message.body {
            // Else an insider could repeat a neighbor's probe with a greater TTL, and our answers to
            // that would convict us.
            Body::Request(request) => received.broadcast && request.originator == sender.address,
            _ => received.reply_for_another().is_some() || received.broadcast,
        };
        Discard::Unauthenticated.when(needs_signature && tagged.signature.is_none())?;
        let extensions = &mut received.message.extensions;
        extensions.remove::<AuthTrailer>();
        if tagged.is_short {
            extensions.remove::<ShortTrailer>();
        }
        if !tagged.is_pairwise && tagged.signature.is_none() {
            // It may be another neighbor's, so it spends no budget and does not move the clock.
            session.note_unproven(now, timestamp);
            return Ok(());
        }
        let budgets = &mut session.budgets;
        let has_budget =
            if is_request { budgets.requests.take(now) } else { budgets.others.take(now) };
        Discard::RateLimited.when(!has_budget)?;
        if let Some(signature) = tagged.signature {
            let trailer = AuthTrailer { epoch: session.epoch, timestamp, tag: [0; 12], signature };
            received.message.extensions.set(&trailer);
        }
        if !tagged.is_pairwise && !context.is_signed_by(&session.key, received) {
            // The long tag leaves the signature out. This way, damaged copies cost one check in all.
            session.note_unproven(now, timestamp);
            self.distrust(context, sender);
            return Err(Discard::BadSignature);
        }
        session.accept(now, timestamp);
        if !received.broadcast && received.message.extensions.has::<TagRequest>() {
            session.wants_tags_until = now + 2 * DISTRUST;
        }
        self.sessions.reschedule(&sender, now + SESSION_KEPT);
        Ok(())
    }

    /// A request from the neighbor has failed the check of its originator's signature.
    pub fn note_bad_request(&mut self, context: &mut Context, neighbor: NeighborId) {
        let session = self.sessions.get_mut(&neighbor);
        if session.is_some_and(|session| !session.budgets.bad_requests.take(context.now)) {
            self.distrust(context, neighbor);
        }
    }

    /// Whether one more of the neighbor's messages may wait for a certificate.
    pub fn allow_certificate_request(
        &mut self,
        context: &mut Context,
        from: NeighborId,
    ) -> Outcome {
        let session = self.sessions.get_mut(&from).ok_or(Discard::UnknownSession)?;
        if session.budgets.certificate_requests.take(context.now) {
            return Ok(());
        }
        self.distrust(context, from);
        Err(Discard::RateLimited)
    }

    /// Either the neighbor sends junk, or another node that knows its tag key does.
    fn distrust(&mut self, context: &mut Context, neighbor: NeighborId) {
        if let Some(session) = self.sessions.get_mut(&neighbor).filter(|it| !it.is_legacy) {
            session.distrusted_until = context.now + DISTRUST;
            self.request_tags(context, neighbor);
        }
    }

    fn request_tags(&mut self, context: &mut Context, neighbor: NeighborId) {
        let session = self.sessions.get_mut(&neighbor);
        if session.is_some_and(|session| session.budgets.tag_requests.take(context.now)) {
            let request =
                Message::private(&SyncSolicit { reserved: 0 }).with(&TagRequest { reserved: 0 });
            context.outputs.push(Output::Send(Outgoing::to(neighbor, request)));
        }
    }
}

/// A node that takes open messages passes a short trailer on, so a long one goes first.
fn open_trailer(context: &Context, session: &Session, received: &Received) -> Outcome<Tagged> {
    let (header, mut message) = (context.pseudo_header(received), received.message.clone());
    let covered = |timestamp, message: &Message| {
        keys::authenticated_bytes(&header, session.epoch, timestamp, message)
    };
    let mut tagged = if let Some(long) = message.extensions.take::<AuthTrailer>() {
        keys::check_tag(&session.tag_key, &covered(long.timestamp, &message), &long.tag)?;
        let (timestamp, signature) = (long.timestamp, Some(long.signature));
        Tagged { is_short: false, is_pairwise: false, timestamp, signature }
    } else {
        let short = message.extensions.take::<ShortTrailer>().filter(|_| !session.is_legacy);
        let short = short.ok_or(Discard::Unauthenticated)?;
        let (timestamp, signature, is_pairwise) =
            (short.timestamp(), short.signature, !received.broadcast);
        let key = if is_pairwise { &session.pairwise_key } else { &session.tag_key };
        let bytes = keys::with_signature(covered(timestamp, &message), signature);
        keys::check_short_tag(key, SHORT_TRAILER, &bytes, &short.tag)?;
        Tagged { is_short: true, is_pairwise, timestamp, signature }
    };
    if let Some(tags) = message.extensions.take::<NeighborTags>()
        && let Some(own) = tags.tags.iter().find(|tag| tag.neighbor == context.router.address())
    {
        let bytes = covered(tagged.timestamp, &message);
        tagged.is_pairwise |=
            keys::check_short_tag(&session.pairwise_key, NEIGHBOR_TAG, &bytes, &own.tag).is_ok();
    }
    Ok(tagged)
}

pub(super) fn names_epoch(message: &Message, epoch: u64) -> bool {
    match message.extensions.get::<AuthTrailer>() {
        Some(long) => long.epoch == epoch,
        None => message.extensions.get::<ShortTrailer>().is_some_and(|it| it.epoch == epoch as u16),
    }
}

fn timestamp(message: &Message) -> Option<u64> {
    let long = message.extensions.get::<AuthTrailer>().map(|long| long.timestamp);
    long.or_else(|| message.extensions.get::<ShortTrailer>().map(|short| short.timestamp()))
}

/// A busy mesh meets only the strangers that bring something new.
pub(super) fn is_needless(context: &Context, received: &Received) -> bool {
    context.router.is_busy(context.now)
        && received.broadcast
        && (context.router.has_seen(context.now, received)
            || received.message.open::<LinkReport>().is_some()
            || matches!(received.message.body, Body::Error(_))
                && context.router.neighbors().get(received.sender).is_none())
}
