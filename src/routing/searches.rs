//! The searches that are under way, and which of them goes first when requests are scarce.

use std::cmp::Reverse;
use std::net::Ipv4Addr;
use std::time::Duration;

use ipnet::Ipv4Net;

use super::search_plan::{Attempt, Plan};
use super::{Airtime, Parameters, Priority};
use crate::support::{Instant, RateLimit, TimedMap};
use crate::wire::extension::Avoided;

const MAX_SEARCHES: usize = 256;
/// Also what a node assumes before its first search.
const SHORTEST_HOP_TIME: Duration = Duration::from_millis(2);
const ABSENCE_REMEMBERED: Duration = Duration::from_secs(60);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Purpose {
    /// There is no route, and this node wants one.
    Traffic,
    /// A link broke under others' traffic, and the precursors have not been told (section 6.12).
    Repair { network: Ipv4Net, old_hops: u8 },
    /// The precursors have been told, and the search is only for the packets that it holds.
    Salvage,
    /// Any route that there is stays in use meanwhile.
    Detour,
}

/// How likely a search is to be worth its requests, from the most to the least.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Standing {
    /// The destination has answered before.
    Known,
    /// More than one packet has come for it.
    InDemand,
    FirstTime,
    /// The whole mesh has been asked in vain.
    Absent,
}

pub(super) struct Search {
    pub purpose: Purpose,
    pub standing: Standing,
    pub plan: Plan,
    pub started: Instant,
    /// Each request so far, with its time, and the ID of the latest.
    pub asked: Vec<(Attempt, Instant)>,
    pub latest_id: u32,
    pub held_back_since: Option<Instant>,
    /// Its replies are known to be late.
    pub lingers_until: Instant,
}

impl Search {
    /// The newest goes first, so that a sweep of addresses delays nothing that comes after it.
    fn rank(&self) -> (Standing, Reverse<Instant>) {
        (self.standing, Reverse(self.started))
    }
}

pub(super) struct Searches {
    /// The deadline is the time of the next attempt, or of giving up.
    pub under_way: TimedMap<Ipv4Addr, Search>,
    /// The avoid list of our latest request for each destination, while replies may still come.
    pub asked: TimedMap<Ipv4Addr, Vec<Avoided>>,
    /// The destinations of our requests that neighbors may have forwarded.
    pub flooded: TimedMap<Ipv4Addr, ()>,
    absent: TimedMap<Ipv4Addr, ()>,
    limit: RateLimit,
    /// Parts of RREQ_RATELIMIT, so that neither tests nor long shots can hold up a repair.
    asks: RateLimit,
    long_shots: RateLimit,
    /// How long a hop has taken in recent searches, without the jitter.
    measured_hop_time: Duration,
    /// That of our neighbors' latest forward of a request of ours.
    pub jitter_window: Duration,
}

impl Default for Searches {
    fn default() -> Self {
        Self {
            under_way: TimedMap::new(MAX_SEARCHES),
            asked: TimedMap::new(4 * MAX_SEARCHES),
            flooded: TimedMap::new(4 * MAX_SEARCHES),
            absent: TimedMap::new(4 * MAX_SEARCHES),
            limit: RateLimit::default(),
            asks: RateLimit::default(),
            long_shots: RateLimit::default(),
            measured_hop_time: Duration::ZERO,
            jitter_window: Duration::ZERO,
        }
    }
}

impl Searches {
    pub fn deadline(&self) -> Option<Instant> {
        self.under_way.next_deadline()
    }

    pub fn hop_time(&self) -> Duration {
        (self.measured_hop_time * 3 / 2).max(SHORTEST_HOP_TIME)
    }

    /// The answer is taken to be to the first request that could reach that far.
    pub fn measure(
        &mut self,
        now: Instant,
        destination: Ipv4Addr,
        hops: u8,
        parameters: &Parameters,
    ) {
        let search =
            self.under_way.get(&destination).filter(|search| search.purpose != Purpose::Detour);
        let asked = search.map_or(&[][..], |search| &search.asked);
        if let Some((_, at)) = asked.iter().find(|(attempt, _)| attempt.ttl >= hops) {
            let jitter = self.jitter_window / 2 * hops.saturating_sub(1).into();
            let sample = (now - *at).saturating_sub(jitter) / (2 * u32::from(hops.max(1)));
            let sample = sample.min(parameters.node_traversal_time);
            // Quick to believe that hops are slow, and slow to believe that they are quick.
            let weight = if sample > self.measured_hop_time { 2 } else { 1 };
            self.measured_hop_time = ((4 - weight) * self.measured_hop_time + weight * sample) / 4;
        }
    }

    pub fn linger(&mut self, destination: Ipv4Addr, until: Instant) {
        let next = self.under_way.deadline_of(&destination);
        if let (Some(next), Some(search)) = (next, self.under_way.get_mut(&destination)) {
            search.lingers_until = until;
            self.under_way.reschedule(&destination, next.max(until));
        }
    }

    pub fn count(&self) -> usize {
        self.under_way.len()
    }

    pub fn is_under_way(&self, destination: Ipv4Addr) -> bool {
        self.under_way.contains(&destination)
    }

    pub fn purpose(&self, destination: Ipv4Addr) -> Option<Purpose> {
        self.under_way.get(&destination).map(|search| search.purpose)
    }

    /// The avoid list of our latest request, and whether its search is still under way.
    pub fn latest_for(&self, destination: Ipv4Addr) -> Option<(&[Avoided], bool)> {
        Some((self.asked.get(&destination)?, self.is_under_way(destination)))
    }

    pub fn is_absent(&self, now: Instant, destination: Ipv4Addr) -> bool {
        self.absent.deadline_of(&destination).is_some_and(|until| now < until)
    }

    pub fn set_absent(&mut self, now: Instant, destination: Ipv4Addr, is_absent: bool) {
        match is_absent {
            true => self.absent.insert(destination, (), now + ABSENCE_REMEMBERED),
            false => drop(self.absent.remove(&destination)),
        }
    }

    pub fn note_demand(&mut self, destination: Ipv4Addr) {
        let search = self.under_way.get_mut(&destination);
        if let Some(search) = search.filter(|search| search.standing == Standing::FirstTime) {
            search.standing = Standing::InDemand;
        }
    }

    /// The searches whose time has come, in their order.
    pub fn due(&self, now: Instant) -> Vec<Ipv4Addr> {
        let under_way = &self.under_way;
        let mut due =
            under_way.keys_where(|to, _| under_way.deadline_of(to).is_some_and(|at| at <= now));
        due.sort_by_key(|destination| under_way.get(destination).map(Search::rank));
        due
    }

    /// The search that gives way to a new one of this standing, if the table is full.
    pub fn last_in_line(&self, newcomer: Standing) -> Option<Ipv4Addr> {
        let (destination, last) = self.under_way.iter().max_by_key(|(_, search)| search.rank())?;
        (last.standing >= newcomer.max(Standing::InDemand)).then_some(*destination)
    }

    /// When a search of this standing may send its next request.
    pub fn turn_at(
        &self,
        standing: Standing,
        parameters: &Parameters,
        airtime: &Airtime,
    ) -> Instant {
        let by_rate = self.limit.free_at(parameters.rreq_ratelimit);
        by_rate.max(match standing {
            Standing::Known => airtime.free_at(Priority::Repair),
            _ => airtime
                .free_at(Priority::Search)
                .max(self.long_shots.free_at(long_shots(parameters))),
        })
    }

    pub fn take_long_shot(&mut self, now: Instant, parameters: &Parameters) {
        self.long_shots.take(now, long_shots(parameters));
    }

    /// When a request that belongs to no search may be sent.
    pub fn ask_at(&self, parameters: &Parameters, airtime: &Airtime) -> Instant {
        let by_rate = self.limit.free_at(parameters.rreq_ratelimit);
        // One a second in any case, or a neighbor could spend our airtime to escape its test.
        let by_airtime = airtime.free_at(Priority::Bait).min(self.asks.free_at(1));
        by_rate.max(self.asks.free_at(asks(parameters))).max(by_airtime)
    }

    pub fn take_ask(&mut self, now: Instant, parameters: &Parameters) {
        self.asks.take(now, asks(parameters));
    }

    /// Counts a request against RREQ_RATELIMIT, if there is room for it.
    pub fn take_turn(&mut self, now: Instant, parameters: &Parameters) -> bool {
        self.limit.take(now, parameters.rreq_ratelimit)
    }
}

fn asks(parameters: &Parameters) -> u32 {
    parameters.rreq_ratelimit * 8 / 10
}

fn long_shots(parameters: &Parameters) -> u32 {
    parameters.rreq_ratelimit * 7 / 10
}
