//! What the radio has shown that it can overhear.

use std::time::Duration;

use crate::support::{Instant, TimedMap};
use crate::wire::frame::Mac;

const MAX_STATIONS: usize = 1024;
const MEMORY: Duration = Duration::from_secs(600);

#[derive(Default)]
pub struct OverheardStations {
    /// When the radio last caught a unicast frame between two other stations.
    overheard_at: Option<Instant>,
    /// Stations that have sent such a frame.
    audible: TimedMap<Mac, (), MAX_STATIONS>,
    /// Stations to which another has sent ARP or AODV, and which therefore exist.
    addressed: TimedMap<Mac, (), MAX_STATIONS>,
}

impl OverheardStations {
    /// Returns whether the transmitter had not been overheard lately.
    pub fn hear(&mut self, now: Instant, transmitter: Mac, addressed: Option<Mac>) -> bool {
        self.overheard_at = Some(now);
        if let Some(receiver) = addressed {
            self.addressed.insert(receiver, (), now + MEMORY);
        }
        self.audible.expire(now);
        let is_new = !self.audible.contains(&transmitter);
        if is_new {
            self.audible.insert(transmitter, (), now + super::AUDIBLE_FOR / 4);
        }
        is_new
    }

    pub fn knows(&self, station: Mac) -> bool {
        self.addressed.contains(&station) || self.audible.contains(&station)
    }

    pub fn can_overhear(&self, now: Instant) -> bool {
        self.overheard_at.is_some_and(|at| now - at < MEMORY)
    }
}
