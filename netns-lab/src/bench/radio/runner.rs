//! Takes the runs of the radio benchmarks, and keeps them.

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

/// A starved run is taken again, so many times in all.
const TRIES: usize = 3;

pub struct Runner<'a> {
    pub bench: &'a Bench<'a>,
}

impl Runner<'_> {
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
        each_seed(&scenario, |seed| {
            let run = self.run(&scenario, &variant, seed)?;
            let line = json!({
                "layout": scenario.name, "standard": standard, "hardware": word(hardware), "run": run
            });
            writeln!(record, "{line}")
                .with_context(|| format!("cannot write {}", path.display()))?;
            Ok(run)
        })
    }

    /// Another router, with no attacker. Its runs are kept in `references/`, and taken only once.
    pub fn reference(&self, scenario: &Scenario, name: &str) -> Result<Runs> {
        let variant = Variant { attackers: 0, ..scenario.variant(name)? };
        let folder = self.bench.out.join("references");
        fs::create_dir_all(&folder)?;
        each_seed(scenario, |seed| {
            let file = folder.join(format!("{name}-{seed}-{:016x}.json", fingerprint(scenario)));
            if let Some(run) =
                fs::read(&file).ok().and_then(|run| serde_json::from_slice(&run).ok())
            {
                return Ok(run);
            }
            let run = self.run(scenario, &variant, seed)?;
            if run["starved"] == false {
                fs::write(&file, run.to_string())?;
            }
            Ok(run)
        })
    }

    fn run(&self, scenario: &Scenario, variant: &Variant, seed: u64) -> Result<Value> {
        let scenario = Scenario { warm_up: warm_up(variant.protocol), ..scenario.clone() };
        let programs = &Programs::prepare(&scenario, std::slice::from_ref(variant))?;
        let name = format!("{}, {}, seed {seed}", scenario.name, variant.name);
        let mut tries_left = TRIES;
        loop {
            let interrupted = self.bench.interrupted;
            let cast = Cast { scenario: &scenario, variant, seed, programs, interrupted };
            let outcome = measure::run(cast, &Files::default(), |_| {});
            let figures = outcome.with_context(|| name.clone())?.figures;
            for warning in &figures.warnings {
                eprintln!("{name}: {warning}");
            }
            for wrong in figures.convictions.iter().filter(|conviction| !conviction.guilty) {
                eprintln!("{name}: an honest node was blacklisted: {wrong:?}");
            }
            tries_left -= 1;
            // A false conviction counts even if the run was starved.
            if !figures.starved || figures.false_convictions > 0 || tries_left == 0 {
                return Ok(serde_json::to_value(figures)?);
            }
        }
    }
}

fn each_seed(scenario: &Scenario, run: impl FnMut(u64) -> Result<Value>) -> Result<Runs> {
    scenario.seeds.iter().copied().map(run).collect::<Result<_>>().map(Runs)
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
