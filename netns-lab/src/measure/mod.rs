//! Runs one variant with one seed, and records what happened.

mod air;
mod backbone;
mod figures;
mod replay;
mod spans;
mod starvation;
mod usage;
mod verdicts;

use std::collections::{BTreeMap, BTreeSet};
use std::net::Ipv4Addr;
use std::path::PathBuf;
use std::thread;
use std::time::{Duration, Instant, SystemTime};

use anyhow::Result;
use aodvd::control::{Request, ask};

use air::Air;
use backbone::{Roll, RollCall};
pub use figures::Figures;
pub use replay::Replay;
use spans::Spans;
use starvation::{Gauge, Load};
use usage::{Meter, Usage};
pub use usage::{processor_time, resident_kb};
use verdicts::{Verdict, Watch};

use crate::flow::{self, Flow, Record};
use crate::mesh::{Frame, Pcap};
use crate::scenario::{Change, Event, FlowPlan};
use crate::stage::{Cast, Software, Stage, TICK, flow_port};
use crate::world;

/// How long the mesh lives on after the last datagram is sent, if some have not arrived.
const DRAIN: Duration = Duration::from_secs(2);

/// Time for the attackers to wake and the flows to open before the first datagram is due.
const LEAD: Duration = Duration::from_millis(500);

/// Where a run keeps its bulky records, if anywhere.
#[derive(Default)]
pub struct Files {
    pub logs: Option<PathBuf>,
    pub pcap: Option<PathBuf>,
}

/// What came of one run.
pub struct Outcome {
    pub figures: Figures,
    pub replay: Replay,
}

/// What was seen during a run. Times are in seconds from `begin`.
struct Log {
    begin: Instant,
    startup: Duration,
    warm_up: Duration,
    plans: Vec<FlowPlan>,
    records: Vec<Record>,
    air: Air,
    links: Spans<(usize, usize)>,
    /// When each flow had a path of honest relays.
    honest_paths: Spans<usize>,
    malicious: BTreeMap<usize, Duration>,
    events: Vec<Event>,
    verdicts: Vec<Verdict>,
    /// Empty in a mesh without a seed.
    rolls: Vec<Roll>,
    addresses: Vec<Ipv4Addr>,
    load: Load,
    usage: Usage,
    warnings: Vec<String>,
}

/// Carries out a run. `progress` is told of each stretch of the scenario's time that has passed.
pub fn run(cast: Cast, files: &Files, progress: impl Fn(Duration)) -> Result<Outcome> {
    let duration = cast.scenario.duration;
    let building = Instant::now();
    let mut stage = Stage::build(cast, duration + DRAIN, files.logs.as_deref())?;
    let startup = building.elapsed();
    stage.warm_up()?;
    let warm_up = building.elapsed() - startup;

    let mut pcap = files.pcap.as_deref().map(Pcap::create).transpose()?;
    let capture = stage.mesh().air().capture()?;
    let mut log = Log::new(&stage, cast.flows(), startup, warm_up);
    // The kernel stamps frames by the wall clock.
    let epoch = (SystemTime::now() + LEAD).duration_since(SystemTime::UNIX_EPOCH)?;
    let flows = log.start_flows(&stage, duration)?;
    let watch = Watch::start(stage.honest_sockets(), log.begin);
    let roll_call = (cast.variant.keyed && !cast.scenario.seed_nodes.is_empty())
        .then(|| RollCall::start(stage.honest_sockets(), log.addresses.clone(), log.begin));
    let gauge = Gauge::start(&stage.process_ids());
    let mut meter = Meter::start(&stage.process_ids(), duration);
    log.note_links(&stage, Duration::ZERO);

    let mut events = cast.scenario.events.iter().peekable();
    let (mut time, mut wake) = (Duration::ZERO, Duration::ZERO);
    while time < duration + DRAIN && (time < duration || !all_arrived(&flows)) {
        thread::sleep((log.begin + wake).saturating_duration_since(Instant::now()));
        let before = std::mem::replace(&mut time, log.begin.elapsed());
        progress(time.min(duration) - before.min(duration));

        log.hear(&capture.take(), epoch, pcap.as_mut())?;
        while let Some(event) = events.next_if(|event| event.at <= time.min(duration)) {
            log.happen(&mut stage, event.change, time, roll_call.as_ref())?;
        }
        stage.advance(time)?;
        log.note_links(&stage, time);
        meter.read(time, || stage.process_ids());
        let next_event = events.peek().map(|event| event.at).filter(|&at| at <= duration);
        wake = next_event.map_or(time + TICK, |at| at.min(time + TICK));
    }

    log.load = gauge.finish();
    log.usage = meter.finish(&stage.process_ids(), mean_routes(&stage));
    log.records = flows.iter().map(flow::Running::so_far).collect();
    log.verdicts = watch.finish()?;
    log.rolls = roll_call.map(RollCall::finish).unwrap_or_default();
    log.hear(&capture.finish(), epoch, pcap.as_mut())?;
    pcap.map(Pcap::close).transpose()?;
    Ok(Outcome { figures: Figures::new(&cast, &log), replay: Replay::new(&cast, &stage, &log) })
}

fn mean_routes(stage: &Stage) -> Option<f64> {
    let count = |(_, socket): (usize, PathBuf)| {
        Some(ask(&socket, &Request::Routes).ok()?.as_array()?.len())
    };
    let counts: Vec<_> = stage.honest_sockets().into_iter().filter_map(count).collect();
    (!counts.is_empty()).then(|| counts.iter().sum::<usize>() as f64 / counts.len() as f64)
}

fn all_arrived(flows: &[flow::Running]) -> bool {
    flows.iter().all(|flow| flow.is_sent() && flow.so_far().lost() == 0)
}

impl Log {
    fn new(stage: &Stage, plans: Vec<FlowPlan>, startup: Duration, warm_up: Duration) -> Self {
        let mesh = stage.mesh();
        let nodes: Vec<_> = mesh
            .nodes()
            .iter()
            .map(|node| (mesh.air().mac(node.index()), node.address()))
            .collect();
        Self {
            begin: Instant::now() + LEAD,
            startup,
            warm_up,
            air: Air::new(&nodes, &plans),
            plans,
            records: Vec::new(),
            links: Spans::default(),
            honest_paths: Spans::default(),
            malicious: BTreeMap::new(),
            events: Vec::new(),
            verdicts: Vec::new(),
            rolls: Vec::new(),
            addresses: nodes.iter().map(|(_, address)| *address).collect(),
            load: Load::default(),
            usage: Usage::default(),
            warnings: Vec::new(),
        }
    }

    fn start_flows(&self, stage: &Stage, duration: Duration) -> Result<Vec<flow::Running>> {
        let start = |(index, plan): (usize, &FlowPlan)| {
            let mut flow = Flow::new(plan.from, plan.to)
                .rate(plan.rate)
                .size(plan.size)
                .count(plan.count(duration))
                .port(flow_port(index))
                .begin(self.begin + plan.start);
            if stage.software(plan.from) == Software::Ns3 {
                flow = flow.target(Ipv4Addr::LOCALHOST);
            }
            flow.start(stage.mesh())
        };
        self.plans.iter().enumerate().map(start).collect()
    }

    fn hear(&mut self, frames: &[Frame], epoch: Duration, pcap: Option<&mut Pcap>) -> Result<()> {
        for frame in frames {
            if let Some(time) = frame.time.checked_sub(epoch) {
                self.air.hear(time.as_secs_f64(), &frame.bytes);
            }
        }
        pcap.map_or(Ok(()), |pcap| pcap.write(frames))
    }

    fn happen(
        &mut self,
        stage: &mut Stage,
        mut change: Change,
        time: Duration,
        roll_call: Option<&RollCall>,
    ) -> Result<()> {
        if change == Change::KillHead {
            let Some(head) = roll_call.and_then(RollCall::head) else {
                self.warnings.push("the backbone had no head to kill".into());
                return Ok(());
            };
            change = Change::Kill(head);
        }
        if let Change::CutFlow(flow) = change {
            let Some((a, b)) = self.air.middle_link(flow) else {
                self.warnings.push(format!("flow {} had no link in use to cut", flow + 1));
                return Ok(());
            };
            change = Change::Cut(a, b);
        }
        stage.apply(change, time)?;
        if let Change::TurnMalicious(node) = change {
            if !stage.malicious().contains_key(&node) || self.malicious.contains_key(&node) {
                return Ok(());
            }
            self.air.forget_deeds(node);
        }
        self.events.push(Event { at: time, change });
        Ok(())
    }

    fn note_links(&mut self, stage: &Stage, time: Duration) {
        let (links, time) = (stage.links(), time.as_secs_f64());
        self.malicious.clone_from(stage.malicious());
        self.links.set(time, &links.keys().copied().collect());
        let shunned = self.malicious.keys().copied().collect();
        let is_open = |plan: &FlowPlan| world::path_exists(links, plan.from, plan.to, &shunned);
        let open: BTreeSet<_> =
            (0..self.plans.len()).filter(|&flow| is_open(&self.plans[flow])).collect();
        self.honest_paths.set(time, &open);
    }

    /// Each datagram of each flow, with the flow's number and the time of sending.
    fn datagrams(&self) -> impl Iterator<Item = (usize, f64, flow::Datagram)> {
        self.records.iter().enumerate().flat_map(move |(flow, record)| {
            let sent = move |datagram: &flow::Datagram| (datagram.sent - self.begin).as_secs_f64();
            record.datagrams.iter().map(move |datagram| (flow, sent(datagram), *datagram))
        })
    }
}
