//! Prints the figures of the cases in [`super::cases`]:
//!
//! `AODV_CASES=total/relays/fast cargo test --test virtual harm::sweep -- --ignored --nocapture`
//!
//! | Variable | Values, with commas between | Default |
//! |---|---|---|
//! | `AODV_CASES` | words joined by `/`, all of which a case's name must have | all |
//! | `AODV_MEDIUM` | `ideal`, and `b` or `g` for the 802.11 channel | `ideal,b` |
//! | `AODV_HARDWARE` | `pi`, `usb`, `mixed` | `pi` |
//! | `AODV_MODE` | `open`, `keyed` | `open,keyed` |
//! | `AODV_DEFENSES` | `on`, `off`, or defenses' names joined by `+` | `on` |
//! | `AODV_SEEDS` | one range, as `FIRST..END` | `0..3` |
//! | `AODV_EVENTS` | anything, to print what each node's `aodvctl monitor` would | unset |

use std::collections::HashMap;

use super::cases;
use super::run::{Medium, Outcome, Setup};
use crate::network::*;
use crate::on_air::median;

const HEADING: &str = "\
median(worst) of the runs in which the attacker did harm; `idle` counts the others
half: % of the second half within 1 s, /without attack; cross: % of it handed to an attacker
up: seconds until TCP's first data is acknowledged; suspected and BLACKLISTED are honest nodes";

/// Each run is paired with the same one without an attack.
fn summary(runs: &[(Outcome, Outcome)]) -> String {
    let figure = |value: fn(&Outcome) -> f64, worse: fn(f64, f64) -> f64, decimals: usize| {
        let values = || runs.iter().map(|(run, _)| value(run));
        format!("{:.decimals$}({:.decimals$})", median(values()), values().reduce(worse).unwrap())
    };
    let count = |value| figure(value, f64::max, 0);
    let mut line = format!(
        "of {:<5} lost {:9} late {:8} half {:>12}/{:<5.1} cross {:8}",
        runs[0].0.sent,
        count(|run| run.lost as f64),
        count(|run| run.late as f64),
        figure(|run| run.second_half, f64::min, 1),
        median(runs.iter().map(|(_, calm)| calm.second_half)),
        count(|run| run.crossing),
    );
    if runs[0].0.connected.is_some() {
        line += &format!(" up {}", figure(|run| run.connected.unwrap(), f64::max, 2));
    }
    for (name, text) in [
        ("dup", count(|run| run.duplicates as f64)),
        ("suspected", count(|run| run.suspected as f64)),
        ("BLACKLISTED", count(|run| run.blacklisted as f64)),
    ] {
        if text != "0(0)" {
            line += &format!(" {name} {text}");
        }
    }
    line
}

#[test]
#[ignore = "measures, and asserts only that the attackers do harm"]
fn sweep() {
    let media = [
        ("ideal", Medium::Ideal),
        ("b", Medium::Channel(Standard::B)),
        ("g", Medium::Channel(Standard::G)),
    ];
    let patterns = chosen("AODV_CASES", "");
    let is_wanted = |name: &str| patterns.iter().any(|pattern| cases::matches(name, pattern));
    let by_seed: Vec<_> = seeds(3).map(|seed| (seed, cases::all(seed))).collect();
    let names = by_seed[0].1.iter().map(|(name, _)| name).enumerate();
    let names: Vec<_> = names.filter(|(_, name)| is_wanted(name)).collect();
    assert!(!names.is_empty(), "no case's name has the words of one of {patterns:?}");
    println!("{HEADING}");
    // Many cases differ only in their attack.
    let mut calm_runs: HashMap<String, Outcome> = HashMap::new();
    let mut harmless = Vec::new();
    for (index, name) in names {
        for (letter, medium) in pick("AODV_MEDIUM", "ideal,b", &media) {
            for (variant, hardware, settings) in variants("pi") {
                let title = format!("{name:36} {letter:5} {variant}");
                let runs = by_seed.iter().map(|&(seed, ref cases)| {
                    let setup = Setup { medium, settings: settings.clone(), hardware, seed };
                    let (case, calm) = (&cases[index].1, cases[index].1.without_attack());
                    let known = calm_runs.entry(format!("{letter} {variant} {seed} {calm:?}"));
                    (case.run(&setup), known.or_insert_with(|| calm.run(&setup)).clone())
                });
                let (idle, runs): (Vec<_>, Vec<_>) = runs.partition(|(run, _)| run.harmed == 0);
                let figures = if runs.is_empty() { String::new() } else { summary(&runs) };
                match idle.len() {
                    0 => println!("{title}: {}", figures.trim_end()),
                    count => println!("{title}: {figures} idle {count}"),
                }
                assert!(idle.iter().all(|(run, _)| run.blacklisted == 0), "{title}");
                harmless.extend(runs.is_empty().then_some(title));
            }
        }
    }
    assert!(harmless.is_empty(), "the attacker did no harm with any seed in {harmless:#?}");
}
