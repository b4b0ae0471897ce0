//! MACs that neighbors have vouched for themselves. Anybody can forge ARP.

use super::{Effect, NeighborId, Router};
use crate::support::{Instant, TimedMap};
use crate::wire::frame::Mac;

pub(super) const MAX_PINS: usize = 1024;

/// The deadline is the time of pinning, so a full table gives up its oldest pin.
pub(super) type Pins = TimedMap<NeighborId, Mac>;

impl Router {
    pub fn pinned_mac(&self, neighbor: NeighborId) -> Option<Mac> {
        self.pins.get(&neighbor).copied()
    }

    pub(super) fn pin(&mut self, now: Instant, neighbor: NeighborId, mac: Mac) {
        if !mac.is_unicast() || self.pinned_mac(neighbor) == Some(mac) {
            return;
        }
        if self.pins.is_full()
            && let Some(oldest) = self.pins.first_due(Instant::NEVER)
        {
            self.unpin_where(|pinned| pinned == oldest);
        }
        self.pins.insert(neighbor, mac, now);
        if let Some(known) = self.neighbors.get_mut(&neighbor) {
            known.mac = Some(mac);
        }
        self.emit(Effect::Pin(neighbor, Some(mac)));
    }

    pub(super) fn unpin_where(&mut self, test: impl Fn(NeighborId) -> bool) {
        for neighbor in self.pins.keys_where(|neighbor, _| test(*neighbor)) {
            self.pins.remove(&neighbor);
            self.emit(Effect::Pin(neighbor, None));
        }
    }
}
