//! The route signatures that have been checked, for as long as they may be needed again.

use std::time::Duration;

use ipnet::Ipv4Net;

use crate::auth::Context;
use crate::support::TimedMap;
use crate::trust::keys::SignedRoute;
use crate::wire::SequenceNumber;
use crate::wire::keyed::RouteSignature;

const MAX_NETWORKS: usize = 4096;
/// Replies that are held or overtaken on their way carry numbers other than the table's.
const PER_NETWORK: usize = 4;
/// How long signatures outlast the last use of their route.
const KEPT: Duration = Duration::from_secs(30);

#[derive(Default)]
pub(super) struct Store(TimedMap<Ipv4Net, Vec<(SequenceNumber, RouteSignature)>, MAX_NETWORKS>);

impl Store {
    pub fn get(&self, route: SignedRoute) -> Option<&RouteSignature> {
        let found =
            self.0.get(&route.network)?.iter().find(|(sequence, _)| *sequence == route.sequence);
        found.map(|(_, signature)| signature)
    }

    pub fn newest(&self, network: Ipv4Net) -> Option<(SequenceNumber, &RouteSignature)> {
        let numbers = self.0.get(&network)?.iter().map(|(sequence, _)| Some(*sequence));
        let sequence = numbers.fold(None, SequenceNumber::newest)?;
        Some((sequence, self.get(SignedRoute { network, sequence })?))
    }

    pub fn insert(&mut self, context: &Context, route: SignedRoute, signature: RouteSignature) {
        self.forget_unused(context);
        let newest = self.newest(route.network).map(|(sequence, _)| sequence);
        let in_table = context.router.entry(route.network).and_then(|entry| entry.sequence);
        let mut signatures = self.0.remove(&route.network).unwrap_or_default();
        signatures.retain(|(sequence, _)| *sequence != route.sequence);
        // Replays of old signatures must not push out the ones that we rely on.
        let spare = signatures
            .iter()
            .position(|(sequence, _)| ![newest, in_table].contains(&Some(*sequence)));
        if let Some(index) = spare.filter(|_| signatures.len() >= PER_NETWORK) {
            signatures.remove(index);
        }
        signatures.reserve_exact(1);
        signatures.push((route.sequence, signature));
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
