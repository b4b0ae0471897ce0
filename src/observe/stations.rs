//! What the radio has shown that it can overhear.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::routing::InterfaceId;
use crate::support::{Instant, TimedMap};
use crate::wire::frame::Mac;

const MAX_STATIONS: usize = 1024;
const MEMORY: Duration = Duration::from_secs(600);

pub struct OverheardStations {
    /// When each interface last caught a unicast frame between two other stations.
    interfaces: BTreeMap<InterfaceId, Instant>,
    /// Stations that have sent such a frame.
    audible: TimedMap<Mac, ()>,
    /// Stations to which another has sent ARP or AODV, and which therefore exist.
    addressed: TimedMap<Mac, ()>,
}

impl Default for OverheardStations {
    fn default() -> Self {
        Self {
            interfaces: BTreeMap::new(),
            audible: TimedMap::new(MAX_STATIONS),
            addressed: TimedMap::new(MAX_STATIONS),
        }
    }
}

impl OverheardStations {
    /// Returns whether the transmitter had not been overheard lately.
    pub fn hear(
        &mut self,
        now: Instant,
        interface: InterfaceId,
        transmitter: Mac,
        addressed: Option<Mac>,
    ) -> bool {
        self.interfaces.retain(|_, at| now - *at < MEMORY);
        self.interfaces.insert(interface, now);
        if let Some(receiver) = addressed {
            self.addressed.insert(receiver, (), now + MEMORY);
        }
        self.audible.expire(now);
        let is_news = !self.audible.contains(&transmitter);
        if is_news {
            self.audible.insert(transmitter, (), now + super::AUDIBLE_FOR / 4);
        }
        is_news
    }

    pub fn knows(&self, station: Mac) -> bool {
        self.addressed.contains(&station) || self.audible.contains(&station)
    }

    pub fn can_overhear(&self, now: Instant) -> bool {
        self.interfaces.values().any(|at| now - *at < MEMORY)
    }
}
