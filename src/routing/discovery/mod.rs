//! This node's route discoveries, and which of them goes first when requests are scarce. The
//! submodules hold what it remembers of others' requests.

mod flood;
mod history;
pub mod plan;
mod postponed;

use std::cmp::Reverse;
use std::net::Ipv4Addr;
use std::time::Duration;

use ipnet::Ipv4Net;

use self::plan::{Attempt, Kind, Plan};
use super::local::serves;
use super::{Airtime, Parameters, Priority};
use crate::support::{Discard, Instant, RateLimit, TimedMap};
use crate::wire::Request;
use crate::wire::extension::Avoided;

pub use flood::{Flood, Floods, Load, jitter};
pub use history::{Ends, Novelty, ONE_ANSWER_WITHIN, RequestHistory, RreqState};
pub use postponed::{Postponed, Waiting};

const MAX_DISCOVERIES: usize = 256;
/// Also what a node assumes before its first discovery.
const SHORTEST_HOP_TIME: Duration = Duration::from_millis(2);
const ABSENCE_REMEMBERED: Duration = Duration::from_secs(60);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Purpose {
    /// There is no route, and this node wants one.
    Traffic,
    /// A link broke under others' traffic, and the precursors have not been told (section 6.12).
    Repair { network: Ipv4Net, old_hops: u8 },
    /// The precursors have been told, and the discovery is only for the packets that it holds.
    Salvage,
    /// Any route that there is stays in use meanwhile.
    Detour,
}

/// How likely a discovery is to be worth its requests, from the most to the least.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Standing {
    /// The destination has answered before.
    Known,
    /// More than one packet has come for it.
    InDemand,
    FirstTime,
    /// The whole mesh has been asked in vain.
    Absent,
}

struct Discovery {
    purpose: Purpose,
    standing: Standing,
    plan: Plan,
    started: Instant,
    /// Each request so far, with its time, and the ID of the latest.
    asked: Vec<(Attempt, Instant)>,
    latest_id: u32,
    held_back_since: Option<Instant>,
    /// Its replies are known to be late.
    deferred_until: Instant,
}

impl Discovery {
    /// The newest goes first, so that a sweep of addresses delays nothing that comes after it.
    fn rank(&self) -> (Standing, Reverse<Instant>) {
        (self.standing, Reverse(self.started))
    }
}

#[derive(Default)]
pub struct Discoveries {
    /// The deadline is the time of the next attempt, or of giving up.
    under_way: TimedMap<Ipv4Addr, Discovery, MAX_DISCOVERIES>,
    /// The avoid list of our latest request for each destination, while replies may still come.
    asked: TimedMap<Ipv4Addr, Vec<Avoided>, { 4 * MAX_DISCOVERIES }>,
    /// The destinations of our requests that neighbors may have forwarded.
    flooded: TimedMap<Ipv4Addr, (), { 4 * MAX_DISCOVERIES }>,
    absent: TimedMap<Ipv4Addr, (), { 4 * MAX_DISCOVERIES }>,
    limit: RateLimit,
    /// Parts of RREQ_RATELIMIT, so that neither probes nor requests for unknown destinations can
    /// hold up a repair.
    probes: RateLimit,
    unknown: RateLimit,
    /// How long a hop has taken in recent discoveries, without the jitter.
    measured_hop_time: Duration,
    /// That of our neighbors' latest forward of a request of ours.
    jitter_window: Duration,
    parameters: Parameters,
}

impl Discoveries {
    pub fn new(parameters: Parameters) -> Self {
        Self { parameters, ..Self::default() }
    }

    pub fn configure(&mut self, parameters: Parameters) {
        self.parameters = parameters;
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.under_way.next_deadline()
    }

    pub fn count(&self) -> usize {
        self.under_way.len()
    }

    pub fn is_under_way(&self, destination: Ipv4Addr) -> bool {
        self.under_way.contains(&destination)
    }

    pub fn purpose(&self, destination: Ipv4Addr) -> Option<Purpose> {
        self.under_way.get(&destination).map(|discovery| discovery.purpose)
    }

    /// The avoid list of our latest request.
    pub fn avoided_for(&self, destination: Ipv4Addr) -> Option<&[Avoided]> {
        self.asked.get(&destination).map(Vec::as_slice)
    }

    pub fn awaits_replies(&self, now: Instant, destination: Ipv4Addr) -> bool {
        self.is_under_way(destination) || self.asked.is_live(now, &destination)
    }

    pub fn has_flooded(&self, now: Instant, destination: Ipv4Addr) -> bool {
        self.flooded.is_live(now, &destination)
    }

    /// The discoveries that any valid route to `network` ends.
    pub fn satisfied_by(&self, network: Ipv4Net) -> Vec<Ipv4Addr> {
        self.under_way.keys_where(|to, discovery| {
            serves(network, *to) && discovery.purpose != Purpose::Detour
        })
    }

    /// The discoveries whose time has come, in their order.
    pub fn due(&mut self, now: Instant) -> Vec<Ipv4Addr> {
        self.asked.expire(now);
        let mut due = self.under_way.keys_where(|to, _| !self.under_way.is_live(now, to));
        due.sort_by_key(|destination| self.under_way.get(destination).map(Discovery::rank));
        due
    }

    pub fn standing(&self, now: Instant, destination: Ipv4Addr, has_answered: bool) -> Standing {
        match (self.absent.is_live(now, &destination), has_answered) {
            (true, _) => Standing::Absent,
            (false, true) => Standing::Known,
            (false, false) => Standing::FirstTime,
        }
    }

    /// The discovery that must end before this one can start, if the table is full.
    pub fn displaced_by(
        &self,
        destination: Ipv4Addr,
        standing: Standing,
    ) -> Result<Option<Ipv4Addr>, Discard> {
        if !self.under_way.is_full() || self.is_under_way(destination) {
            return Ok(None);
        }
        match self.under_way.iter().max_by_key(|(_, discovery)| discovery.rank()) {
            Some((to, last)) if last.standing >= standing.max(Standing::InDemand) => Ok(Some(*to)),
            _ => Err(Discard::TableFull),
        }
    }

    pub fn start(
        &mut self,
        now: Instant,
        destination: Ipv4Addr,
        purpose: Purpose,
        standing: Standing,
        plan: Plan,
    ) {
        let discovery = Discovery {
            purpose,
            standing,
            plan,
            started: now,
            asked: Vec::new(),
            latest_id: 0,
            held_back_since: None,
            deferred_until: now,
        };
        self.under_way.insert(destination, discovery, now);
    }

    pub fn note_demand(&mut self, destination: Ipv4Addr) {
        let discovery = self.under_way.get_mut(&destination);
        if let Some(discovery) =
            discovery.filter(|discovery| discovery.standing == Standing::FirstTime)
        {
            discovery.standing = Standing::InDemand;
        }
    }

    pub fn defer_retry(&mut self, destination: Ipv4Addr, until: Instant) {
        let next = self.under_way.deadline_of(&destination);
        if let (Some(next), Some(discovery)) = (next, self.under_way.get_mut(&destination)) {
            discovery.deferred_until = until;
            self.under_way.reschedule(&destination, next.max(until));
        }
    }

    /// Turns a local repair whose one request went unanswered into a salvage. Returns its network.
    pub fn fail_repair(&mut self, destination: Ipv4Addr) -> Option<Ipv4Net> {
        let discovery =
            self.under_way.get_mut(&destination).filter(|discovery| !discovery.asked.is_empty())?;
        let Purpose::Repair { network, .. } = discovery.purpose else { return None };
        discovery.purpose = Purpose::Salvage;
        Some(network)
    }

    /// Returns whether the discovery has to wait for its turn, or for `wait_end`.
    pub fn hold_back(
        &mut self,
        now: Instant,
        destination: Ipv4Addr,
        wait_end: Instant,
        airtime: &Airtime,
    ) -> bool {
        let Some(discovery) = self.under_way.get_mut(&destination) else { return false };
        let Parameters { net_diameter, rreq_ratelimit, .. } = self.parameters;
        if discovery
            .asked
            .iter()
            .any(|(attempt, _)| attempt.ttl >= net_diameter && !attempt.avoiding)
        {
            discovery.standing = Standing::Absent;
        }
        let turn_at = self.limit.free_at(rreq_ratelimit).max(match discovery.standing {
            Standing::Known => airtime.free_at(Priority::Repair),
            _ => airtime
                .free_at(Priority::Discovery)
                .max(self.unknown.free_at(unknown_limit(&self.parameters))),
        });
        if turn_at.max(wait_end) <= now || discovery.plan.is_empty() {
            return false;
        }
        if turn_at > now && discovery.standing != Standing::Known {
            // With requests scarce, one for the whole mesh does more than several rings.
            discovery.plan.retain(|attempt| attempt.kind != Kind::Ring);
            let held = now - *discovery.held_back_since.get_or_insert(now);
            if discovery.standing == Standing::Absent
                && held > self.parameters.path_discovery_time()
            {
                discovery.plan.clear();
                return false;
            }
        }
        // Just after any probe that waits for the same turn.
        self.under_way.reschedule(&destination, turn_at.max(wait_end) + Duration::from_millis(1));
        true
    }

    /// Takes the next request off the plan, to be sent with this ID.
    pub fn next_attempt(
        &mut self,
        now: Instant,
        destination: Ipv4Addr,
        id: u32,
        has_plain_neighbor: bool,
    ) -> Option<Attempt> {
        let hop_time = self.hop_time();
        let discovery = self.under_way.get_mut(&destination)?;
        let Some(attempt) = discovery.plan.pop_front() else {
            if discovery.purpose == Purpose::Traffic {
                self.absent.insert(destination, (), now + ABSENCE_REMEMBERED);
            }
            return None;
        };
        discovery.asked.push((attempt, now));
        (discovery.held_back_since, discovery.latest_id) = (None, id);
        if discovery.standing != Standing::Known {
            self.unknown.take(now, unknown_limit(&self.parameters));
        }
        // Nobody forwards a request with TTL 1, so `handle_forward` cannot shorten its wait.
        let wait = match attempt.ttl == 1 && attempt.kind == Kind::Ring && !has_plain_neighbor {
            true => plan::quick_wait(&self.parameters, 1, hop_time, Duration::ZERO),
            false => attempt.wait,
        };
        self.under_way.reschedule(&destination, now + wait);
        Some(attempt)
    }

    pub fn await_replies(&mut self, now: Instant, destination: Ipv4Addr, avoided: Vec<Avoided>) {
        self.asked.insert(destination, avoided, now + self.parameters.path_discovery_time());
    }

    pub fn note_flooded(&mut self, now: Instant, destination: Ipv4Addr) {
        self.flooded.expire(now);
        // A slow neighbor's PATH_DISCOVERY_TIME begins later than ours.
        self.flooded.insert(destination, (), now + 2 * self.parameters.path_discovery_time());
    }

    /// A neighbor's forward of a ring shows how quick the hops are, and so how long to wait.
    pub fn handle_forward(&mut self, now: Instant, request: &Request, window: Duration) {
        let Some(discovery) = self.under_way.get(&request.destination) else { return };
        let Some(&(attempt, sent_at)) = discovery.asked.last() else { return };
        if attempt.kind != Kind::Ring || request.id != discovery.latest_id {
            return;
        }
        let hop_time = ((now - sent_at).saturating_sub(window) / 2).max(self.hop_time());
        let wait = plan::quick_wait(&self.parameters, attempt.ttl, hop_time, window);
        let next = (sent_at + wait).max(discovery.deferred_until);
        if self.under_way.is_live(next, &request.destination) {
            self.under_way.reschedule(&request.destination, next);
        }
        self.jitter_window = window;
    }

    /// `hops` is the length of the route that was found. Returns the ID of the last request.
    pub fn end(&mut self, now: Instant, destination: Ipv4Addr, hops: Option<u8>) -> Option<u32> {
        let discovery = self.under_way.remove(&destination);
        if let Some(hops) = hops {
            self.absent.remove(&destination);
            self.measure(now, discovery.as_ref()?, hops);
        }
        Some(discovery?.latest_id)
    }

    /// When a request that belongs to no discovery may be sent.
    pub fn probe_at(&self, airtime: &Airtime) -> Instant {
        let by_rate = self.limit.free_at(self.parameters.rreq_ratelimit);
        // One a second in any case, or a neighbor could spend our airtime to escape its test.
        let by_airtime = airtime.free_at(Priority::Probe).min(self.probes.free_at(1));
        by_rate.max(self.probes.free_at(probe_limit(&self.parameters))).max(by_airtime)
    }

    pub fn count_probe(&mut self, now: Instant) {
        self.probes.take(now, probe_limit(&self.parameters));
    }

    /// Counts a request against RREQ_RATELIMIT, if there is room for it.
    pub fn take_turn(&mut self, now: Instant) -> bool {
        self.limit.take(now, self.parameters.rreq_ratelimit)
    }

    fn hop_time(&self) -> Duration {
        (self.measured_hop_time * 3 / 2).max(SHORTEST_HOP_TIME)
    }

    /// The answer is taken to be to the first request that could reach that far.
    fn measure(&mut self, now: Instant, discovery: &Discovery, hops: u8) {
        let first = discovery.asked.iter().find(|(attempt, _)| attempt.ttl >= hops);
        let Some((_, at)) = first.filter(|_| discovery.purpose != Purpose::Detour) else { return };
        let jitter = self.jitter_window / 2 * hops.saturating_sub(1).into();
        let sample = (now - *at).saturating_sub(jitter) / (2 * u32::from(hops.max(1)));
        let sample = sample.min(self.parameters.node_traversal_time);
        // Quick to believe that hops are slow, and slow to believe that they are quick.
        let weight = if sample > self.measured_hop_time { 2 } else { 1 };
        self.measured_hop_time = ((4 - weight) * self.measured_hop_time + weight * sample) / 4;
    }
}

fn probe_limit(parameters: &Parameters) -> u32 {
    parameters.rreq_ratelimit * 8 / 10
}

fn unknown_limit(parameters: &Parameters) -> u32 {
    parameters.rreq_ratelimit * 7 / 10
}
