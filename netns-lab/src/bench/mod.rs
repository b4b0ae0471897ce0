//! `netns-lab/run bench`: the measurements of `docs/results.md`, with babeld in the same run.

mod attacks;
mod cost;
mod flood;
mod harm;
mod overload;
mod radio;
mod room;
mod sheet;
mod speed;
mod tcp;

use std::num::NonZero;
use std::path::Path;
use std::sync::Mutex;
use std::sync::atomic::AtomicBool;
use std::thread;

use anyhow::{Context, Result, bail, ensure};

use radio::Honesty;
pub use radio::Selection;
use room::Room;
use sheet::Sheet;

use crate::measure::{self, Figures, Files};
use crate::scenario::{Scenario, suggest};
use crate::stage::{Cast, Programs, Stage};

/// What most benchmarks compare, and the variants that run each.
const ROUTERS: [&str; 3] = ["aodvd, open", "aodvd, keyed", "babeld"];
const VARIANTS: [&str; 3] = ["open-defended", "keyed-defended", "babeld"];

struct Benchmark {
    name: &'static str,
    title: &'static str,
    /// It measures milliseconds or processor time, so nothing runs beside it.
    is_alone: bool,
    run: fn(&Bench) -> Result<Sheet>,
}

const fn alone(
    name: &'static str,
    title: &'static str,
    run: fn(&Bench) -> Result<Sheet>,
) -> Benchmark {
    Benchmark { name, title, is_alone: true, run }
}

const fn shared(
    name: &'static str,
    title: &'static str,
    run: fn(&Bench) -> Result<Sheet>,
) -> Benchmark {
    Benchmark { name, title, is_alone: false, run }
}

const ALL: &[Benchmark] = &[
    alone("first-packet", "First packet over five hops", speed::first_packet),
    shared("cut", "Outage after a silent cut", speed::cut),
    shared("mobile", "Loss among 50 moving nodes", speed::mobile),
    shared("gray-holes", "Forging gray holes among 50 moving nodes", attacks::gray_holes),
    shared("dropper", "A relay that routes honestly and drops everything", attacks::dropper),
    shared("r-aodv", "The R-AODV paper's sweeps", attacks::r_aodv),
    shared("rid-aodv", "The Enhanced RID-AODV paper's black holes", attacks::rid_aodv),
    shared("matrix", "Each defense against each attack", attacks::matrix),
    alone("tcp", "TCP over three hops", tcp::run),
    shared("idle", "An idle mesh: bytes and memory", cost::idle),
    shared("soak", "Memory over a long run", cost::soak),
    alone("scale", "25 against 250 nodes", cost::scale),
    alone("flood", "A flood of junk", flood::run),
    alone("overload", "Keyed daemons that are short of processor time", overload::run),
    alone("harm", "Lying relays among radios that cannot overhear", harm::run),
    alone("radio-udp", "UDP on the radio", radio::delivery::udp),
    alone("radio-tcp", "TCP on the radio", radio::delivery::tcp),
    alone("radio-idle", "An idle mesh on the radio", radio::trouble::idle),
    alone("radio-overload", "Four times what the radio can carry", radio::trouble::overload),
    alone("radio-mobile", "Moving nodes on the radio", radio::delivery::mobile),
    alone("radio-cut", "A silent cut on the radio", radio::trouble::cut),
    alone("radio-attack", "A black hole and a dropper on the radio", radio::trouble::attack),
    alone("radio-meshes", "Real meshes on the radio", radio::delivery::meshes),
];

/// What every benchmark works with.
pub struct Bench<'a> {
    is_trial: bool,
    room: Room,
    selection: Selection,
    /// Over all runs of aodvd on the radio, and those of `harm`.
    honesty: Mutex<Honesty>,
    out: &'a Path,
    interrupted: &'a AtomicBool,
}

impl<'a> Bench<'a> {
    /// `nodes` is how many may run at once.
    pub fn new(
        is_trial: bool,
        nodes: NonZero<usize>,
        selection: Selection,
        out: &'a Path,
        interrupted: &'a AtomicBool,
    ) -> Self {
        let (room, honesty) = (Room::new(nodes.get()), Mutex::default());
        Self { is_trial, room, selection, honesty, out, interrupted }
    }

    /// Runs the named benchmarks, or all; `radio` names all on the radio. Each is printed, and saved in `out`, as soon as it is
    /// done, and one that fails does not stop the others.
    pub fn run(&self, names: &[String]) -> Result<()> {
        let known = || ALL.iter().map(|benchmark| benchmark.name).chain(["radio"]);
        if let Some(name) = names.iter().find(|name| known().all(|known| known != *name)) {
            bail!("no benchmark is named `{name}`; {}", suggest(name, known()));
        }
        // Benchmarks that run side by side must not each start to install babeld.
        let peers = Scenario::parse("duration = 1\nvariants = [\"babeld\"]\ntopology.line = 2")?;
        Programs::prepare(&peers, &peers.variants)?;

        let is_chosen = |one: &&Benchmark| {
            let names_it =
                |name: &String| name == one.name || (name == "radio" && one.name.starts_with(name));
            names.is_empty() || names.iter().any(names_it)
        };
        let (alone, shared): (Vec<_>, Vec<_>) =
            ALL.iter().filter(is_chosen).partition(|one| one.is_alone);
        let mut outcomes: Vec<_> = alone.iter().map(|benchmark| self.publish(benchmark)).collect();
        outcomes.extend(each(&shared, |benchmark| self.publish(benchmark)));
        let honesty = *self.honesty.lock().expect("no holder panics");
        if honesty.runs > 0 {
            println!("{honesty}");
        }
        outcomes.into_iter().collect()
    }

    fn publish(&self, Benchmark { name, title, run, .. }: &Benchmark) -> Result<()> {
        eprintln!("Measuring {name}");
        let sheet = run(self).context(*name).inspect_err(|error| eprintln!("{error:#}"))?;
        let trial = if self.is_trial { " --trial" } else { "" };
        let section = format!("## {title}\n\n`netns-lab/run bench {name}{trial}`. {sheet}");
        println!("{section}");
        let path = self.out.join(format!("{name}.md"));
        std::fs::write(&path, section).with_context(|| format!("cannot write {}", path.display()))
    }

    /// The first value for the record, the second for a trial.
    fn pick<T>(&self, full: T, trial: T) -> T {
        if self.is_trial { trial } else { full }
    }

    /// Runs a scenario's variants, and returns for each its runs by seed.
    fn measure(&self, scenario: &Scenario) -> Result<Vec<Vec<Figures>>> {
        let programs = &Programs::prepare(scenario, &scenario.variants)?;
        let interrupted = self.interrupted;
        each(&scenario.variants, |variant| {
            each(&scenario.seeds, |&seed| {
                let _seat =
                    self.room.enter(scenario.weight(variant), scenario.warm_up + scenario.duration);
                let cast = Cast { scenario, variant, seed, programs, interrupted };
                let outcome = measure::run(cast, &Files::default(), |_| {});
                let name = format!("{}, seed {seed}", variant.name);
                let figures = outcome.with_context(|| name.clone())?.figures;
                // Such as an event that could not happen, which leaves nothing to measure.
                let warnings = &figures.warnings;
                ensure!(warnings.len() == usize::from(figures.starved), "{name}: {warnings:?}");
                // No log is kept, and this is the finding that must not get lost.
                for wrong in figures.convictions.iter().filter(|conviction| !conviction.guilty) {
                    eprintln!("{name}: an honest node was blacklisted: {wrong:?}");
                }
                Ok(figures)
            })
            .collect()
        })
        .collect()
    }

    fn measure_text(&self, scenario: &str) -> Result<Vec<Vec<Figures>>> {
        self.measure(&Scenario::parse(scenario)?)
    }

    /// Brings up the first variant of a scenario, for a measurement of the caller's own.
    fn on_stage<T>(&self, scenario: &str, work: impl FnOnce(&Stage) -> Result<T>) -> Result<T> {
        let scenario = &Scenario::parse(scenario)?;
        let programs = &Programs::prepare(scenario, &scenario.variants)?;
        let (variant, interrupted) = (&scenario.variants[0], self.interrupted);
        let cast = Cast { scenario, variant, seed: 1, programs, interrupted };
        let mut stage = Stage::build(cast, scenario.duration, None)?;
        stage.warm_up()?;
        let outcome = work(&stage);
        // This fails if a router has died meanwhile.
        stage.advance(scenario.duration)?;
        outcome
    }
}

/// Works on all items at once, and gives the results in their order.
fn each<T: Sync, R: Send>(items: &[T], work: impl Fn(&T) -> R + Sync) -> std::vec::IntoIter<R> {
    thread::scope(|scope| {
        let threads: Vec<_> = items.iter().map(|item| scope.spawn(|| work(item))).collect();
        let results = threads.into_iter().map(|thread| thread.join().expect("no run panics"));
        results.collect::<Vec<_>>().into_iter()
    })
}
