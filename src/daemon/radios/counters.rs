//! When to read one radio's station counters, and what has changed between two readings.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::daemon::queues::{HARMLESS_BACKLOG, LEAST_SPACING, MOST_SPACING};
use crate::linux::nl80211::{Station, Stations};
use crate::routing::Transmissions;
use crate::support::Instant;
use crate::wire::frame::Mac;

const SHORTEST_INTERVAL: Duration = Duration::from_millis(200);
/// Each reading without a change doubles the interval, up to this many times.
const MOST_DOUBLINGS: u32 = 4;
/// For a driver that tells nothing of its stations. It may in another mode.
const LONGEST_INTERVAL: Duration = Duration::from_secs(30);
/// Readings share the radio's bus with its data, and get a tenth of the time.
const INTERVAL_PER_DURATION: u32 = 10;

#[derive(Debug, Default, PartialEq)]
pub(super) struct Changes {
    pub(super) transmissions: Vec<Transmissions>,
    pub(super) is_congested: bool,
}

#[derive(Default)]
pub(super) struct Counters {
    stations: BTreeMap<[u8; 6], Station>,
    /// When the latest reading began, whatever came of it.
    asked_at: Option<Instant>,
    is_reading: bool,
    /// When the reading of `stations` began.
    read_at: Option<Instant>,
    /// Of the last two readings. One slow one may be no more than a busy processor.
    durations: [Duration; 2],
    doublings: u32,
    has_counted: bool,
    is_unreported: bool,
}

impl Counters {
    /// When the next periodic reading is due; `None` during one.
    pub(super) fn due(&self) -> Option<Instant> {
        let rest = self.durations[0].min(self.durations[1]) * INTERVAL_PER_DURATION;
        self.after(match self.is_unreported {
            true => LONGEST_INTERVAL,
            false => rest.clamp(SHORTEST_INTERVAL * (1 << self.doublings), LONGEST_INTERVAL),
        })
    }

    /// The same for a reading that somebody waits for.
    pub(super) fn earliest(&self) -> Option<Instant> {
        self.after(LEAST_SPACING)
    }

    /// Whether the last reading tells how the queues were at that time.
    pub(super) fn covers(&self, time: Instant) -> bool {
        self.read_at.is_some_and(|at| time - at < LEAST_SPACING)
    }

    /// Traffic ends the backoff, unless this driver has never counted any.
    pub(super) fn note_traffic(&mut self) {
        if self.has_counted {
            self.doublings = 0;
        }
    }

    pub(super) fn begin_reading(&mut self, now: Instant) {
        (self.asked_at, self.is_reading) = (Some(now), true);
    }

    /// `None` is a reading that failed.
    pub(super) fn end_reading(&mut self, reading: Option<Stations>, duration: Duration) -> Changes {
        self.is_reading = false;
        self.durations = [self.durations[1], duration];
        self.is_unreported = reading == Some(Stations::Unreported);
        let changes = match reading {
            Some(Stations::Listed(stations)) => self.compare(&stations),
            Some(Stations::Unreported) => self.compare(&[]),
            None => Changes::default(),
        };
        self.has_counted |= !changes.transmissions.is_empty();
        let has_changed = changes != Changes::default();
        self.doublings = if has_changed { 0 } else { MOST_DOUBLINGS.min(self.doublings + 1) };
        changes
    }

    fn after(&self, interval: Duration) -> Option<Instant> {
        (!self.is_reading).then(|| self.asked_at.map_or(Instant::ORIGIN, |at| at + interval))
    }

    fn compare(&mut self, stations: &[Station]) -> Changes {
        let latest = stations.iter().map(|station| (station.mac, *station)).collect();
        let former = std::mem::replace(&mut self.stations, latest);
        let former_at = std::mem::replace(&mut self.read_at, self.asked_at);
        let is_recent =
            self.read_at.zip(former_at).is_some_and(|(at, was)| at - was < MOST_SPACING);

        let mut changes = Changes::default();
        let mut waiting = 0_u32;
        for station in stations {
            let before = former.get(&station.mac);
            waiting = waiting.saturating_add(station.waiting);
            changes.is_congested |= is_recent
                && station.dropped != 0
                && before.is_none_or(|before| before.dropped != station.dropped);
            // A count that fell belongs to a station that the kernel forgot and met again.
            if let Some(before) = before
                && let Some(sent) = station.sent.checked_sub(before.sent)
                && let Some(failed) = station.failed.checked_sub(before.failed)
                && (sent, failed) != (0, 0)
            {
                let receiver = Mac(station.mac);
                changes.transmissions.push(Transmissions { receiver, sent, failed });
            }
        }
        changes.is_congested |= waiting > HARMLESS_BACKLOG;
        changes
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(milliseconds: u64) -> Instant {
        Instant::ORIGIN + Duration::from_millis(milliseconds)
    }

    fn peer(sent: u32, failed: u32) -> Station {
        Station { mac: [2; 6], sent, failed, ..Station::default() }
    }

    fn read(counters: &mut Counters, time: u64, station: Station) -> Changes {
        counters.begin_reading(at(time));
        counters.end_reading(Some(Stations::Listed(vec![station])), Duration::ZERO)
    }

    /// Makes the reading that is due, and returns the milliseconds from it to the next.
    fn interval_after(counters: &mut Counters, reading: Stations, milliseconds: u64) -> u128 {
        let now = counters.due().unwrap();
        counters.begin_reading(now);
        assert_eq!((counters.due(), counters.earliest()), (None, None));
        counters.end_reading(Some(reading), Duration::from_millis(milliseconds));
        (counters.due().unwrap() - now).as_millis()
    }

    #[test]
    fn only_the_growth_of_a_known_stations_counts_is_reported() {
        let mut counters = Counters::default();
        assert_eq!(read(&mut counters, 0, peer(50, 5)).transmissions, []);
        let growth = Transmissions { receiver: Mac([2; 6]), sent: 10, failed: 1 };
        assert_eq!(read(&mut counters, 200, peer(60, 6)).transmissions, [growth]);
        assert_eq!(read(&mut counters, 400, peer(3, 0)).transmissions, []);
    }

    #[test]
    fn fresh_drops_and_a_backlog_are_congestion_and_drops_of_unknown_age_are_not() {
        let mut counters = Counters::default();
        let mut is_congested = |time, dropped, waiting| {
            read(&mut counters, time, Station { dropped, waiting, ..peer(0, 0) }).is_congested
        };
        assert!(!is_congested(0, 70, 0));
        assert!(is_congested(1000, 71, 0));
        assert!(!is_congested(2000, 71, 2));
        assert!(is_congested(3000, 71, 3));
        assert!(!is_congested(60_000, 99, 0));
    }

    #[test]
    fn a_reading_covers_the_moments_just_after_it_and_a_failed_one_covers_none() {
        let mut counters = Counters::default();
        read(&mut counters, 1000, peer(0, 0));
        assert!(counters.covers(at(1049)) && !counters.covers(at(1050)));
        counters.begin_reading(at(2000));
        counters.end_reading(None, Duration::ZERO);
        assert!(!counters.covers(at(2000)));
        assert_eq!(counters.earliest(), Some(at(2050)));
    }

    #[test]
    fn readings_without_changes_grow_rare_until_a_radio_that_counts_has_traffic() {
        let mut counters = Counters::default();
        let listed = |sent| Stations::Listed(vec![peer(sent, 0)]);
        let intervals = [0; 5].map(|sent| interval_after(&mut counters, listed(sent), 0));
        assert_eq!(intervals, [400, 800, 1600, 3200, 3200]);
        counters.note_traffic();
        assert_eq!(interval_after(&mut counters, listed(0), 0), 3200);

        let intervals = [1; 3].map(|sent| interval_after(&mut counters, listed(sent), 0));
        assert_eq!(intervals, [200, 400, 800]);
        let backed_off = counters.due().unwrap();
        counters.note_traffic();
        assert_eq!(backed_off - counters.due().unwrap(), Duration::from_millis(600));
    }

    #[test]
    fn a_slow_driver_is_read_less_often_and_one_that_tells_nothing_seldom() {
        let mut counters = Counters::default();
        read(&mut counters, 0, peer(0, 0));
        let listed = |sent| Stations::Listed(vec![peer(sent, 0)]);
        let intervals = [1, 2].map(|sent| interval_after(&mut counters, listed(sent), 80));
        assert_eq!(intervals, [200, 800]);
        assert_eq!(interval_after(&mut counters, Stations::Unreported, 0), 30_000);
    }
}
