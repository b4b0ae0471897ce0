//! The runs of one variant, by seed, as their entries of `results.json`.

use std::fmt;

use serde_json::Value;

use crate::bench::sheet::STARVED;
use crate::report::{Format, median};

pub struct Runs(pub Vec<Value>);

impl Runs {
    pub fn cell(&self, format: Format, figure: &str) -> String {
        self.cell_of(format, |run| run[figure].as_f64())
    }

    /// The median and the worst, with a mark if any run was starved.
    pub fn cell_of(&self, format: Format, figure: impl Fn(&Value) -> Option<f64>) -> String {
        let text = format.spread(self.0.iter().map(figure)).unwrap_or("-".into());
        if self.0.iter().any(|run| run["starved"] == true) { text + STARVED } else { text }
    }

    pub fn median(&self, figure: &str) -> Option<f64> {
        median(&self.0.iter().filter_map(|run| run[figure].as_f64()).collect::<Vec<_>>())
    }

    pub fn honesty(&self) -> Honesty {
        let has_suspects = |run: &&Value| {
            ["honest_suspected", "honest_links_suspected"]
                .iter()
                .any(|list| !run[list][0].is_null())
        };
        Honesty {
            runs: self.0.len(),
            runs_with_suspects: self.0.iter().filter(has_suspects).count(),
            blacklisted: self.0.iter().filter_map(|run| run["false_convictions"].as_u64()).sum(),
        }
    }
}

/// One figure of each second of a run.
pub fn by_second(run: &Value, figure: &str) -> Vec<f64> {
    let seconds = run["seconds"].as_array().into_iter().flatten();
    seconds.filter_map(|second| second[figure].as_f64()).collect()
}

/// How honest nodes fared.
#[derive(Clone, Copy, Default)]
pub struct Honesty {
    pub runs: usize,
    pub runs_with_suspects: usize,
    pub blacklisted: u64,
}

impl Honesty {
    pub fn add(&mut self, more: Self) {
        self.runs += more.runs;
        self.runs_with_suspects += more.runs_with_suspects;
        self.blacklisted += more.blacklisted;
    }
}

impl fmt::Display for Honesty {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let Self { runs, runs_with_suspects, blacklisted } = self;
        write!(
            out,
            "In {runs} runs, {blacklisted} honest nodes were blacklisted. An honest \
             node or link was suspected in {runs_with_suspects} of them."
        )
    }
}
