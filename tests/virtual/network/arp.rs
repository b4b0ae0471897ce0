//! The kernel's neighbor table, with Linux's default times. Only the 802.11 channel has it, as
//! ARP costs nothing on the ideal medium.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use aodvd::support::Instant;
use aodvd::wire::frame::Arp;
use rand::RngExt;

use super::air::{Cargo, Transmission};
use super::{Event, Network};

const REACHABLE_TIME: Duration = Duration::from_secs(30);
const DELAY_FIRST_PROBE: Duration = Duration::from_secs(5);
const RETRANSMIT_TIME: Duration = Duration::from_secs(1);
const SOLICITATIONS: u8 = 3;
/// About what `unres_qlen_bytes` holds.
const MOST_WAITING: usize = 100;

#[derive(Default)]
struct Entry {
    /// `None` until the MAC is known. Once it has passed, the entry is stale.
    reachable_until: Option<Instant>,
    solicit_at: Option<Instant>,
    solicitations: u8,
    waiting: Vec<Transmission>,
}

#[derive(Default)]
pub(super) struct NeighborTable {
    entries: BTreeMap<usize, Entry>,
    pub pinned: BTreeSet<usize>,
}

impl Network {
    /// Sends an IP packet once the receiver's MAC is known.
    pub(super) fn resolve_and_emit(&mut self, transmission: Transmission) {
        let (node, now) = (transmission.from, self.now);
        let table = &mut self.stations[node].neighbors;
        let Some(to) = transmission.to.filter(|to| !table.pinned.contains(to)) else {
            return self.emit(transmission);
        };
        let entry = table.entries.entry(to).or_default();
        let solicit_at = match entry.reachable_until {
            _ if entry.solicit_at.is_some() => None,
            Some(until) => (until <= now).then_some(now + DELAY_FIRST_PROBE),
            None => Some(now),
        };
        entry.solicit_at = entry.solicit_at.or(solicit_at);
        if entry.reachable_until.is_some() {
            self.emit(transmission);
        } else {
            entry.waiting.push(transmission);
            entry.waiting.drain(..entry.waiting.len().saturating_sub(MOST_WAITING));
        }
        if let Some(at) = solicit_at {
            self.schedule(at, Event::Solicit(node, to));
        }
    }

    pub(super) fn solicit(&mut self, node: usize, neighbor: usize) {
        let entries = &mut self.stations[node].neighbors.entries;
        let is_due = |entry: &&mut Entry| entry.solicit_at == Some(self.now);
        let Some(entry) = entries.get_mut(&neighbor).filter(is_due) else { return };
        if entry.solicitations == SOLICITATIONS {
            return drop(entries.remove(&neighbor));
        }
        entry.solicitations += 1;
        entry.solicit_at = Some(self.now + RETRANSMIT_TIME);
        let to = entry.reachable_until.map(|_| neighbor);
        let (sender, target) = (self.address_of(node), self.address_of(neighbor));
        let cargo = Cargo::Arp { arp: Arp { is_reply: false, sender, target }, is_probe: false };
        self.emit(Transmission { from: node, to, cargo });
        self.schedule(self.now + RETRANSMIT_TIME, Event::Solicit(node, neighbor));
    }

    /// A request for our address makes a stale entry. A reply makes none, but confirms one, even
    /// if it answers the daemon's probe.
    pub(super) fn learn_from_arp(&mut self, node: usize, heard: &Transmission, arp: Arp) {
        let asks_for_us = !arp.is_reply && arp.target == self.address_of(node);
        let entries = &mut self.stations[node].neighbors.entries;
        if asks_for_us {
            entries.entry(heard.from).or_default();
        }
        let Some(entry) = entries.get_mut(&heard.from) else { return };
        let lasts = match arp.is_reply && heard.to.is_some() {
            true => REACHABLE_TIME.mul_f64(self.random.random_range(0.5..1.5)),
            false if entry.reachable_until.is_none() => Duration::ZERO,
            false => return,
        };
        let known = Entry { reachable_until: Some(self.now + lasts), ..Entry::default() };
        let waiting = std::mem::replace(entry, known).waiting;
        waiting.into_iter().for_each(|transmission| self.resolve_and_emit(transmission));
    }
}
