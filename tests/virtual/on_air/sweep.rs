//! Prints every case's figures, beside those of static routes:
//!
//! `cargo test --test virtual on_air::sweep -- --ignored --nocapture`
//!
//! | Variable | Values, with commas between | Default |
//! |---|---|---|
//! | `AODV_CASES` | beginnings of the cases' names | all |
//! | `AODV_HARDWARE` | `pi`, `usb`, `mixed` | `pi,usb` |
//! | `AODV_MODE` | `open`, `keyed` | `open,keyed` |
//! | `AODV_STANDARD` | `b`, `g` | `b` |
//! | `AODV_DEFENSES` | `on`, `off`, or defenses' names joined by `+` | `on` |
//! | `AODV_SEEDS` | one range, as `FIRST..END` | `0..3` |
//! | `AODV_TOPOLOGIES` | paths of CSV files, each a case `community-NAME` | none |
//! | `AODV_EVENTS` | anything, to print what each node's `aodvctl monitor` would | unset |

use std::collections::BTreeSet;
use std::path::Path;

use super::cases::{self, Site};
use super::figures::{Figure, Figures, median};
use super::run::Setup;
use crate::network::*;

type Case = Box<dyn Fn(&Setup) -> Figures>;

fn all_cases() -> Vec<(String, Case)> {
    let mut all: Vec<(String, Case)> = Vec::new();
    let sites = [
        ("chain", cases::chain()),
        ("grid", cases::grid()),
        ("fading-chain", cases::fading_chain()),
        ("fading-grid", cases::fading_grid()),
    ];
    let udp: fn(&Setup, Site) -> Figures = cases::udp;
    for (load, case, count) in
        [("udp", udp, 4), ("tcp", cases::tcp, 4), ("overload", cases::overload, 2)]
    {
        for (name, site) in &sites[..count] {
            let site = site.clone();
            all.push((format!("{load}-{name}"), Box::new(move |setup| case(setup, site.clone()))));
        }
    }
    for size in [30, 50] {
        all.push((format!("moving-{size}"), Box::new(move |setup| cases::moving(setup, size))));
    }
    all.push(("cut".into(), Box::new(cases::silent_cut)));
    all.push(("black-hole".into(), Box::new(cases::black_hole)));
    all.push(("dropper".into(), Box::new(cases::dropper)));
    for path in chosen("AODV_TOPOLOGIES", "").iter().filter(|path| !path.is_empty()) {
        let text = std::fs::read_to_string(path).unwrap_or_else(|error| panic!("{path}: {error}"));
        let layout = Layout::from_csv(&text);
        let name = format!("community-{}", Path::new(path).file_stem().unwrap().display());
        all.push((name, Box::new(move |setup| cases::community(setup, layout.clone()))));
    }
    all
}

/// Each figure as `median(worst)/static routes' median`, and then the median of each kind's frames.
fn summary(runs: &[Figures], references: &[Figures]) -> String {
    let mut line = String::new();
    for &figure in runs[0].values.keys() {
        let values = || runs.iter().map(|run| run[figure]);
        let worst =
            values().reduce(if figure.is_better_high() { f64::min } else { f64::max }).unwrap();
        let is_count = figure >= Figure::Suspected;
        if is_count && worst == 0.0 {
            continue;
        }
        let (name, decimals) = (format!("{figure:?}").to_lowercase(), figure.decimals());
        line += &format!(" {name} {:.decimals$}({worst:.decimals$})", median(values()));
        if !is_count && !matches!(figure, Figure::Caught | Figure::Stretch) {
            line += &format!("/{:.decimals$}", median(references.iter().map(|run| run[figure])));
        }
    }
    line += " |";
    for kind in runs.iter().flat_map(|run| run.usage.0.keys()).collect::<BTreeSet<_>>() {
        let frames = median(runs.iter().map(|run| run.usage.of(*kind).frames as f64));
        if frames > 0.0 {
            line += &format!(" {kind} {frames}");
        }
    }
    line
}

#[test]
#[ignore = "measures, and asserts nothing"]
fn sweep() {
    let (wanted, mut cases) = (chosen("AODV_CASES", ""), all_cases());
    cases.retain(|(name, _)| wanted.iter().any(|beginning| name.starts_with(beginning)));
    assert!(!cases.is_empty(), "no case's name begins with one of {wanted:?}");
    println!("figure median(worst)/static routes | frames; counts that are always 0 are left out");
    for (name, case) in cases {
        for (letter, standard) in
            pick("AODV_STANDARD", "b", &[("b", Standard::B), ("g", Standard::G)])
        {
            let references: Vec<_> =
                seeds(3).map(|seed| case(&Setup::static_routes(standard, seed))).collect();
            for (variant, hardware, settings) in variants("pi,usb") {
                let run = |seed| {
                    let setup = Setup::new(settings.clone(), hardware, standard, seed);
                    case(&Setup { counts_loops: true, ..setup })
                };
                let runs: Vec<_> = seeds(3).map(run).collect();
                println!("{name:16} {letter} {variant}:{}", summary(&runs, &references));
            }
        }
    }
}
