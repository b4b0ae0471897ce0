//! The nodes and links to steer around while another path exists, and the nodes to ignore.

use std::collections::BTreeSet;
use std::net::Ipv4Addr;
use std::time::Duration;

use crate::support::{Backoff, Instant, TimedMap, earliest};
use crate::wire::extension::Avoided;

const MAX_REMEMBERED: usize = 256;
/// Between two detours to one destination, as there may be no other path.
const DETOUR_PAUSE: Duration = Duration::from_secs(3);
/// How long something is bypassed before it gets another chance.
const BYPASS_TIME: Duration = Duration::from_secs(30);

#[derive(Default)]
pub struct Avoidance {
    avoided: Vec<Avoided>,
    blacklist: BTreeSet<Ipv4Addr>,
    bypassed: TimedMap<Avoided, (), MAX_REMEMBERED>,
    bypasses: Backoff<Avoided, MAX_REMEMBERED>,
    /// The avoid list on the latest request of each originator, and whether that was for us.
    wishes: TimedMap<(Ipv4Addr, bool), Vec<Avoided>, MAX_REMEMBERED>,
    /// By destination.
    detours: Backoff<Ipv4Addr, MAX_REMEMBERED>,
}

impl Avoidance {
    pub fn deadline(&self) -> Option<Instant> {
        earliest([self.bypassed.next_deadline(), self.wishes.next_deadline()])
    }

    pub fn expire(&mut self, now: Instant) {
        self.wishes.expire(now);
        self.bypassed.expire(now);
    }

    pub fn is_blacklisted(&self, node: Ipv4Addr) -> bool {
        self.blacklist.contains(&node)
    }

    pub fn set_blacklisted(&mut self, node: Ipv4Addr, is_blacklisted: bool) {
        match is_blacklisted {
            true => self.blacklist.insert(node),
            false => self.blacklist.remove(&node),
        };
    }

    pub fn is_avoided(&self, avoided: Avoided) -> bool {
        self.avoided.contains(&avoided) || self.bypassed.contains(&avoided)
    }

    pub fn is_bypassed(&self, avoided: Avoided) -> bool {
        self.bypassed.contains(&avoided)
    }

    /// What to avoid on the way between two nodes. An avoided node is still the best way to itself.
    pub fn between(&self, from: Ipv4Addr, to: Ipv4Addr) -> impl Iterator<Item = Avoided> {
        let ends = [Avoided::Node(from), Avoided::Node(to)];
        let bypassed = self.bypassed.iter().map(|(avoided, ())| avoided);
        self.avoided.iter().chain(bypassed).copied().filter(move |avoided| !ends.contains(avoided))
    }

    pub fn note_wish(
        &mut self,
        now: Instant,
        originator: Ipv4Addr,
        list: &[Avoided],
        is_for_us: bool,
    ) {
        if !list.is_empty() {
            self.wishes.insert((originator, is_for_us), list.to_vec(), now + BYPASS_TIME);
        }
    }

    /// What a node has lately asked its routes to avoid.
    pub fn wish_of(&self, node: Ipv4Addr) -> &[Avoided] {
        self.wishes.get(&(node, false)).map_or(self.shared_with(node), |list| list)
    }

    /// The same, if that was on its way to us. A discovery sets the route in both directions, so ours
    /// for that node would else undo its detour.
    pub fn shared_with(&self, node: Ipv4Addr) -> &[Avoided] {
        self.wishes.get(&(node, true)).map_or(&[], |list| list)
    }

    /// The end of a bypass that is longer than the last one, unless that still runs.
    pub fn next_bypass(&mut self, now: Instant, avoided: Avoided) -> Option<Instant> {
        self.bypasses.take(now, avoided, BYPASS_TIME, 16)
    }

    pub fn bypass(&mut self, now: Instant, avoided: Avoided, until: Instant) {
        self.bypassed.insert(avoided, (), until);
        self.bypassed.expire(now);
        self.detours.clear();
    }

    /// Replaces the list, and returns what was not on it before.
    pub fn replace(&mut self, avoided: Vec<Avoided>) -> Vec<Avoided> {
        let mut added = avoided.clone();
        added.retain(|avoided| !self.avoided.contains(avoided));
        self.avoided = avoided;
        if !added.is_empty() {
            self.detours.clear();
        }
        added
    }

    pub fn allow_detour(&mut self, now: Instant, destination: Ipv4Addr) -> bool {
        self.detours.take(now, destination, DETOUR_PAUSE, 16).is_some()
    }
}
