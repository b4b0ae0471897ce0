//! What a node sends by the clock: beacons, heartbeats and bait. All slow down in a quiet mesh.

use std::net::Ipv4Addr;
use std::time::Duration;

use rand::RngExt;
use rand::seq::IteratorRandom;

use super::hierarchy::Hierarchy;
use super::replicator::broadcast;
use super::roster::{HEARTBEAT_LIFETIME, Roster};
use super::{KeyedContext, Neighborhood, leasing};
use crate::routing::Command;
use crate::support::Instant;
use crate::wire::backbone::{BackboneRecord, Beacon, Heartbeat, Pool, Role};

const BEACON_OF_PARTNERS: Duration = Duration::from_secs(1);
const BEACON_WHEN_BUSY: Duration = Duration::from_secs(2);
const BEACON_WHEN_QUIET: Duration = Duration::from_secs(5);
/// Between a beacon and one that is sent early, for a change.
const LEAST_BEACON_GAP: Duration = Duration::from_millis(300);
/// The mesh is busy for this long after a route discovery or a data packet.
const BUSY_FOR: Duration = Duration::from_secs(20);

const HEARTBEAT_AT_REST: Duration = Duration::from_secs(20);
const LEAST_HEARTBEAT_GAP: Duration = Duration::from_secs(4);
/// A cluster regroups sooner if its center has moved by this many metres.
const DRIFT_M: f64 = 25.0;

/// In units of `bait_interval`: without a discovery since the last bait, and without data either.
const BAIT_WITH_DATA: u32 = 4;
const BAIT_WHEN_QUIET: u32 = 20;

#[derive(Default)]
pub struct Schedule {
    next_beacon: Instant,
    last_beacon: Option<(Instant, Beacon)>,
    last_bait: Instant,
    /// The next bait's share of its interval, so that no attacker can time it.
    bait_delay: f32,
    last_discovery: Option<Instant>,
    last_data: Option<Instant>,
}

impl Schedule {
    pub fn next_beacon(&self) -> Instant {
        self.next_beacon
    }

    pub fn note_discovery(&mut self, now: Instant) {
        self.last_discovery = Some(now);
    }

    pub fn note_data(&mut self, now: Instant) {
        self.last_data = Some(now);
    }

    /// Brings the next beacon forward.
    pub fn hurry(&mut self, now: Instant) {
        let earliest = self.last_beacon.as_ref().map_or(now, |(sent, _)| *sent + LEAST_BEACON_GAP);
        self.next_beacon = self.next_beacon.min(earliest.max(now));
    }

    fn is_busy(&self, now: Instant) -> bool {
        self.last_discovery.max(self.last_data).is_some_and(|at| now - at < BUSY_FOR)
    }

    pub fn send_beacon_if_due(
        &mut self,
        context: &mut KeyedContext,
        roster: &Roster,
        neighborhood: &Neighborhood,
    ) {
        let (now, readings, hierarchy) = (context.now, context.readings, roster.hierarchy());
        let is_moving = readings.speed.is_some_and(|speed| speed >= 1.0);
        let count = |count: usize| u8::try_from(count).unwrap_or(u8::MAX);
        let beacon = Beacon {
            interval: match hierarchy.role(context.own.address) {
                Role::Head | Role::Vice => BEACON_OF_PARTNERS,
                _ if is_moving || self.is_busy(now) => BEACON_WHEN_BUSY,
                _ => BEACON_WHEN_QUIET,
            },
            digest: roster.db().digest(),
            power: readings.power,
            position: readings.position,
            monitors: count(neighborhood.monitors(hierarchy)),
            uncovered: count(neighborhood.uncovered(hierarchy)),
            branch: neighborhood.branch(),
        };
        let gist = |&Beacon { digest, interval, monitors, uncovered, branch, .. }: &Beacon| {
            (digest == 0, interval, monitors == 0, uncovered == 0, branch.map(|own| own.cluster))
        };
        if self.last_beacon.as_ref().is_none_or(|(_, last)| gist(last) != gist(&beacon)) {
            self.hurry(now);
        }
        if self.next_beacon <= now {
            self.next_beacon =
                now + beacon.interval.mul_f32(context.random.random_range(0.85..1.0));
            // Without a seed there is no backbone to tell of. A seed's own beacons wake the others.
            if beacon.digest != 0 {
                // With a flood's jitter, so that neighbors which one flood has hurried do not collide.
                context.command(Command::Flood(broadcast(&beacon)));
            }
            self.last_beacon = Some((now, beacon));
        }
    }

    /// The restricted address to bait with, if this node leads a cluster and it is time. A bait
    /// goes through the whole mesh, so several heads share the work.
    pub fn bait_if_due(
        &mut self,
        context: &mut KeyedContext,
        hierarchy: &Hierarchy,
    ) -> Option<Ipv4Addr> {
        let (now, keyring) = (context.now, context.keyring);
        let own = hierarchy.leaders().find(|leader| leader.node == context.own.address)?;
        let intervals = match self.last_discovery {
            Some(at) if at > self.last_bait => 1,
            _ if self.is_busy(now) => BAIT_WITH_DATA,
            _ => BAIT_WHEN_QUIET,
        };
        let pause = context.settings.bait_interval * intervals * hierarchy.leaders().count() as u32;
        let due = self.last_bait.max(context.started) + pause.mul_f32(self.bait_delay.max(0.5));
        if now < due.max(context.router.next_probe_at()) {
            return None;
        }
        (self.last_bait, self.bait_delay) = (now, context.random.random_range(0.5..1.0));

        // An unused address of the cluster's pool or, if that has none, of the prefix.
        let pool = hierarchy.member(own.cluster).and_then(|seed| seed.pool());
        let is_free = |address: Ipv4Addr| !keyring.is_leased(address);
        let unused: Vec<Ipv4Addr> = (pool.into_iter().flat_map(leasing::addresses))
            .filter(|address| is_free(*address) && context.can_ask_for(*address))
            .filter(|address| context.router.entry_for(*address).is_none())
            .collect();
        unused.into_iter().choose(context.random).or_else(|| context.unused_address(is_free))
    }
}

pub fn send_heartbeat_if_due(
    context: &mut KeyedContext,
    roster: &mut Roster,
    neighborhood: &Neighborhood,
    pool: Option<Pool>,
) {
    let branch =
        neighborhood.branch().filter(|_| roster.hierarchy().is_leader(context.own.address));
    let center = branch.and_then(|branch| branch.census.center);
    if let Some(entry) = roster.db().get(&context.own.key, Heartbeat::SUBJECT)
        && let BackboneRecord::Heartbeat(last) = entry.says()
    {
        let drift = last.center.zip(center).map(|(old, new)| old.distance_to(new));
        // With one cluster there is nothing to regroup.
        let has_moved = roster.hierarchy().leaders().nth(1).is_some()
            && drift.map_or(last.center != center, |metres| metres > DRIFT_M);
        let gap =
            if has_moved || last.pool != pool { LEAST_HEARTBEAT_GAP } else { HEARTBEAT_AT_REST };
        if HEARTBEAT_LIFETIME.saturating_sub(entry.expires - context.now) < gap {
            return;
        }
    }
    let power = context.readings.power;
    roster.originate(context, BackboneRecord::Heartbeat(Heartbeat { power, center, pool }));
}
