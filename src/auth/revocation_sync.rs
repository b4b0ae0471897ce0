//! Spreading proofs and revocations, which every node can check for itself.
//!
//! Each is flooded when it is new. For those who miss the flood, every message carries a digest
//! of what its sender holds, and a neighbor whose digest differs is sent all of it.

use std::collections::{BTreeSet, VecDeque};
use std::net::Ipv4Addr;
use std::time::Duration;

use rand::RngExt;

use super::{Context, Output};
use crate::routing::{Command, NeighborId, Outgoing, Received};
use crate::support::{Discard, Instant, Outcome, TimedMap, earliest};
use crate::trust::keys;
use crate::trust::{Finding, Severity};
use crate::wire::Message;
use crate::wire::keyed::{Proof, PublicKey, Revocation, SyncDigest, SyncSolicit};

const MAX_ENTRIES: usize = 256;
/// A node that starts asks its neighbors for what they hold at these times, in milliseconds.
const SOLICIT_AT: [u64; 3] = [50, 1000, 3000];
/// A lost broadcast is not retried by the radio, so each flood is sent twice.
const REPEAT_AFTER: Duration = Duration::from_millis(300);
/// Keeps a resync within the neighbor's budget for signature checks.
const RESYNC_PACE: Duration = Duration::from_millis(20);
/// Digests may go on differing, as when only one of two nodes trusts a second authority.
const RESYNC_AGAIN_AFTER: Duration = Duration::from_secs(30);
const VERDICTS_KEPT: Duration = Duration::from_secs(24 * 3600);

#[derive(Default)]
pub struct RevocationSync {
    proofs: TimedMap<PublicKey, Proof, MAX_ENTRIES>,
    /// The timestamp of the forgery for which each key was last convicted, by key and epoch.
    /// Without it, two nodes whose entries end at different times would hand one back and forth for
    /// ever.
    judged: TimedMap<(PublicKey, u64), u64, { 4 * MAX_ENTRIES }>,
    digest: Option<u32>,
    /// Broadcasts that are yet to be sent, in the order of their planning.
    planned: TimedMap<u64, Message, MAX_ENTRIES>,
    plans: u64,
    /// Our digest at the time of each neighbor's last resync.
    resynced: TimedMap<NeighborId, Option<u32>, MAX_ENTRIES>,
    /// Each neighbor that is being resynced, and the index of its next item.
    resyncs: VecDeque<(NeighborId, usize)>,
    next_resync: Instant,
}

impl RevocationSync {
    pub fn handle_proof(
        &mut self,
        context: &mut Context,
        proof: Proof,
        is_first_hand: bool,
    ) -> Outcome {
        let (now, key, forger) =
            (context.now, proof.certificate.body.key, proof.pseudo_header.sender);
        if self.proofs.contains(&key) || !context.router.local().is_peer(forger) {
            return Err(Discard::Duplicate);
        }
        let (trailer, route) = context.keyring.check_proof(&proof)?;
        self.judged.expire(now);
        let since = self
            .judged
            .get(&(key, trailer.epoch))
            .map(|timestamp| trailer.timestamp.saturating_sub(*timestamp));
        if !is_first_hand
            && since.is_some_and(|since| {
                Duration::from_micros(since) < context.settings.proof_lifetime / 2
            })
        {
            return Err(Discard::Duplicate);
        }
        self.judged.insert((key, trailer.epoch), trailer.timestamp, now + VERDICTS_KEPT);
        let (destination, sequence, victim) =
            (route.network.addr(), route.sequence, proof.pseudo_header.recipient);
        let message = Message::private(&proof);
        self.proofs.insert(key, proof, now + context.settings.proof_lifetime);
        self.flood(context, message);
        if context.settings.acts_on_proofs {
            let reason = format!(
                "it sent {victim} a reply for {destination} with sequence number {sequence}, which \
                 the destination did not sign, under the seal of its own key {}",
                keys::fingerprint(&key),
            );
            convict(context, forger, key, "signatures", reason);
        }
        Ok(())
    }

    /// One that comes by a resync is not news: its address may long have had a new key.
    pub fn handle_revocation(
        &mut self,
        context: &mut Context,
        revocation: &Revocation,
        is_news: bool,
    ) -> Outcome {
        let keyring = context.keyring;
        keyring.revoke(revocation)?;
        context.outputs.push(Output::Save);
        if is_news {
            self.flood(context, Message::private(revocation));
        } else {
            self.announce(context);
        }
        // The key is shut out for good. The entry ends its routes, and tells the operator.
        let key = revocation.revoked.key;
        let address = keyring.neighbor_with_key(&key).unwrap_or(revocation.revoked.address);
        if (is_news || keyring.knows_key(&key))
            && !keyring.knows_a_holder_of(address)
            && context.router.local().is_peer(address)
        {
            let reason = format!("the authority has revoked its key {}", keys::fingerprint(&key));
            convict(context, address, key, "revocation", reason);
        }
        Ok(())
    }

    /// Shows the neighbors our epoch and digest, so that those who are behind on either catch up.
    pub fn announce(&mut self, context: &mut Context) {
        self.update_digest(context);
        let solicit = Message::private(&SyncSolicit { reserved: 0 });
        for delay in [REPEAT_AFTER / 6, REPEAT_AFTER] {
            if self.planned.iter().filter(|(_, planned)| **planned == solicit).count() < 2 {
                self.plan(context, delay, solicit.clone());
            }
        }
    }

    fn flood(&mut self, context: &mut Context, message: Message) {
        self.update_digest(context);
        context.command(Command::Flood(Outgoing::broadcast(1, message.clone())));
        self.plan(context, REPEAT_AFTER, message);
    }

    fn plan(&mut self, context: &mut Context, delay: Duration, message: Message) {
        self.plans += 1;
        let at = context.now + delay.mul_f32(context.random.random_range(0.5..1.0));
        self.planned.insert(self.plans, message, at);
    }

    pub fn solicit(&mut self, context: &mut Context) {
        self.update_digest(context);
        if !context.router.local().interfaces.is_empty() {
            for delay in SOLICIT_AT.map(Duration::from_millis) {
                self.plan(context, delay, Message::private(&SyncSolicit { reserved: 0 }));
            }
        }
    }

    fn update_digest(&mut self, context: &Context) {
        let revoked =
            context.keyring.revocations().into_iter().map(|revocation| (1, revocation.revoked.key));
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
        is_solicit: bool,
    ) {
        self.resynced.expire(now);
        // A neighbor that has just started has forgotten its last resync.
        let is_resynced =
            self.resynced.get(&neighbor) == Some(&self.digest) && !(is_solicit && theirs.is_none());
        let is_queued = self.resyncs.iter().any(|(queued, _)| *queued == neighbor);
        if theirs != self.digest && !is_resynced && !is_queued && self.resyncs.len() < MAX_ENTRIES {
            self.resynced.insert(neighbor, self.digest, now + RESYNC_AGAIN_AFTER);
            self.resyncs.push_back((neighbor, 0));
        }
    }

    /// With nothing to tell, we still show the neighbor our digest, and it sends what it has.
    fn resync_next(&mut self, context: &mut Context) {
        let Some((neighbor, index)) = self.resyncs.pop_front() else { return };
        let revocations = context.keyring.revocations();
        let proofs = self.proofs.iter().map(|(_, proof)| Message::private(proof));
        let mut items = revocations.iter().map(Message::private).chain(proofs).skip(index);
        let message =
            items.next().unwrap_or_else(|| Message::private(&SyncSolicit { reserved: 0 }));
        if items.next().is_some() {
            self.resyncs.push_back((neighbor, index + 1));
        }
        context.outputs.push(Output::Send(Outgoing::to(neighbor, message)));
        self.next_resync = context.now + RESYNC_PACE;
    }

    pub fn add_digest(&self, message: &mut Message) {
        if let Some(digest) = self.digest {
            message.extensions.set(&SyncDigest { digest });
        }
    }

    pub fn receive(&mut self, context: &mut Context, mut received: Received) -> Option<Received> {
        let theirs = received.message.extensions.take::<SyncDigest>().map(|theirs| theirs.digest);
        let (sender, message) = (received.sender, &received.message);
        let is_solicit = message.open::<SyncSolicit>().is_some();
        let outcome = if let Some(proof) = message.open() {
            Some(proof.and_then(|proof| self.handle_proof(context, proof, false)))
        } else if let Some(revocation) = message.open() {
            Some(revocation.and_then(|revocation| {
                self.handle_revocation(context, &revocation, received.broadcast)
            }))
        } else {
            is_solicit.then_some(Ok(()))
        };
        if context.keyring.neighbor_key(sender.address).is_some() {
            self.compare_digests(context.now, sender, theirs, is_solicit);
        }
        let Some(outcome) = outcome else { return Some(received) };
        context.discard(outcome.err()?)
    }

    pub fn forget_proofs_against(&mut self, context: &Context, node: Ipv4Addr) {
        self.proofs.remove_where(|_, proof| proof.pseudo_header.sender == node);
        self.update_digest(context);
    }

    pub fn tick(&mut self, context: &mut Context) {
        let now = context.now;
        if self.proofs.first_due(now).is_some() {
            self.proofs.expire(now);
            self.update_digest(context);
        }
        while let Some((_, message)) = self.planned.pop_due(now) {
            context.outputs.push(Output::Send(Outgoing::broadcast(1, message)));
        }
        if self.next_resync <= now {
            self.resync_next(context);
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        let resync = (!self.resyncs.is_empty()).then_some(self.next_resync);
        earliest([self.proofs.next_deadline(), self.planned.next_deadline(), resync])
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
    if context.keyring.neighbor_key(node).is_none_or(|held| held == key) {
        context.outputs.push(Output::Identify(node, key));
        context.outputs.push(Output::Report(Finding::new(node, detector, Severity::Proof, reason)));
    }
}
