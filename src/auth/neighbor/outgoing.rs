//! Giving a message that leaves its trailer, in the shortest form that all its hearers can read.

use std::collections::BTreeMap;
use std::net::Ipv4Addr;
use std::time::Duration;

use super::session::Session;
use super::{NeighborAuth, is_shut_out};
use crate::auth::certificates::{self, Certificates};
use crate::auth::{Context, Output};
use crate::routing::{Outgoing, Recipient};
use crate::support::{TimedMap, TokenBucket};
use crate::trust::keys::{self, AUTH_TRAILER, NEIGHBOR_TAG, SHORT_TRAILER, Secret};
use crate::wire::keyed::{
    AuthTrailer, NeighborTag, NeighborTags, PseudoHeader, ShortTrailer, SyncSolicit,
};
use crate::wire::{Body, Message};

/// With more, a flooded reply would be too long for a proof.
pub(super) const MOST_NEIGHBOR_TAGS: usize = 12;
const MAX_DISCOVERIES: usize = 256;
/// Longer than the pause between two tries of a discovery.
const DISCOVERY_KEPT: Duration = Duration::from_secs(15);

/// A node of an earlier release ignores short trailers, so one that has come into range in silence
/// stays unknown. It may be why a discovery fails, so a second try is sent on in the long form.
#[derive(Default)]
pub(super) struct LongForm {
    /// The ID of the last request that covered the whole mesh, by originator and destination.
    tried: TimedMap<(Ipv4Addr, Ipv4Addr), u32, MAX_DISCOVERIES>,
    budget: TokenBucket<1, 10_000>,
}

impl LongForm {
    fn is_due(&mut self, context: &Context, outgoing: &Outgoing) -> bool {
        let (now, diameter) = (context.now, context.router.parameters().net_diameter);
        match outgoing.message.body {
            Body::Request(request)
                if outgoing.ttl.saturating_add(request.hop_count) >= diameter =>
            {
                self.tried.expire(now);
                let ends = (request.originator, request.destination);
                let is_retry = self.tried.get(&ends).is_some_and(|id| *id != request.id);
                self.tried.insert(ends, request.id, now + DISCOVERY_KEPT);
                is_retry && self.budget.take(now)
            }
            _ => outgoing.message.open::<SyncSolicit>().is_some(),
        }
    }
}

impl NeighborAuth {
    pub fn send(
        &mut self,
        context: &mut Context,
        certificates: &mut Certificates,
        mut outgoing: Outgoing,
    ) {
        let (now, sender) = (context.now, context.router.address());
        if sender.is_unspecified() {
            return;
        }
        self.sessions.expire(now);
        outgoing.message.extensions.remove::<AuthTrailer>();
        outgoing.message.extensions.remove::<ShortTrailer>();
        outgoing.message.extensions.remove::<NeighborTags>();
        let (recipient, short_key) = self.choose_form(context, &outgoing);
        if short_key.is_some() {
            certificates.shorten(context, recipient, &mut outgoing.message);
        }
        let epoch = self.epoch(context);
        let (number, timestamp, tag_key) =
            (epoch.number, epoch.next_timestamp(now), epoch.tag_key.clone());
        let header = PseudoHeader { sender, recipient, ttl: outgoing.ttl };
        let covered =
            |message: &Message| keys::authenticated_bytes(&header, number, timestamp, message);
        let sign = |bytes: &[u8]| context.keyring.sign_bytes(AUTH_TRAILER, bytes);

        let message = &mut outgoing.message;
        if recipient.is_broadcast() {
            self.add_neighbor_tags(context, message, covered);
        }
        let bytes = covered(message);
        if let Some(key) = short_key {
            // It covers the long form, so that any release can check it in a proof.
            let signature = needs_signature(&header, message).then(|| {
                let mut long = message.clone();
                certificates::expand(context.keyring, &mut long).ok();
                sign(&covered(&long))
            });
            let tag = keys::short_tag(&key, SHORT_TRAILER, &keys::with_signature(bytes, signature));
            message.extensions.set(&ShortTrailer::new(number, timestamp, tag, signature));
        } else {
            let (tag, signature) = (keys::tag(&tag_key, &bytes), sign(&bytes));
            message.extensions.set(&AuthTrailer { epoch: number, timestamp, tag, signature });
        }
        context.outputs.push(Output::Transmit(outgoing));
    }

    /// The recipient's address, and the tag key if the short form will do. Only what a neighbor has
    /// said inside a handshake counts, so no outsider has a say.
    fn choose_form(
        &mut self,
        context: &mut Context,
        outgoing: &Outgoing,
    ) -> (Ipv4Addr, Option<Secret>) {
        if let Recipient::Neighbor(neighbor) = outgoing.recipient {
            let latest = self.sessions_with(context, neighbor).max_by_key(|it| it.challenged_at);
            let session = latest.filter(|session| !session.is_legacy);
            return (neighbor.address, session.map(|session| session.pairwise_key.clone()));
        }
        let is_long = context.keyring.accepts_open()
            || context.keyring.accepts_legacy()
                && (self.long_form.is_due(context, outgoing)
                    || self.neighbors_where(context, |session| session.is_legacy).next().is_some());
        (Ipv4Addr::BROADCAST, (!is_long).then(|| self.epoch(context).tag_key.clone()))
    }

    fn add_neighbor_tags(
        &self,
        context: &Context,
        message: &mut Message,
        covered: impl Fn(&Message) -> Vec<u8>,
    ) {
        let askers: BTreeMap<_, _> = self
            .neighbors_where(context, |session| context.now < session.wants_tags_until)
            .collect();
        if askers.is_empty() {
            return;
        }
        let bytes = covered(message);
        let tags =
            askers.into_iter().take(MOST_NEIGHBOR_TAGS).map(|(neighbor, session)| NeighborTag {
                neighbor,
                tag: keys::short_tag(&session.pairwise_key, NEIGHBOR_TAG, &bytes),
            });
        message.extensions.set(&NeighborTags { tags: tags.collect() });
    }

    /// Leaves out those that are revoked or convicted.
    fn neighbors_where(
        &self,
        context: &Context,
        test: impl Fn(&Session) -> bool,
    ) -> impl Iterator<Item = (Ipv4Addr, &Session)> {
        let sessions = self.sessions.iter().map(|(neighbor, session)| (neighbor.address, session));
        sessions.filter(move |(address, it)| test(it) && !is_shut_out(context, *address, &it.key))
    }
}

fn needs_signature(header: &PseudoHeader, message: &Message) -> bool {
    match &message.body {
        // Our own may be a probe. And a neighbor that has seen bad requests in our name is to know
        // whom to blame for the next.
        Body::Request(request) => {
            request.originator == header.sender || message.extensions.has::<NeighborTags>()
        }
        Body::Reply(reply) if reply.network() != header.sender.into() => true,
        _ => header.recipient.is_broadcast(),
    }
}
