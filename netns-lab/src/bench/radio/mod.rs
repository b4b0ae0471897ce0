//! The benchmarks on the 802.11 channel. Each goes through its layouts with every standard,
//! hardware and mode, one run at a time.

pub mod delivery;
mod runner;
mod runs;
mod selection;
pub mod trouble;

use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result};

pub use runner::Runner;
pub use runs::{Honesty, Runs};
pub use selection::{Medium, Selection, word};

use super::Bench;
use super::sheet::Sheet;
use crate::report::Format;
use crate::scenario::{Hardware, Scenario};

const BOTH: &[Hardware] = &[Hardware::Pi, Hardware::Usb];

/// What one benchmark measures on.
struct Table<'a> {
    method: &'a str,
    headings: &'a [&'a str],
    layouts: Vec<Scenario>,
    hardware: &'a [Hardware],
    seconds: u64,
    /// All but TCP runs in lock-step.
    is_real_time: bool,
}

/// The bundled scenarios `radio-NAME`, under those names.
fn bundled(names: &[&str]) -> Result<Vec<Scenario>> {
    let load = |name: &&str| {
        let scenario = Scenario::load(Path::new(&format!("radio-{name}")))?;
        Ok(Scenario { name: (*name).into(), ..scenario })
    };
    names.iter().map(load).collect()
}

impl Table<'_> {
    /// `prepare` may change the scenario, and measures what the daemon is compared with, once for
    /// each layout and standard. `cells` makes a row of the daemon's runs and that.
    fn fill<T>(
        self,
        bench: &Bench,
        prepare: impl Fn(&Runner, &mut Scenario) -> Result<T>,
        cells: impl Fn(&Runs, &T) -> Vec<String>,
    ) -> Result<Sheet> {
        let selection = &bench.selection;
        let duration =
            selection.duration.unwrap_or(Duration::from_secs(bench.pick(self.seconds, 6)));
        let seeds = selection.seeds(bench.pick(3, 1));
        let method = format!(
            "{} Runs of {}; medians of the seeds {seeds:?}, with the worst in brackets.",
            self.method,
            humantime::format_duration(duration)
        );
        let last = ["Airtime not data", "Honest blacklisted", "Runs with honest suspects"];
        let headings = [&["Layout", "Standard", "Hardware", "Mode"], self.headings, &last].concat();
        let mut sheet = Sheet::new(method, &headings);
        eprintln!("{}", sheet.last_row());

        let runner = Runner { bench };
        for (place, layout) in selection.layouts(self.layouts) {
            for &standard in &selection.standard {
                let combinations = selection.combinations(place, standard, self.hardware);
                if combinations.is_empty() {
                    continue;
                }
                let mut scenario = Scenario { duration, seeds: seeds.clone(), ..layout.clone() };
                scenario.radio.iter_mut().for_each(|radio| radio.standard = standard);
                if !self.is_real_time {
                    scenario.set_time_scale(selection.time_scale).context("--time-scale")?;
                }
                let references = prepare(&runner, &mut scenario)?;
                for (hardware, mode) in combinations {
                    let runs = runner.daemon(&scenario, hardware, mode)?;
                    let honesty = runs.honesty();
                    bench.honesty.lock().expect("no holder panics").add(honesty);
                    let first = [word(standard), word(hardware), word(mode)];
                    let last = [
                        runs.cell(Format::LOSS, "control_airtime"),
                        honesty.blacklisted.to_string(),
                        format!("{} of {}", honesty.runs_with_suspects, honesty.runs),
                    ];
                    let row = first.into_iter().chain(cells(&runs, &references)).chain(last);
                    sheet.row(&scenario.name, row);
                    eprintln!("{}", sheet.last_row());
                }
            }
        }
        Ok(sheet)
    }
}
