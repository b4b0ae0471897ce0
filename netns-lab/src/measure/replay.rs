//! A run as `report.js` needs it to draw the chart and the replay. Times are in seconds.

use aodvd::wire::backbone::Role;
use serde::Serialize;

use super::Log;
use super::backbone::{Roll, is_covered};
use super::spans::Spans;
use crate::scenario::Change;
use crate::stage::{Cast, Software, Stage};

/// The chart has at most about this many points, each of this many datagrams or more.
const POINTS: f64 = 100.0;
const DATAGRAMS_A_POINT: f64 = 10.0;

#[derive(Serialize)]
pub struct Replay {
    nodes: Vec<Node>,
    flows: Vec<[usize; 2]>,
    /// `(sender, hearer, from, until)`.
    links: Vec<(usize, usize, f64, f64)>,
    /// `(sender, next hop, from, until)`.
    hops: Vec<(usize, usize, f64, f64)>,
    /// `(time, observer, convict)`.
    verdicts: Vec<(f64, usize, usize)>,
    events: Vec<(f64, String)>,
    /// `(time, letters)` at each change. A node's letter is that of [`letter`].
    roles: Vec<(f64, String)>,
    step: f64,
    /// For each `step` of the time of sending: sent, delivered, and sent with no honest path.
    delivery: Vec<[usize; 3]>,
}

#[derive(Serialize)]
struct Node {
    address: String,
    /// `[time, east, north]`.
    track: Vec<[f64; 3]>,
    malicious_from: Option<f64>,
    is_ns3: bool,
}

impl Replay {
    pub(super) fn new(cast: &Cast, stage: &Stage, log: &Log) -> Self {
        let duration = cast.scenario.duration.as_secs_f64();
        let nodes = stage.mesh().nodes();
        let node = |index: usize| {
            let corners = stage.world().tracks()[index].corners();
            let needed = corners.partition_point(|corner| corner.0 < duration) + 1;
            let corners = corners.iter().take(needed);
            Node {
                address: nodes[index].address().to_string(),
                track: corners.map(|&(time, [x, y])| [time, x, y].map(round)).collect(),
                malicious_from: log.malicious.get(&index).map(|since| since.as_secs_f64()),
                is_ns3: stage.software(index) == Software::Ns3,
            }
        };
        let spans = |spans: &Spans<(usize, usize)>| {
            let end = |until: f64| round(until.min(duration + 1.0));
            spans.iter().map(|((a, b), [from, until])| (a, b, round(from), end(until))).collect()
        };
        let verdicts = log.opinions.verdicts.iter().filter_map(|verdict| {
            let convict = nodes.iter().position(|node| node.address() == verdict.convict)?;
            Some((round(verdict.time), verdict.observer, convict))
        });

        let rate: f64 = log.plans.iter().map(|plan| plan.rate).sum();
        let step = (duration / POINTS).max(DATAGRAMS_A_POINT / rate).min(duration);
        let mut delivery = vec![[0; 3]; (duration / step).round() as usize];
        for (flow, time, datagram) in log.datagrams() {
            let point = ((time / step) as usize).min(delivery.len() - 1);
            let [sent, delivered, pathless] = &mut delivery[point];
            *sent += 1;
            *delivered += usize::from(datagram.delay.is_some());
            *pathless += usize::from(!log.honest_paths.holds(flow, time));
        }

        let mut roles: Vec<(f64, String)> = (log.rolls.iter())
            .map(|roll| {
                (round(roll.time), (0..nodes.len()).map(|node| letter(log, roll, node)).collect())
            })
            .collect();
        roles.dedup_by(|later, earlier| later.1 == earlier.1);

        Self {
            roles,
            nodes: (0..nodes.len()).map(node).collect(),
            flows: log.plans.iter().map(|plan| [plan.from, plan.to]).collect(),
            links: spans(&log.links),
            hops: spans(&log.air.hops),
            verdicts: verdicts.collect(),
            events: (log.events.iter())
                .map(|event| (round(event.at.as_secs_f64()), describe(event.change)))
                .collect(),
            step,
            delivery,
        }
    }
}

fn letter(log: &Log, roll: &Roll, node: usize) -> char {
    match roll.roles[node] {
        Some(Role::Seed) => 'S',
        Some(Role::Head) => 'H',
        Some(Role::Vice) => 'V',
        Some(Role::Capable) => 'C',
        Some(Role::Regular) if is_covered(log, roll, node) => '.',
        Some(Role::Regular) | None => '-',
    }
}

/// Keeps the report small.
fn round(value: f64) -> f64 {
    (value * 100.0).round() / 100.0
}

fn describe(change: Change) -> String {
    match change {
        Change::Cut(a, b) => format!("the link {}–{} is cut", a + 1, b + 1),
        Change::CutFlow(flow) => format!("a link of flow {} is cut", flow + 1),
        Change::Link(a, b) => format!("the link {}–{} comes up", a + 1, b + 1),
        Change::Kill(node) => format!("node {} loses power", node + 1),
        Change::KillHead => "the head loses power".into(),
        Change::Restart(node) => format!("node {} restarts", node + 1),
        Change::TurnMalicious(node) => format!("node {} turns malicious", node + 1),
    }
}
