//! Broken routes that are still to be reported, and RERR_RATELIMIT (RFC 3561 section 6.11).

use std::collections::BTreeSet;

use ipnet::Ipv4Net;

use super::table::RouteTable;
use super::{NeighborId, Recipient};
use crate::support::{Instant, RateLimit};
use crate::wire::{Body, Message, RouteError};

/// Leaves room for extensions within the longest message.
const DESTINATIONS_PER_MESSAGE: usize = 64;
const MAX_PENDING: usize = 4096;

/// What RERR_RATELIMIT holds back. It goes out together once there is room.
#[derive(Default)]
pub struct PendingErrors {
    networks: BTreeSet<Ipv4Net>,
    precursors: BTreeSet<NeighborId>,
    /// Somebody uses a broken route, and we do not know who.
    to_everyone: bool,
    limit: RateLimit,
}

impl PendingErrors {
    pub fn deadline(&self, per_second: u32) -> Option<Instant> {
        (!self.networks.is_empty()).then(|| self.limit.free_at(per_second))
    }

    /// Counts a RERR against the limit, if there is room for it.
    pub fn take_turn(&mut self, now: Instant, per_second: u32) -> bool {
        self.limit.take(now, per_second)
    }

    pub fn is_empty(&self) -> bool {
        self.networks.is_empty()
    }

    pub fn tell_precursors(&mut self, table: &mut RouteTable, network: Ipv4Net) {
        if let Some(route) = table.get_mut(network).filter(|route| !route.precursors.is_empty()) {
            self.precursors.append(&mut route.precursors);
            self.add(network);
        }
    }

    pub fn tell_everyone(&mut self, network: Ipv4Net) {
        self.to_everyone = true;
        self.add(network);
    }

    /// A route that came back while its RERR waited is no longer broken.
    pub fn drop_repaired(&mut self, table: &RouteTable) {
        self.networks.retain(|network| table.valid(*network).is_none());
        self.forget_recipients_if_done();
    }

    /// Takes as many destinations as fit into one RERR.
    pub fn take_batch(&mut self, table: &RouteTable) -> (Message, Vec<Recipient>) {
        let mut batch: Vec<Ipv4Net> = self.networks.iter().copied().collect();
        // Routes that have carried data go first, as anybody can send packets to absent hosts.
        batch.sort_by_key(|network| table.get(*network).and_then(|route| route.last_use).is_none());
        batch.truncate(DESTINATIONS_PER_MESSAGE);
        self.networks.retain(|network| !batch.contains(network));
        let unreachable = batch.into_iter().map(|network| table.unreachable(network)).collect();
        let recipients =
            if self.to_everyone { vec![Recipient::Everyone] } else { recipients(&self.precursors) };
        self.forget_recipients_if_done();
        (Message::new(Body::Error(RouteError { no_delete: false, unreachable })), recipients)
    }

    fn forget_recipients_if_done(&mut self) {
        if self.networks.is_empty() {
            self.precursors.clear();
            self.to_everyone = false;
        }
    }

    fn add(&mut self, network: Ipv4Net) {
        if self.networks.len() < MAX_PENDING {
            self.networks.insert(network);
        }
    }
}

/// A unicast to a sole precursor, else a broadcast on each interface that has one.
pub fn recipients(precursors: &BTreeSet<NeighborId>) -> Vec<Recipient> {
    if let (Some(sole), 1) = (precursors.first(), precursors.len()) {
        return vec![Recipient::Neighbor(*sole)];
    }
    let interfaces: BTreeSet<_> = precursors.iter().map(|hop| hop.interface).collect();
    interfaces.into_iter().map(Recipient::Interface).collect()
}
