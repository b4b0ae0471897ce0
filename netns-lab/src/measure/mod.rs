//! Runs one variant with one seed, and records what happened.

mod air;
mod backbone;
mod convictions;
mod delivery;
mod figures;
mod overhead;
mod paths;
mod poller;
mod replay;
mod spans;
mod starvation;
mod traffic;
mod usage;
mod verdicts;

use std::collections::{BTreeMap, BTreeSet};
use std::net::Ipv4Addr;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::Result;
use aodvd::control::{Request, ask};

use air::Air;
use backbone::{Roll, RollCall};
pub use figures::Figures;
use paths::Paths;
pub use replay::Replay;
use spans::Spans;
use starvation::{Gauge, Load};
use traffic::Running;
use usage::{Meter, Usage};
pub use usage::{processor_time, resident_kb};
use verdicts::{Opinions, Watch};

use crate::flow::{self, Record, tcp::Arrivals};
use crate::mesh::{Frame, Pcap};
use crate::scenario::{Change, Event, FlowPlan};
use crate::stage::{Cast, Clock, Stage, TICK};
use crate::world;

/// How long the mesh lives on after the last datagram is sent, if some have not arrived and
/// the deadline is no longer.
const DRAIN: Duration = Duration::from_secs(2);

/// Time for the attackers to wake and the flows to open before the first datagram is due, and the
/// least that it must come to on the wall clock.
const LEAD: Duration = Duration::from_millis(500);
const LEAD_ON_THE_WALL_CLOCK: Duration = Duration::from_millis(100);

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

/// What was seen during a run. Times are in the scenario's seconds.
struct Log {
    clock: Clock,
    /// The clock's beginning as Unix time, by which frames are stamped.
    epoch: Duration,
    startup: Duration,
    warm_up: Duration,
    plans: Vec<FlowPlan>,
    records: Vec<Record>,
    arrivals: Vec<Arrivals>,
    air: Air,
    paths: Paths,
    links: Spans<(usize, usize)>,
    /// When each flow had a path of honest relays.
    honest_paths: Spans<usize>,
    malicious: BTreeMap<usize, Duration>,
    events: Vec<Event>,
    opinions: Opinions,
    /// Empty in a mesh without a seed.
    rolls: Vec<Roll>,
    addresses: Vec<Ipv4Addr>,
    load: Load,
    /// In lock-step, how long a second took on the wall clock.
    time_scale: Option<f64>,
    usage: Usage,
    warnings: Vec<String>,
}

/// Carries out a run. `progress` is told of each stretch of the scenario's time that has passed.
pub fn run(cast: Cast, files: &Files, progress: impl Fn(Duration)) -> Result<Outcome> {
    let duration = cast.scenario.duration;
    let end = duration + DRAIN.max(cast.scenario.deadline);
    let building = Instant::now();
    let mut stage = Stage::build(cast, end, files.logs.as_deref())?;
    let startup = building.elapsed();
    let warming = stage.clock(Duration::ZERO);
    stage.warm_up()?;
    let warm_up = warming.now();

    let mut pcap = files.pcap.as_deref().map(Pcap::create).transpose()?;
    let capture = stage.capture()?;
    let mut log = Log::new(&cast, &stage, startup, warm_up);
    let (clock, on_the_wall) = (&log.clock.clone(), Instant::now());
    let whole = stage.clock(Duration::ZERO);
    let start = |(index, plan)| Running::start(&cast, &stage, clock, index, plan);
    let flows: Vec<_> = log.plans.iter().enumerate().map(start).collect::<Result<_>>()?;
    let watch = Watch::start(stage.honest_sockets(), clock);
    let roll_call = (cast.variant.keyed && !cast.scenario.seed_nodes.is_empty())
        .then(|| RollCall::start(stage.honest_sockets(), log.addresses.clone(), clock));
    let gauge = Gauge::start(&stage.process_ids());
    stage.take_lag();
    let mut meter = Meter::start(&stage.process_ids(), duration);
    log.note_links(&cast, &stage, Duration::ZERO);

    let mut events = cast.scenario.events.iter().peekable();
    let (mut time, mut wake) = (Duration::ZERO, Duration::ZERO);
    while time < end && (time < duration || !flows.iter().all(Running::has_arrived)) {
        clock.nap_until(wake);
        let before = std::mem::replace(&mut time, clock.now());
        progress(time.min(duration) - before.min(duration));

        log.hear(&capture.take(), pcap.as_mut())?;
        while let Some(event) = events.next_if(|event| event.at <= time.min(duration)) {
            log.happen(&mut stage, event.change, time, roll_call.as_ref())?;
        }
        stage.advance(time)?;
        log.note_links(&cast, &stage, time);
        meter.read(time, || stage.process_ids());
        let next_event = events.peek().map(|event| event.at).filter(|&at| at <= duration);
        wake = next_event.map_or(time + TICK, |at| at.min(time + TICK));
    }

    log.load = gauge.finish(stage.take_lag());
    if !clock.timebase.is_wall_clock() {
        log.load = log.load.in_lock_step();
        log.time_scale = Some(on_the_wall.elapsed().div_duration_f64(whole.now()));
    }
    log.usage = meter.finish(&stage.process_ids(), mean_routes(&stage), whole.now());
    let finish = |(flow, plan): (Running, _)| flow.finish(plan);
    (log.records, log.arrivals) = flows.into_iter().zip(&log.plans).map(finish).unzip();
    log.opinions = watch.finish()?;
    log.rolls = roll_call.map(RollCall::finish).unwrap_or_default();
    log.hear(&capture.finish(), pcap.as_mut())?;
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

impl Log {
    fn new(cast: &Cast, stage: &Stage, startup: Duration, warm_up: Duration) -> Self {
        let (mesh, plans) = (stage.mesh(), cast.flows());
        let nodes: Vec<_> = mesh
            .nodes()
            .iter()
            .map(|node| (mesh.air().mac(node.index()), node.address()))
            .collect();
        let lead =
            LEAD.max(LEAD_ON_THE_WALL_CLOCK.div_f64(cast.scenario.time_scale().unwrap_or(1.0)));
        let clock = stage.clock(lead);
        Self {
            epoch: clock.timebase.unix_time() + lead,
            clock,
            startup,
            warm_up,
            air: Air::new(&nodes, &plans),
            plans,
            records: Vec::new(),
            arrivals: Vec::new(),
            paths: Paths::default(),
            links: Spans::default(),
            honest_paths: Spans::default(),
            malicious: BTreeMap::new(),
            events: Vec::new(),
            opinions: Opinions::default(),
            rolls: Vec::new(),
            addresses: nodes.iter().map(|(_, address)| *address).collect(),
            load: Load::default(),
            time_scale: None,
            usage: Usage::default(),
            warnings: Vec::new(),
        }
    }

    fn hear(&mut self, frames: &[Frame], pcap: Option<&mut Pcap>) -> Result<()> {
        for frame in frames {
            if let Some(time) = frame.time.checked_sub(self.epoch) {
                self.air.hear(time.as_secs_f64(), frame);
            }
        }
        for hop in self.air.datagram_hops.drain(..) {
            self.paths.note_hop(hop, &self.plans);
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

    fn note_links(&mut self, cast: &Cast, stage: &Stage, time: Duration) {
        let (links, time) = (stage.links(), time.as_secs_f64());
        self.malicious.clone_from(stage.malicious());
        self.links.set(time, &links.keys().copied().collect());
        self.paths.note_links(time, links, &cast.scenario.topology, &self.plans);
        let shunned = self.malicious.keys().copied().collect();
        let is_open = |plan: &FlowPlan| world::path_exists(links, plan.from, plan.to, &shunned);
        let open: BTreeSet<_> =
            (0..self.plans.len()).filter(|&flow| is_open(&self.plans[flow])).collect();
        self.honest_paths.set(time, &open);
    }

    fn seconds(&self, instant: Instant) -> f64 {
        (instant - self.clock.begin).as_secs_f64()
    }

    /// Each datagram of each flow, with the flow's number and the time of sending.
    fn datagrams(&self) -> impl Iterator<Item = (usize, f64, flow::Datagram)> {
        self.records.iter().enumerate().flat_map(move |(flow, record)| {
            record
                .datagrams
                .iter()
                .map(move |datagram| (flow, self.seconds(datagram.sent), *datagram))
        })
    }
}
