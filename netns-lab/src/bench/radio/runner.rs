//! Takes the runs of one layout and standard, as fast as the machine can without starving them.

use std::fs::{self, OpenOptions};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::io::Write;
use std::time::Duration;

use anyhow::{Context, Result};
use serde_json::{Value, json};

use super::runs::Runs;
use super::selection::{Mode, word};
use crate::bench::Bench;
use crate::measure::{self, Files};
use crate::scenario::{Hardware, Protocol, Scenario, Variant};
use crate::stage::{Cast, Programs};

/// A starved run is taken again at half the speed, so many times in all.
const TRIES: usize = 4;

pub struct Runner<'a> {
    bench: &'a Bench<'a>,
    /// `None` for real time.
    first_time_scale: Option<f64>,
}

impl<'a> Runner<'a> {
    pub fn new(bench: &'a Bench<'a>, time_scale: f64) -> Self {
        let first = bench.selection.time_scale.unwrap_or(time_scale);
        Self { bench, first_time_scale: (time_scale != 1.0).then_some(first) }
    }

    /// aodvd with all its defenses. Each run is added to `radio-runs.jsonl`.
    pub fn daemon(&self, scenario: &Scenario, hardware: Hardware, mode: Mode) -> Result<Runs> {
        let mut scenario = scenario.clone();
        scenario.radio.iter_mut().for_each(|radio| radio.hardware.fill(hardware));
        let mut variant = scenario.variant(&format!("{}-defended", word(mode)))?;
        if let Some(program) = &self.bench.selection.aodvd {
            variant.set_program(program)?;
        }
        let path = self.bench.out.join("radio-runs.jsonl");
        let mut record = OpenOptions::new().create(true).append(true).open(&path)?;
        let standard = scenario.radio.as_ref().map(|radio| radio.standard.name());
        self.each_seed(&scenario, |seed, time_scale| {
            let run = self.run(&scenario, &variant, seed, time_scale)?;
            let line = json!({
                "layout": scenario.name, "standard": standard, "hardware": word(hardware), "run": run
            });
            writeln!(record, "{line}").with_context(|| format!("cannot write {}", path.display()))?;
            Ok(run)
        })
    }

    /// Another router, with no attacker. Its runs are kept in `references/`, and taken only once.
    pub fn reference(&self, scenario: &Scenario, name: &str) -> Result<Runs> {
        let variant = Variant { attackers: 0, ..scenario.variant(name)? };
        let folder = self.bench.out.join("references");
        fs::create_dir_all(&folder)?;
        self.each_seed(scenario, |seed, time_scale| {
            let file = folder.join(format!("{name}-{seed}-{:016x}.json", fingerprint(scenario)));
            if let Some(run) =
                fs::read(&file).ok().and_then(|run| serde_json::from_slice(&run).ok())
            {
                return Ok(run);
            }
            let run = self.run(scenario, &variant, seed, time_scale)?;
            if run["starved"] == false {
                fs::write(&file, run.to_string())?;
            }
            Ok(run)
        })
    }

    /// A time scale that one seed has needed holds for the next.
    fn each_seed(
        &self,
        scenario: &Scenario,
        mut run: impl FnMut(u64, &mut Option<f64>) -> Result<Value>,
    ) -> Result<Runs> {
        let mut time_scale = self.first_time_scale;
        scenario
            .seeds
            .iter()
            .map(|&seed| run(seed, &mut time_scale))
            .collect::<Result<_>>()
            .map(Runs)
    }

    fn run(
        &self,
        scenario: &Scenario,
        variant: &Variant,
        seed: u64,
        time_scale: &mut Option<f64>,
    ) -> Result<Value> {
        let mut scenario = Scenario { warm_up: warm_up(variant.protocol), ..scenario.clone() };
        let programs = &Programs::prepare(&scenario, std::slice::from_ref(variant))?;
        let name = format!("{}, {}, seed {seed}", scenario.name, variant.name);
        let mut tries_left = TRIES;
        loop {
            scenario.set_time_scale(time_scale.unwrap_or(1.0))?;
            let interrupted = self.bench.interrupted;
            let cast = Cast { scenario: &scenario, variant, seed, programs, interrupted };
            let outcome = measure::run(cast, &Files::default(), |_| {});
            let figures = outcome.with_context(|| name.clone())?.figures;
            for warning in &figures.warnings {
                eprintln!("{name}, time scale {}: {warning}", figures.time_scale);
            }
            for wrong in figures.convictions.iter().filter(|conviction| !conviction.guilty) {
                eprintln!("{name}: an honest node was blacklisted: {wrong:?}");
            }
            tries_left -= 1;
            // A false conviction counts even if the run was starved.
            if !figures.starved || figures.false_convictions > 0 || tries_left == 0 {
                return Ok(serde_json::to_value(figures)?);
            }
            *time_scale = time_scale.map(|scale| scale * 2.0);
        }
    }
}

/// babeld is measured once it has judged its links.
fn warm_up(protocol: Protocol) -> Duration {
    Duration::from_secs(match protocol {
        Protocol::Babeld => 45,
        Protocol::BabeldTuned => 15,
        Protocol::Aodvd | Protocol::Ns3Aodv => 2,
        Protocol::Static => 0,
    })
}

/// Of all that decides the figures of a router other than aodvd.
fn fingerprint(scenario: &Scenario) -> u64 {
    let Scenario { topology, traffic, events, duration, deadline, radio, .. } = scenario;
    let radio = radio.as_ref().map(|radio| (radio.standard, radio.carrier_sense));
    let mut hasher = DefaultHasher::new();
    format!("{:?}", (topology, traffic, events, duration, deadline, radio)).hash(&mut hasher);
    hasher.finish()
}
