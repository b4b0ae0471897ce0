//! The route signatures that have been checked, for as long as they may be needed again.
//!
//! A signature bears no date. But one is known to be old if a newer has been seen, so each
//! destination's newest is kept long after its route.

use std::time::Duration;

use ipnet::Ipv4Net;

use crate::auth::Context;
use crate::support::{Instant, TimedMap};
use crate::trust::keys::SignedRoute;
use crate::wire::SequenceNumber;
use crate::wire::keyed::{PublicKey, RouteSignature};

const MAX_NETWORKS: usize = 4096;
/// Replies that are held or overtaken on their way carry numbers other than the table's.
const PER_NETWORK: usize = 4;
/// How long signatures outlast the last use of their route.
const KEPT: Duration = Duration::from_secs(24 * 3600);

pub(super) struct Stored {
    pub sequence: SequenceNumber,
    pub signature: RouteSignature,
    pub first_seen: Instant,
}

#[derive(Default)]
pub(super) struct Store(TimedMap<Ipv4Net, Vec<Stored>, MAX_NETWORKS>);

impl Store {
    pub fn get(&self, route: SignedRoute) -> Option<&RouteSignature> {
        let found = self.0.get(&route.network)?.iter().find(|it| it.sequence == route.sequence);
        found.map(|stored| &stored.signature)
    }

    pub fn newest(&self, network: Ipv4Net) -> Option<&Stored> {
        let newer = |one: &'_ Stored, other: &'_ Stored| other.sequence.is_newer_than(one.sequence);
        self.0
            .get(&network)?
            .iter()
            .reduce(|one, other| if newer(one, other) { other } else { one })
    }

    pub fn insert(&mut self, context: &Context, route: SignedRoute, signature: RouteSignature) {
        self.forget_unused(context);
        let newest = self.newest(route.network).map(|stored| stored.sequence);
        let entry = context.router.entry(route.network);
        let in_table = entry.and_then(|entry| entry.sequence);
        let mut signatures = self.0.remove(&route.network).unwrap_or_default();
        if entry.is_none() {
            // A new key counts from the start, and so may a gateway or a subnet's next router.
            signatures.retain(|old| is_host(route) && signer(&old.signature) == signer(&signature));
        }
        let same = signatures.extract_if(.., |old| old.sequence == route.sequence).next();
        let first_seen = same.map_or(context.now, |same| same.first_seen);
        // Replays of old signatures must not push out the ones that we rely on.
        let spare =
            signatures.iter().position(|old| ![newest, in_table].contains(&Some(old.sequence)));
        if let Some(index) = spare.filter(|_| signatures.len() >= PER_NETWORK) {
            signatures.remove(index);
        }
        signatures.reserve_exact(1);
        signatures.push(Stored { sequence: route.sequence, signature, first_seen });
        self.0.insert(route.network, signatures, context.now + KEPT);
    }

    fn forget_unused(&mut self, context: &Context) {
        while let Some((network, signatures)) = self.0.pop_due(context.now) {
            if context.router.entry(network).is_some() {
                self.0.insert(network, signatures, context.now + KEPT);
            }
        }
    }
}

fn is_host(route: SignedRoute) -> bool {
    route.network.prefix_len() == 32
}

fn signer(signature: &RouteSignature) -> PublicKey {
    signature.credential.certificate.body.key
}
