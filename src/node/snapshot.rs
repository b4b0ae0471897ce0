//! Putting a node's state into the types of [`report`](super::report).

use std::time::Duration;

use super::Node;
use super::report::{self, Snapshot};
use crate::defense::Status;
use crate::routing::{InterfaceId, Router};
use crate::support::Instant;
use crate::trust::keys::{Keyring, fingerprint};
use crate::trust::{FindingRecord, Ledger, Subject};
use crate::wire::Cost;

impl Node {
    pub(super) fn snapshot(&self, description: &Status) -> Snapshot {
        let (router, ledger) = (&self.shared.router.borrow(), &self.shared.ledger.borrow());
        Snapshot {
            status: self.status(router, description),
            routes: routes(self.now, router),
            neighbors: neighbors(self.now, router, description),
            blacklist: blacklist(self.now, ledger),
            records: records(self.now, router, ledger),
            stats: self.counters.0.clone(),
            backbone: (description.get().cloned().zip(self.leasing.as_ref()))
                .map(|(view, running)| running.machine.describe(view)),
        }
    }

    fn status(&self, router: &Router, description: &Status) -> report::Status {
        let local = router.local();
        let (keys, keyring) = (self.settings.keys.as_ref(), self.shared.keyring.borrow());
        let is_attached = !local.interfaces.is_empty();
        report::Status {
            address: Some(local.address).filter(|address| !address.is_unspecified()),
            mode: if keys.is_some() { "keyed" } else { "open" }.into(),
            key: keys.map(|keys| fingerprint(&keys.identity.certificate().body.key)),
            accepts_open: keys.is_none_or(|keys| keys.accept_open),
            revoked_keys: keyring
                .iter()
                .flat_map(Keyring::revocations)
                .map(|revocation| fingerprint(&revocation.revoked.key))
                .collect(),
            overhearing: self.stations.can_overhear(self.now),
            role: description
                .get::<crate::backbone::view::View>()
                .map(|view| view.role)
                .unwrap_or_default()
                .name()
                .into(),
            prefix: is_attached.then_some(local.prefix),
            interfaces: local.interfaces.iter().map(|interface| interface.name.clone()).collect(),
            defenses: self.settings.defense.active(keys.is_some()),
            sequence: router.own_sequence().0,
            uptime_s: seconds(self.now - self.started),
            reboot_wait_s: seconds(router.wait_end() - self.now),
            queued_packets: router.queued_packets(),
        }
    }
}

fn routes(now: Instant, router: &Router) -> Vec<report::Route> {
    let routes = router.routes().map(|(network, route, expiry)| report::Route {
        destination: network.addr(),
        prefix_length: network.prefix_len(),
        next_hop: route.next_hop.address,
        interface: interface_name(router, route.next_hop.interface),
        hops: route.hops,
        cost: route.valid.then(|| transmissions(router.route_cost(now, route))),
        sequence: route.sequence.unwrap_or_default().0,
        sequence_known: route.sequence.is_some(),
        valid: route.valid,
        expires_in_s: seconds(expiry - now),
        precursors: route.precursors.iter().map(|precursor| precursor.address).collect(),
    });
    routes.collect()
}

fn neighbors(now: Instant, router: &Router, description: &Status) -> Vec<report::Neighbor> {
    let neighbors = router.neighbors().iter().map(|(hop, neighbor)| {
        let forwarding = description.forwarding.get(&hop.address).copied().unwrap_or_default();
        let link = match (router.is_two_way(now, hop), router.is_one_way(now, hop)) {
            _ if router.is_weak(hop.address) => "weak",
            (true, _) => "two-way",
            (_, true) => "unanswered",
            _ => "unchecked",
        };
        report::Neighbor {
            address: hop.address,
            interface: interface_name(router, hop.interface),
            mac: neighbor.mac.map(|mac| mac.to_string()),
            link: link.into(),
            cost: router
                .qualities()
                .is_measured(now, hop)
                .then(|| transmissions(router.link_cost(now, hop))),
            last_heard_s: seconds(now - neighbor.heard_at),
            forwarded: forwarding.forwarded,
            overheard: forwarding.overheard,
            dropcount: forwarding.dropcount,
            mtv: forwarding.mtv,
        }
    });
    neighbors.collect()
}

fn blacklist(now: Instant, ledger: &Ledger) -> Vec<report::BlacklistEntry> {
    let entries =
        ledger.blacklist_entries().map(|(address, sentence, until)| report::BlacklistEntry {
            address,
            detector: sentence.detector.clone(),
            reason: sentence.reason.clone(),
            expires_in_s: (until - now).as_secs_f64().ceil() as u64,
        });
    entries.collect()
}

fn records(now: Instant, router: &Router, ledger: &Ledger) -> Vec<report::Record> {
    let records = ledger.subjects().map(|(subject, notes)| {
        let (address, link_to) = match subject {
            Subject::Node(node) => (node, None),
            Subject::Link(one, other) => (one, Some(other)),
        };
        let standing = match subject.node().is_some_and(|node| router.is_blacklisted(node)) {
            true => "blacklisted",
            false if ledger.avoided_until(subject).is_some() => "avoided",
            false => "clear",
        };
        let findings = notes.iter().map(|note| finding(now, note)).collect();
        report::Record { address, link_to, standing: standing.into(), findings }
    });
    records.collect()
}

fn finding(now: Instant, note: &FindingRecord) -> report::Finding {
    report::Finding {
        detector: note.finding.detector.into(),
        weight: note.finding.severity.name().into(),
        reason: note.finding.reason.clone(),
        times: note.times,
        age_s: seconds(now - note.at),
    }
}

fn interface_name(router: &Router, id: InterfaceId) -> Option<String> {
    router.local().interface(id).map(|interface| interface.name.clone())
}

/// To the millisecond.
fn seconds(span: Duration) -> f64 {
    span.as_millis() as f64 / 1000.0
}

/// To two decimals.
fn transmissions(cost: Cost) -> f64 {
    (f64::from(cost.transmissions()) * 100.0).round() / 100.0
}
