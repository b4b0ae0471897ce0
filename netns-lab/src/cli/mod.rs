//! The command line of `netns-lab`.

mod batch;

use std::num::NonZero;
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use clap::{Args, Parser, Subcommand};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};

use batch::{Batch, make_folder, room};

use crate::bench::{Bench, Selection};
use crate::report::Report;
use crate::scenario::{self, Scenario, Time};
use crate::shell;
use crate::stage::{Cast, Programs};

const DEMO: &str = "demo";
const EXIT_INTERRUPTED: u8 = 130;

/// Attacks a mesh of real daemons in network namespaces, and measures what gets through.
#[derive(Parser)]
#[command(name = "netns-lab/run", bin_name = "netns-lab/run", version)]
#[command(args_conflicts_with_subcommands = true)]
struct Arguments {
    #[command(subcommand)]
    command: Option<Command>,
    #[command(flatten)]
    run: Run,
}

#[derive(Args)]
struct Run {
    /// A bundled scenario's name, or a TOML file [default: the demo, which writes no files]
    scenario: Option<PathBuf>,
    /// Use this seed in place of the scenario's; may be repeated
    #[arg(long, value_name = "N", value_delimiter = ',')]
    seed: Vec<u64>,
    /// Run this variant in place of the scenario's; may be repeated
    #[arg(long, value_name = "NAME", value_delimiter = ',')]
    variant: Vec<String>,
    /// Run for this long in place of the scenario's duration
    #[arg(long, value_name = "SECONDS", value_parser = Time::parse)]
    duration: Option<Duration>,
    /// Run the radio in lock-step, with each second taking at least this long
    #[arg(long, value_name = "SECONDS")]
    time_scale: Option<f64>,
    /// Run this build of aodvd on the honest nodes
    #[arg(long, value_name = "FILE")]
    aodvd: Option<PathBuf>,
    /// Where report.html, results.json and the logs go [default: lab-results/SCENARIO]
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,
    /// Also save every frame on the air, in one pcap file for each run
    #[arg(long)]
    pcap: bool,
    /// How many runs go side by side [default: as the cores allow]
    #[arg(long, value_name = "N")]
    jobs: Option<NonZero<usize>>,
}

#[derive(Subcommand)]
enum Command {
    /// List the bundled scenarios
    List,
    /// Read a scenario and say what it holds, without running it
    Check { scenario: PathBuf },
    /// Measure the figures of docs/results.md, and print them as Markdown
    Bench {
        /// first-packet, cut, mobile, gray-holes, dropper, r-aodv, rid-aodv, matrix, tcp, idle, soak,
        /// scale, flood, radio-udp, radio-tcp, radio-idle, radio-overload, radio-mobile, radio-cut,
        /// radio-attack, radio-meshes, or radio for those eight [default: all]
        names: Vec<String>,
        /// Shorten every run, to see that the benchmark works; the figures mean little
        #[arg(long)]
        trial: bool,
        /// How many nodes may run at once; a moving one counts as 1.5, or 3 if keyed [default: as the cores allow]
        #[arg(long, value_name = "N")]
        nodes: Option<NonZero<usize>>,
        /// Where each table is saved as soon as it is done
        #[arg(long, value_name = "DIR", default_value = "lab-results/bench")]
        out: PathBuf,
        #[command(flatten)]
        selection: Box<Selection>,
    },
    /// Keep a scenario's mesh up, with a shell in which to ping and run aodvctl on any node
    Shell {
        #[arg(default_value = DEMO)]
        scenario: PathBuf,
        /// Use this seed in place of the scenario's first
        #[arg(long, value_name = "N")]
        seed: Option<u64>,
        /// The variant to bring up
        #[arg(long, value_name = "NAME", default_value = "defended")]
        variant: String,
    },
}

/// Does what the command line says.
pub fn main() -> ExitCode {
    let arguments = Arguments::parse();
    let interrupted = Arc::new(AtomicBool::new(false));
    let outcome = prepare(&interrupted).and_then(|()| match arguments.command {
        None => run(arguments.run, &interrupted),
        Some(Command::List) => list(),
        Some(Command::Check { scenario }) => check(&scenario),
        Some(Command::Bench { names, trial, nodes, out, selection }) => {
            prepare_out(&out)?;
            Bench::new(trial, nodes.unwrap_or_else(room), *selection, &out, &interrupted)
                .run(&names)
                .map(|()| 0)
        }
        Some(Command::Shell { scenario, seed, variant }) => {
            open_shell(&scenario, seed, &variant, &interrupted)
        }
    });
    ExitCode::from(match outcome {
        Ok(code) => code,
        Err(_) if interrupted.load(Ordering::Relaxed) => {
            eprintln!("Interrupted; the mesh is gone.");
            EXIT_INTERRUPTED
        }
        Err(error) => {
            eprintln!("error: {error:#}");
            1
        }
    })
}

fn prepare(interrupted: &Arc<AtomicBool>) -> Result<()> {
    for signal in [SIGINT, SIGTERM, SIGHUP] {
        signal_hook::flag::register(signal, interrupted.clone())?;
    }
    // Every node takes a few descriptors, and the usual soft limit is 1024.
    let (_, most) = getrlimit(Resource::RLIMIT_NOFILE)?;
    Ok(setrlimit(Resource::RLIMIT_NOFILE, most, most)?)
}

fn run(arguments: Run, interrupted: &AtomicBool) -> Result<u8> {
    let scenario = &load_with_overrides(&arguments)?;
    let programs = &Programs::prepare(scenario, &scenario.variants)?;
    let wants_files = arguments.scenario.is_some() || arguments.pcap;
    let out = arguments.out.or(wants_files.then(|| Path::new("lab-results").join(&scenario.name)));
    out.as_deref().map(prepare_out).transpose()?;

    eprintln!("{}: {}", scenario.name, scenario.description);
    let casts = scenario.variants.iter().flat_map(|variant| {
        scenario.seeds.iter().map(move |&seed| Cast {
            scenario,
            variant,
            seed,
            programs,
            interrupted,
        })
    });
    let (jobs, pcap) = (arguments.jobs, arguments.pcap);
    let (mut outcomes, mut failure) = (Vec::new(), None);
    for result in (Batch { casts: casts.collect(), jobs, out: out.as_deref(), pcap }).run() {
        match result {
            Ok(outcome) => outcomes.push(outcome),
            Err(error) => failure = failure.or(Some(error)),
        }
    }

    // The runs that did finish may have taken hours.
    if !outcomes.is_empty() {
        let report = Report::new(scenario, &outcomes);
        let saved = out.as_deref().map(|out| report.save(out)).transpose();
        println!("\n{report}");
        saved?;
        match &out {
            Some(out) => println!("Report and replay: {}", out.join("report.html").display()),
            None => println!("`netns-lab/run {DEMO}` also writes a report with a replay."),
        }
    }
    failure.map_or(Ok(0), Err)
}

fn prepare_out(out: &Path) -> Result<()> {
    make_folder(out).with_context(|| format!("cannot make {}; name another --out", out.display()))
}

fn load_with_overrides(arguments: &Run) -> Result<Scenario> {
    let mut scenario = Scenario::load(arguments.scenario.as_deref().unwrap_or(DEMO.as_ref()))?;
    if let Some(duration) = arguments.duration {
        ensure!(!duration.is_zero(), "give a --duration above 0");
        scenario.duration = duration;
    }
    if !arguments.seed.is_empty() {
        scenario.seeds = distinct(&arguments.seed).copied().collect();
    }
    if !arguments.variant.is_empty() {
        let variants = distinct(&arguments.variant).map(|name| scenario.variant(name));
        scenario.variants = variants.collect::<Result<_>>()?;
    }
    if let Some(scale) = arguments.time_scale {
        scenario.set_time_scale(scale).context("--time-scale")?;
    }
    if let Some(program) = &arguments.aodvd {
        scenario.variants.iter_mut().try_for_each(|variant| variant.set_program(program))?;
    }
    Ok(scenario)
}

/// Two runs of the same name and seed would write to the same files.
fn distinct<T: PartialEq>(items: &[T]) -> impl Iterator<Item = &T> {
    let is_first = |&(place, item): &(usize, &T)| !items[..place].contains(item);
    items.iter().enumerate().filter(is_first).map(|(_, item)| item)
}

fn list() -> Result<u8> {
    for (name, path) in scenario::bundled()? {
        println!("{name:<23}{}", Scenario::load(&path)?.description);
    }
    Ok(0)
}

fn check(path: &Path) -> Result<u8> {
    let scenario = Scenario::load(path)?;
    Programs::check_configs(&scenario, &scenario.variants)?;
    let variants: Vec<_> = scenario.variants.iter().map(|variant| &*variant.name).collect();
    println!("nodes      {}", scenario.nodes());
    println!("flows      {}", scenario.traffic.len());
    println!("attackers  {}", scenario.attackers.len());
    println!("events     {}", scenario.events.len());
    println!("duration   {}", humantime::format_duration(scenario.duration));
    println!("seeds      {:?}", scenario.seeds);
    println!("variants   {}", variants.join(", "));
    Ok(0)
}

fn open_shell(
    path: &Path,
    seed: Option<u64>,
    variant: &str,
    interrupted: &AtomicBool,
) -> Result<u8> {
    let mut scenario = Scenario::load(path)?;
    // What the user runs keeps the wall clock's time.
    if let Some(scale) = scenario.time_scale() {
        scenario.set_time_scale(scale.max(1.0))?;
    }
    let scenario = &scenario;
    let variant = &scenario.variant(variant)?;
    let programs = &Programs::prepare(scenario, std::slice::from_ref(variant))?;
    let seed = seed.unwrap_or(scenario.seeds[0]);
    shell::run(Cast { scenario, variant, seed, programs, interrupted })
}
