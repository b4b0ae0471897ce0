//! Which part of the radio benchmarks' matrix to measure.

use std::path::PathBuf;
use std::time::Duration;

use clap::{Args, ValueEnum, value_parser};

use crate::scenario::{Hardware, Scenario, Standard, Time};

const LAYOUTS: [&str; 9] = [
    "chain",
    "grid",
    "fading-chain",
    "fading-grid",
    "mobile-30",
    "mobile-50",
    "cut",
    "black-hole",
    "dropper",
];

#[derive(Clone, Copy, Debug, PartialEq, ValueEnum)]
pub enum Mode {
    Open,
    Keyed,
}

#[derive(Clone, Copy, Debug, PartialEq, ValueEnum)]
pub enum Medium {
    Bridge,
    Radio,
}

#[derive(Args)]
#[command(next_help_heading = "On the radio")]
pub struct Selection {
    /// Leave out the other bundled layouts
    #[arg(long, value_name = "NAME", value_delimiter = ',', value_parser = LAYOUTS)]
    layout: Vec<String>,
    /// A file of measured links for radio-meshes; may be repeated
    #[arg(long, value_name = "FILE")]
    pub topology: Vec<PathBuf>,
    /// Of 802.11
    #[arg(long, value_delimiter = ',', default_value = "b,g")]
    pub standard: Vec<Standard>,
    /// What the radios are
    #[arg(long, value_delimiter = ',', default_value = "pi,usb")]
    hardware: Vec<Hardware>,
    /// Whether the nodes have keys
    #[arg(long, value_delimiter = ',', default_value = "open,keyed")]
    pub mode: Vec<Mode>,
    /// Where `harm` runs
    #[arg(long, value_delimiter = ',', default_value = "bridge,radio")]
    pub medium: Vec<Medium>,
    /// Leave out the other cases of `harm`, as in total, wormhole or tcp/chain
    #[arg(long, value_name = "NAME", value_delimiter = ',')]
    case: Vec<String>,
    /// Run half of the combinations of those three: each pair of values, and the other half on the next layout
    #[arg(long)]
    pairwise: bool,
    /// The others follow it
    #[arg(long, value_name = "N", default_value = "1")]
    first_seed: u32,
    /// How many seeds [default: 3]
    #[arg(long, value_name = "N", value_parser = value_parser!(u32).range(1..=1000))]
    seeds: Option<u32>,
    /// Of each run, 6 s or more [default: the benchmark's own]
    #[arg(long, value_name = "SECONDS", value_parser = duration)]
    pub duration: Option<Duration>,
    /// The least time that a second takes, except with TCP
    #[arg(long, value_name = "SECONDS", default_value = "0.03")]
    pub time_scale: f64,
    /// Measure this build of aodvd
    #[arg(long, value_name = "FILE")]
    pub aodvd: Option<PathBuf>,
}

fn duration(text: &str) -> Result<Duration, String> {
    let duration = Time::parse(text)?;
    (duration.as_secs() >= 6).then_some(duration).ok_or("give 6 seconds or more".into())
}

/// A value as it is typed.
pub fn word(value: impl ValueEnum) -> String {
    value.to_possible_value().map(|value| value.get_name().into()).unwrap_or_default()
}

impl Selection {
    pub fn seeds(&self, usual_count: u32) -> Vec<u64> {
        (self.first_seed.into()..).take(self.seeds.unwrap_or(usual_count) as usize).collect()
    }

    /// Takes the words of a case's name.
    pub fn wants_case(&self, name: &[&str]) -> bool {
        let names_it = |case: &String| case.split('/').all(|word| name.contains(&word));
        self.case.is_empty() || self.case.iter().any(names_it)
    }

    /// Each with its place among all.
    pub fn layouts(&self, all: Vec<Scenario>) -> Vec<(usize, Scenario)> {
        let is_chosen = |name: &String| {
            self.layout.is_empty()
                || self.layout.contains(name)
                || !LAYOUTS.contains(&name.as_str())
        };
        all.into_iter().enumerate().filter(|(_, layout)| is_chosen(&layout.name)).collect()
    }

    pub fn combinations(
        &self,
        layout: usize,
        standard: Standard,
        possible: &[Hardware],
    ) -> Vec<(Hardware, Mode)> {
        let hardware = possible.iter().filter(|hardware| self.hardware.contains(hardware));
        let all =
            hardware.flat_map(|&hardware| self.mode.iter().map(move |&mode| (hardware, mode)));
        let is_in_half = |&(hardware, mode): &(Hardware, Mode)| {
            (layout + standard as usize + hardware as usize + mode as usize).is_multiple_of(2)
        };
        all.filter(|combination| !self.pairwise || is_in_half(combination)).collect()
    }
}
