//! What a node sends by the clock: beacons, pulses and bait. All slow down in a quiet mesh.

use std::net::Ipv4Addr;
use std::time::Duration;

use rand::RngExt;
use rand::seq::IteratorRandom;

use super::hierarchy::{Seat, pulse_of};
use super::{Backbone, Turn};
use crate::routing::{Command, Outgoing};
use crate::support::Instant;
use crate::wire::Message;
use crate::wire::backbone::{BackboneRecord, Beacon, Heartbeat, Role};

const BEACON_OF_PARTNERS: Duration = Duration::from_secs(1);
const BEACON_WHEN_BUSY: Duration = Duration::from_secs(2);
const BEACON_WHEN_QUIET: Duration = Duration::from_secs(5);
/// Between a beacon and one that is sent early, for a change.
const LEAST_BEACON_GAP: Duration = Duration::from_millis(300);
/// The mesh is busy for this long after a search or a data packet.
const BUSY_FOR: Duration = Duration::from_secs(20);

const PULSE_AT_REST: Duration = Duration::from_secs(20);
const LEAST_PULSE_GAP: Duration = Duration::from_secs(4);
pub const PULSE_LIFETIME: Duration = Duration::from_secs(65);
/// A cluster regroups sooner if its center has moved by this many metres.
const DRIFT_M: f64 = 25.0;

/// In units of `bait_interval`: without a search since the last bait, and without data either.
const BAIT_WITH_DATA: u32 = 4;
const BAIT_WHEN_QUIET: u32 = 20;

#[derive(Default)]
pub struct Schedule {
    pub next_beacon: Instant,
    last_beacon: Option<(Instant, Beacon)>,
    last_bait: Instant,
    /// The next bait's share of its interval, so that no attacker can time it.
    bait_delay: f32,
    pub searched: Option<Instant>,
    pub carried_data: Option<Instant>,
}

impl Schedule {
    /// Brings the next beacon forward.
    pub fn hurry(&mut self, now: Instant) {
        let earliest = self.last_beacon.as_ref().map_or(now, |(sent, _)| *sent + LEAST_BEACON_GAP);
        self.next_beacon = self.next_beacon.min(earliest.max(now));
    }

    fn is_busy(&self, now: Instant) -> bool {
        self.searched.max(self.carried_data).is_some_and(|at| now - at < BUSY_FOR)
    }
}

impl Backbone {
    pub(super) fn send_beacon_if_due(&mut self, turn: &mut Turn) {
        let now = turn.now();
        let is_moving = self.readings.speed.is_some_and(|speed| speed >= 1.0);
        let count = |count: usize| u8::try_from(count).unwrap_or(u8::MAX);
        let beacon = Beacon {
            interval: match self.hierarchy.role(turn.address()) {
                Role::Head | Role::Vice => BEACON_OF_PARTNERS,
                _ if is_moving || self.schedule.is_busy(now) => BEACON_WHEN_BUSY,
                _ => BEACON_WHEN_QUIET,
            },
            digest: self.acts.book.digest(),
            power: self.readings.power,
            position: self.readings.position,
            monitors: count(self.neighborhood.monitors(&self.hierarchy)),
            uncovered: count(self.neighborhood.uncovered(&self.hierarchy)),
            branch: self.neighborhood.branch,
        };
        let gist = |beacon: &Beacon| {
            (
                beacon.digest == 0,
                beacon.interval,
                beacon.monitors == 0,
                beacon.uncovered == 0,
                beacon.branch.map(|branch| branch.cluster),
            )
        };
        if self.schedule.last_beacon.as_ref().is_none_or(|(_, last)| gist(last) != gist(&beacon)) {
            self.schedule.hurry(now);
        }
        if self.schedule.next_beacon <= now {
            self.schedule.next_beacon =
                now + beacon.interval.mul_f32(turn.context.random.random_range(0.85..1.0));
            // Without a seed there is no backbone to tell of. A seed's own beacons wake the others.
            if beacon.digest != 0 {
                // Neighbors that one flood has hurried should not collide.
                turn.context
                    .command(Command::Flood(Outgoing::broadcast(1, Message::private(&beacon))));
            }
            self.schedule.last_beacon = Some((now, beacon));
        }
    }

    pub(super) fn send_pulse_if_due(&mut self, turn: &mut Turn, seat: Seat) {
        let leads = self.hierarchy.leaders().any(|leader| leader.node == seat.node);
        let branch = self.neighborhood.branch.filter(|_| leads);
        let pulse = Heartbeat {
            power: self.readings.power,
            center: branch.and_then(|branch| branch.census.center),
            pool: self.own_pool(turn),
        };
        let last = self.acts.book.get(&seat.key, Heartbeat::SUBJECT);
        let age = last.map_or(Duration::MAX, |entry| {
            PULSE_LIFETIME.saturating_sub(entry.expires - turn.now())
        });
        // With one cluster there is nothing to regroup.
        let has_rivals = self.hierarchy.leaders().nth(1).is_some();
        let has_news = pulse_of(&self.acts.book, &seat).is_some_and(|last| {
            let drift = last.center.zip(pulse.center).map(|(old, new)| old.distance_to(new));
            last.pool != pulse.pool
                || has_rivals
                    && drift.map_or(last.center != pulse.center, |metres| metres > DRIFT_M)
        });
        if age >= if has_news { LEAST_PULSE_GAP } else { PULSE_AT_REST } {
            self.state(turn, BackboneRecord::Heartbeat(pulse));
        }
    }

    /// A bait goes through the whole mesh, so several heads share the work.
    pub(super) fn bait_if_due(&mut self, turn: &mut Turn, seat: Seat) {
        let (now, schedule) = (turn.now(), &self.schedule);
        let intervals = match schedule.searched {
            Some(searched) if searched > schedule.last_bait => 1,
            _ if schedule.is_busy(now) => BAIT_WITH_DATA,
            _ => BAIT_WHEN_QUIET,
        };
        let pause =
            self.settings.bait_interval * intervals * self.hierarchy.leaders().count() as u32;
        let due =
            schedule.last_bait.max(self.started) + pause.mul_f32(schedule.bait_delay.max(0.5));
        if now < due.max(turn.context.router.next_probe_at()) {
            return;
        }
        self.schedule.last_bait = now;
        self.schedule.bait_delay = turn.context.random.random_range(0.5..1.0);
        if let Some(address) = self.restricted_address(turn, seat) {
            self.tracer.cast(turn.context, address);
        }
    }

    /// An unused address of the cluster's pool or, if that has none, of the prefix.
    fn restricted_address(&self, turn: &mut Turn, seat: Seat) -> Option<Ipv4Addr> {
        let seed = self.hierarchy.seat(seat.cluster);
        let pool = seed.and_then(|seed| pulse_of(&self.acts.book, seed)?.pool);
        let is_free = |address: Ipv4Addr| !self.leasing.register.is_taken(address);
        let unused: Vec<Ipv4Addr> = pool
            .into_iter()
            .flat_map(super::leasing::addresses)
            .filter(|address| is_free(*address) && turn.context.can_ask_for(*address))
            .filter(|address| turn.context.router.entry_for(*address).is_none())
            .collect();
        unused
            .into_iter()
            .choose(turn.context.random)
            .or_else(|| turn.context.unused_address(is_free))
    }
}
