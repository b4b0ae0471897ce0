//! Spreading proofs and revocations, which every node can check for itself.
//!
//! Each is flooded when it is new. For those who miss the flood, every message carries a digest
//! of what its sender holds, and a neighbor whose digest differs is sent all of it.

use std::collections::{BTreeSet, VecDeque};
use std::net::Ipv4Addr;
use std::time::Duration;

use rand::RngExt;

use super::{Action, Context, Defense, Event};
use crate::routing::{Command, NeighborId, Outgoing, Received};
use crate::support::{Discard, Instant, TimedMap, earliest};
use crate::trust::keys::{self, Keyring};
use crate::trust::{Finding, Severity, Verdict};
use crate::wire::Message;
use crate::wire::keyed::{Proof, PublicKey, Revocation, SyncDigest, SyncSolicit};
use crate::wire::lease::is_leasing;

pub const NAME: &str = "news";

const MAX_ENTRIES: usize = 256;
/// A node that starts makes itself known at these times, in milliseconds.
const PRESENCE_AT: [u64; 3] = [50, 1000, 3000];
/// A lost broadcast is not retried by the radio, so each flood is sent twice.
const REPEAT_AFTER: Duration = Duration::from_millis(300);
/// Keeps a briefing within the neighbor's budget for signature checks.
const BRIEFING_PACE: Duration = Duration::from_millis(20);
/// Digests may go on differing, as when only one of two nodes trusts a second authority.
const BRIEF_AGAIN_AFTER: Duration = Duration::from_secs(30);
const VERDICTS_KEPT: Duration = Duration::from_secs(24 * 3600);

#[derive(Clone, Debug, PartialEq)]
pub struct Settings {
    /// A node with no defense on passes proofs along, but does not act on them.
    pub convicts: bool,
    pub proof_lifetime: Duration,
}

pub struct News {
    settings: Settings,
    proofs: TimedMap<PublicKey, Proof>,
    /// The stamp of the forgery for which each key was last convicted, by key and epoch. Without
    /// it, two nodes whose entries end at different times would hand one back and forth for ever.
    judged: TimedMap<(PublicKey, u64), u64>,
    digest: Option<u32>,
    /// Broadcasts that are yet to be sent, in the order of their planning.
    planned: TimedMap<u64, Message>,
    plans: u64,
    /// Our digest at the time of each neighbor's last briefing.
    briefed: TimedMap<NeighborId, Option<u32>>,
    /// Each neighbor that is being briefed, and the index of its next item.
    briefings: VecDeque<(NeighborId, usize)>,
    next_briefing: Instant,
    has_started: bool,
}

impl News {
    pub fn new(settings: Settings) -> Self {
        Self {
            settings,
            proofs: TimedMap::new(MAX_ENTRIES),
            judged: TimedMap::new(4 * MAX_ENTRIES),
            digest: None,
            planned: TimedMap::new(MAX_ENTRIES),
            plans: 0,
            briefed: TimedMap::new(MAX_ENTRIES),
            briefings: VecDeque::new(),
            next_briefing: Instant::ORIGIN,
            has_started: false,
        }
    }

    fn take_proof(
        &mut self,
        context: &mut Context,
        keyring: &Keyring,
        proof: Proof,
        is_first_hand: bool,
    ) -> Result<(), Discard> {
        let (now, key, forger) =
            (context.now, proof.certificate.body.key, proof.pseudo_header.sender);
        if self.proofs.contains(&key) || !context.router.local().is_peer(forger) {
            return Err(Discard::Duplicate);
        }
        let (seal, route) = keyring.check_proof(&proof)?;
        self.judged.expire(now);
        let since =
            self.judged.get(&(key, seal.epoch)).map(|stamp| seal.stamp.saturating_sub(*stamp));
        if !is_first_hand
            && since.is_some_and(|since| {
                Duration::from_micros(since) < self.settings.proof_lifetime / 2
            })
        {
            return Err(Discard::Duplicate);
        }
        self.judged.insert((key, seal.epoch), seal.stamp, now + VERDICTS_KEPT);
        let (destination, sequence, victim) =
            (route.network.addr(), route.sequence, proof.pseudo_header.recipient);
        let message = Message::private(&proof);
        self.proofs.insert(key, proof, now + self.settings.proof_lifetime);
        self.flood(context, keyring, message);
        if self.settings.convicts {
            let reason = format!(
                "it sent {victim} a reply for {destination} with sequence number {sequence}, which \
                 the destination did not sign, under the seal of its own key {}",
                keys::fingerprint(&key),
            );
            convict(context, forger, key, "signatures", reason);
        }
        Ok(())
    }

    fn take_revocation(
        &mut self,
        context: &mut Context,
        keyring: &Keyring,
        revocation: &Revocation,
    ) -> Result<(), Discard> {
        keyring.revoke(revocation)?;
        context.actions.push(Action::Save);
        self.flood(context, keyring, Message::private(revocation));
        // The gate shuts the key out for good. The entry ends its routes, and tells the operator.
        let (key, address) = (revocation.revoked.key, revocation.revoked.address);
        let unless_replaced = || (!keyring.knows_a_holder_of(address)).then_some(address);
        if let Some(address) = keyring.neighbor_with_key(&key).or_else(unless_replaced)
            && context.router.local().is_peer(address)
        {
            let reason = format!("the authority has revoked its key {}", keys::fingerprint(&key));
            convict(context, address, key, "revocation", reason);
        }
        Ok(())
    }

    fn flood(&mut self, context: &mut Context, keyring: &Keyring, message: Message) {
        self.update_digest(keyring);
        context.command(Command::Flood(Outgoing::broadcast(1, message.clone())));
        self.plan(context, REPEAT_AFTER, message);
    }

    fn plan(&mut self, context: &mut Context, delay: Duration, message: Message) {
        self.plans += 1;
        let at = context.now + delay.mul_f32(context.random.random_range(0.5..1.0));
        self.planned.insert(self.plans, message, at);
    }

    fn make_presence_known(&mut self, context: &mut Context) {
        if !context.router.local().interfaces.is_empty() {
            for delay in PRESENCE_AT.map(Duration::from_millis) {
                self.plan(context, delay, Message::private(&SyncSolicit { reserved: 0 }));
            }
        }
    }

    fn update_digest(&mut self, keyring: &Keyring) {
        let revoked =
            keyring.revocations().into_iter().map(|revocation| (1, revocation.revoked.key));
        let items: BTreeSet<(u8, PublicKey)> =
            self.proofs.iter().map(|(key, _)| (0, *key)).chain(revoked).collect();
        let bytes: Vec<u8> =
            items.into_iter().flat_map(|(kind, key)| [kind].into_iter().chain(key)).collect();
        self.digest = (!bytes.is_empty()).then(|| u32::from_be_bytes(keys::digest(&bytes)));
    }

    fn compare_digests(
        &mut self,
        now: Instant,
        neighbor: NeighborId,
        theirs: Option<u32>,
        is_presence: bool,
    ) {
        self.briefed.expire(now);
        // A neighbor that has just started has forgotten its last briefing.
        let is_briefed =
            self.briefed.get(&neighbor) == Some(&self.digest) && !(is_presence && theirs.is_none());
        let is_queued = self.briefings.iter().any(|(queued, _)| *queued == neighbor);
        if theirs != self.digest && !is_briefed && !is_queued && self.briefings.len() < MAX_ENTRIES
        {
            self.briefed.insert(neighbor, self.digest, now + BRIEF_AGAIN_AFTER);
            self.briefings.push_back((neighbor, 0));
        }
    }

    /// With nothing to tell, we still show the neighbor our digest, and it briefs us.
    fn brief_next(&mut self, context: &mut Context, keyring: &Keyring) {
        let Some((neighbor, index)) = self.briefings.pop_front() else { return };
        let revocations = keyring.revocations();
        let proofs = self.proofs.iter().map(|(_, proof)| Message::private(proof));
        let mut items = revocations.iter().map(Message::private).chain(proofs).skip(index);
        let message =
            items.next().unwrap_or_else(|| Message::private(&SyncSolicit { reserved: 0 }));
        if items.next().is_some() {
            self.briefings.push_back((neighbor, index + 1));
        }
        context.send(self.with_digest(Outgoing::to(neighbor, message)));
        self.next_briefing = context.now + BRIEFING_PACE;
    }

    fn with_digest(&self, mut outgoing: Outgoing) -> Outgoing {
        if let Some(digest) = self.digest.filter(|_| !is_leasing(&outgoing.message)) {
            outgoing.message.extensions.set(&SyncDigest { digest });
        }
        outgoing
    }
}

fn convict(
    context: &mut Context,
    node: Ipv4Addr,
    key: PublicKey,
    detector: &'static str,
    reason: String,
) {
    // The address may since have been given to a new key.
    if context.keyring.and_then(|keyring| keyring.neighbor_key(node)).is_none_or(|held| held == key)
    {
        context.actions.push(Action::Identify(node, key));
        context.report(Finding::new(node, detector, Severity::Proof, reason));
    }
}

impl Defense for News {
    fn screen(&mut self, context: &mut Context, mut received: Received) -> Option<Received> {
        let keyring = context.keyring?;
        if is_leasing(&received.message) {
            return Some(received);
        }
        let theirs = received.message.extensions.take::<SyncDigest>().map(|news| news.digest);
        let (sender, message) = (received.sender, &received.message);
        let is_presence = message.open::<SyncSolicit>().is_some();
        let outcome = if let Some(proof) = message.open() {
            Some(proof.and_then(|proof| self.take_proof(context, keyring, proof, false)))
        } else if let Some(revocation) = message.open() {
            Some(
                revocation
                    .and_then(|revocation| self.take_revocation(context, keyring, &revocation)),
            )
        } else {
            is_presence.then_some(Ok(()))
        };
        if keyring.neighbor_key(sender.address).is_some() {
            self.compare_digests(context.now, sender, theirs, is_presence);
        }
        match outcome {
            None => Some(received),
            Some(Ok(())) => None,
            Some(Err(reason)) => context.discard(reason),
        }
    }

    fn outgoing(&mut self, _context: &mut Context, outgoing: Outgoing) -> Option<Outgoing> {
        Some(self.with_digest(outgoing))
    }

    fn observe(&mut self, context: &mut Context, event: &Event) {
        let Some(keyring) = context.keyring else { return };
        // Nothing was received, so there is nothing to count as dropped.
        match event {
            Event::Attached => self.make_presence_known(context),
            Event::Proof(proof) => _ = self.take_proof(context, keyring, (**proof).clone(), true),
            Event::Revocation(revocation) => _ = self.take_revocation(context, keyring, revocation),
            Event::Verdict(Verdict::Released(node)) => {
                for key in self.proofs.keys_where(|_, proof| proof.pseudo_header.sender == *node) {
                    self.proofs.remove(&key);
                }
                self.update_digest(keyring);
            }
            _ => {}
        }
    }

    fn tick(&mut self, context: &mut Context) {
        let (now, Some(keyring)) = (context.now, context.keyring) else { return };
        let is_first = !std::mem::replace(&mut self.has_started, true);
        if is_first {
            self.make_presence_known(context);
        }
        if is_first || self.proofs.first_due(now).is_some() {
            self.proofs.expire(now);
            self.update_digest(keyring);
        }
        while let Some((_, message)) = self.planned.pop_due(now) {
            context.send(self.with_digest(Outgoing::broadcast(1, message)));
        }
        if self.next_briefing <= now {
            self.brief_next(context, keyring);
        }
    }

    fn deadline(&self) -> Option<Instant> {
        let briefing = (!self.briefings.is_empty()).then_some(self.next_briefing);
        earliest([self.proofs.next_deadline(), self.planned.next_deadline(), briefing])
    }
}
