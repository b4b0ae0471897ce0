//! Shows the outcomes: as text, as `results.json`, and as `report.html`.

mod spread;
mod table;

use std::fmt;
use std::path::Path;

use anyhow::{Context, Result};
use serde::Serialize;
use serde_json::json;

pub use spread::{Format, median};
use table::Table;

use crate::measure::{Figures, Outcome};
use crate::scenario::Scenario;

const FORMAT_VERSION: u32 = 1;

/// All of `results.json`.
#[derive(Serialize)]
struct Results<'a> {
    version: u32,
    scenario: &'a str,
    description: &'a str,
    nodes: usize,
    duration_s: f64,
    deadline_s: f64,
    runs: Vec<&'a Figures>,
}

pub struct Report<'a> {
    results: Results<'a>,
    outcomes: &'a [Outcome],
}

impl<'a> Report<'a> {
    /// The runs of one variant must be next to each other.
    pub fn new(scenario: &'a Scenario, outcomes: &'a [Outcome]) -> Self {
        let results = Results {
            version: FORMAT_VERSION,
            scenario: &scenario.name,
            description: &scenario.description,
            nodes: scenario.nodes(),
            duration_s: scenario.duration.as_secs_f64(),
            deadline_s: scenario.deadline.as_secs_f64(),
            runs: outcomes.iter().map(|outcome| &outcome.figures).collect(),
        };
        Self { results, outcomes }
    }

    pub fn save(&self, folder: &Path) -> Result<()> {
        let results = serde_json::to_string_pretty(&self.results)? + "\n";
        for (name, text) in [("results.json", results), ("report.html", self.page())] {
            let path = folder.join(name);
            std::fs::write(&path, text)
                .with_context(|| format!("cannot write {}", path.display()))?;
        }
        Ok(())
    }

    fn page(&self) -> String {
        let data = json!({
            "results": self.results,
            "table": Table::new(&self.results.runs),
            "replays": self.outcomes.iter().map(|outcome| &outcome.replay).collect::<Vec<_>>(),
        });
        // Text from a scenario or from the network must not be able to close the script element.
        let data = data.to_string().replace('<', "\\u003c");
        include_str!("report.html")
            .replace("/* style */", include_str!("report.css"))
            .replace("/* script */", include_str!("report.js"))
            .replace("/* data */", &data)
    }
}

impl fmt::Display for Report<'_> {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let runs = &self.results.runs;
        write!(out, "{}", Table::new(runs))?;
        let has_seeds = runs.iter().any(|run| run.seed != runs[0].seed);
        if has_seeds {
            writeln!(out, "Counts are sums over the seeds; the rest are medians (and the worst).")?;
        }
        let mut notes = Vec::new();
        for run in runs {
            let seed = if has_seeds { format!(", seed {}", run.seed) } else { String::new() };
            let convictions = run.convictions.iter().map(|one| {
                let who = if one.guilty { "the attacker" } else { "the HONEST node" };
                let spread = match (one.observers, one.time_to_spread_s) {
                    (1, _) => String::new(),
                    (all, None) => format!(" ({all} nodes did in all)"),
                    (all, Some(time)) => format!(" ({all} nodes had, {time:.1} s after it struck)"),
                };
                let reason = one.reason.replace(char::is_control, " ");
                format!(
                    "{} blacklisted {who} {} at {:.1} s{spread}: {reason}",
                    one.by, one.address, one.at_s
                )
            });
            let lines = convictions.chain(run.warnings.iter().cloned());
            notes.extend(lines.map(|line| format!("{}{seed}: {line}\n", run.name)));
        }
        if notes.is_empty() { Ok(()) } else { write!(out, "\n{}", notes.concat()) }
    }
}
