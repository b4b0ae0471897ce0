//! Watches who has which role in the backbone, and works out what that covers.

use std::collections::BTreeSet;
use std::net::Ipv4Addr;
use std::path::PathBuf;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use aodvd::backbone::view::View;
use aodvd::control::{Request, ask};
use aodvd::wire::backbone::Role;
use serde::Serialize;

use super::Log;
use super::poller::Poller;
use crate::scenario::Change;
use crate::stage::Clock;

const QUESTIONS_A_SECOND: u32 = 100;
const SHORTEST_ROUND: Duration = Duration::from_millis(100);

/// The roles at one time; `None` for an honest node without power.
#[derive(Clone)]
pub struct Roll {
    pub time: f64,
    pub roles: Vec<Option<Role>>,
    /// The members that watch their neighbors, which a sleeping seed does not.
    pub monitors: BTreeSet<usize>,
}

impl Roll {
    pub fn holder(&self, role: Role) -> Option<usize> {
        self.roles.iter().position(|held| *held == Some(role))
    }

    pub fn is_seated(&self, node: usize) -> bool {
        self.roles[node].is_some_and(|role| role != Role::Regular)
    }

    /// An honest node is asked for its own role. An attacker has any that an honest node gives it.
    fn call(time: f64, sockets: &[(usize, PathBuf)], addresses: &[Ipv4Addr]) -> Self {
        let is_honest = |node| sockets.iter().any(|(honest, _)| *honest == node);
        let roles = (0..addresses.len()).map(|node| (!is_honest(node)).then_some(Role::Regular));
        let mut roll = Self { time, roles: roles.collect(), monitors: BTreeSet::new() };
        for (node, socket) in sockets {
            let answer = ask(socket, &Request::Backbone).ok();
            let Some(view) = answer.and_then(|view| serde_json::from_value::<View>(view).ok())
            else {
                continue;
            };
            roll.roles[*node] = Some(view.role);
            if view.role != Role::Regular && (view.role != Role::Seed || view.head.is_none()) {
                roll.monitors.insert(*node);
            }
            for member in view.members {
                let index = addresses.iter().position(|address| *address == member.address);
                if let Some(attacker) = index.filter(|index| !is_honest(*index)) {
                    roll.roles[attacker] = Some(member.role);
                }
            }
        }
        roll
    }
}

pub struct RollCall {
    rolls: Arc<Mutex<Vec<Roll>>>,
    poller: Poller,
}

impl RollCall {
    pub fn start(sockets: Vec<(usize, PathBuf)>, addresses: Vec<Ipv4Addr>, clock: &Clock) -> Self {
        let rolls = Arc::new(Mutex::new(Vec::new()));
        let round =
            SHORTEST_ROUND.max(Duration::from_secs(sockets.len() as u64) / QUESTIONS_A_SECOND);
        let shared = Arc::clone(&rolls);
        let poller = Poller::start(clock, round, move |clock| {
            let roll = Roll::call(clock.now().as_secs_f64(), &sockets, &addresses);
            shared.lock().expect("no holder panics").push(roll);
        });
        Self { rolls, poller }
    }

    pub fn head(&self) -> Option<usize> {
        self.rolls.lock().expect("no holder panics").last()?.holder(Role::Head)
    }

    pub fn finish(self) -> Vec<Roll> {
        drop(self.poller);
        std::mem::take(&mut self.rolls.lock().expect("no holder panics"))
    }
}

/// Part of `results.json`. Other programs read it: add fields, but rename none.
#[derive(Debug, Serialize)]
pub struct BackboneFigures {
    pub head_at_s: Option<f64>,
    pub vice_at_s: Option<f64>,
    /// From the death of a head until its vice is head.
    pub takeover_s: Option<f64>,
    /// After that death, among the flows that do not end at the dead node.
    pub longest_outage_elsewhere_s: Option<f64>,
    /// Means over the second half of the run.
    pub share: f64,
    pub coverage: f64,
    /// `[time, share of the nodes that are members, share of the honest ones that are covered]`.
    pub samples: Vec<[f64; 3]>,
    pub seated_attackers: Vec<Tenure>,
    pub distinct_addresses: usize,
}

#[derive(Debug, Serialize)]
pub struct Tenure {
    pub address: Ipv4Addr,
    pub role: Role,
    pub from_s: f64,
    /// When no honest node gave it a seat any more.
    pub until_s: Option<f64>,
}

impl BackboneFigures {
    pub(super) fn new(log: &Log) -> Option<Self> {
        let end = log.rolls.last()?.time;
        let first =
            |role| log.rolls.iter().find(|roll| roll.holder(role).is_some()).map(|roll| roll.time);
        let samples: Vec<[f64; 3]> = log.rolls.iter().map(|roll| sample(log, roll)).collect();
        let late = || samples.iter().filter(|[time, ..]| *time >= end / 2.0);
        let mean =
            |field: usize| late().map(|sample| sample[field]).sum::<f64>() / late().count() as f64;
        let death = death_of_head(log);
        Some(Self {
            head_at_s: first(Role::Head),
            vice_at_s: first(Role::Vice),
            takeover_s: death.and_then(|(time, _, vice)| {
                let mut later = log.rolls.iter().filter(|roll| roll.time > time);
                Some(
                    later
                        .find(|roll| vice.is_some_and(|vice| roll.roles[vice] == Some(Role::Head)))?
                        .time
                        - time,
                )
            }),
            longest_outage_elsewhere_s: death.and_then(|(time, head, _)| {
                let flows = log.plans.iter().zip(&log.records);
                let others = flows.filter(|(plan, _)| plan.from != head && plan.to != head);
                let since = log.clock.begin + Duration::from_secs_f64(time);
                others
                    .map(|(_, record)| record.longest_outage_after(since).as_secs_f64())
                    .reduce(f64::max)
            }),
            share: mean(1),
            coverage: mean(2),
            seated_attackers: log.malicious.keys().filter_map(|&node| tenure(log, node)).collect(),
            distinct_addresses: log.addresses.iter().collect::<BTreeSet<_>>().len(),
            samples,
        })
    }
}

/// By the medium's true links, not by what the nodes believe.
pub(super) fn is_covered(log: &Log, roll: &Roll, node: usize) -> bool {
    roll.monitors
        .iter()
        .any(|&monitor| monitor == node || log.links.holds((node, monitor), roll.time))
}

fn sample(log: &Log, roll: &Roll) -> [f64; 3] {
    let running = || (0..roll.roles.len()).filter(|&node| roll.roles[node].is_some());
    let honest = || running().filter(|node| !log.malicious.contains_key(node));
    let covered = honest().filter(|&node| is_covered(log, roll, node)).count();
    let share = |part: usize, whole: usize| part as f64 / whole.max(1) as f64;
    [roll.time, share(roll.monitors.len(), running().count()), share(covered, honest().count())]
        .map(|value| (value * 1e3).round() / 1e3)
}

/// When the first head was killed, and which nodes were head and vice.
fn death_of_head(log: &Log) -> Option<(f64, usize, Option<usize>)> {
    log.events.iter().find_map(|event| {
        let (Change::Kill(node), time) = (event.change, event.at.as_secs_f64()) else {
            return None;
        };
        let before =
            log.rolls.iter().rev().find(|roll| roll.time < time && roll.roles[node].is_some())?;
        (before.roles[node] == Some(Role::Head)).then(|| (time, node, before.holder(Role::Vice)))
    })
}

fn tenure(log: &Log, node: usize) -> Option<Tenure> {
    let seat = |roll: &Roll| roll.roles[node].filter(|role| *role != Role::Regular);
    let (from_s, role) = log.rolls.iter().find_map(|roll| Some((roll.time, seat(roll)?)))?;
    let last = log.rolls.iter().rposition(|roll| seat(roll).is_some())?;
    let until_s = log.rolls.get(last + 1).map(|roll| roll.time);
    Some(Tenure { address: log.addresses[node], role, from_s, until_s })
}
