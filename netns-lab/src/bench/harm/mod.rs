//! What a lying relay costs a mesh of radios that cannot overhear, on the bridge and on the channel.

mod islands;

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use serde_json::Value;

use islands::{Group, Place};

use super::Bench;
use super::radio::{Medium, Runner, Runs, word};
use super::sheet::Sheet;
use crate::report::Format;
use crate::scenario::{Hardware, Scenario};

const HEADINGS: [&str; 9] = [
    "Case",
    "Medium",
    "Mode",
    "Sent",
    "Lost",
    "Late",
    "Second half",
    "First TCP data",
    "Handed to attackers",
];

pub fn run(bench: &Bench) -> Result<Sheet> {
    let (selection, runner) = (&bench.selection, Runner { bench });
    let (seeds, standard) = (selection.seeds(1), selection.standard[0]);
    let method = format!(
        "No node overhears, and the attackers say that they forward everything. In `total` they harm \
         all data for 14 s, in `part` a twentieth of it for 40 s, and in `tcp` a new connection. Late \
         is after 1 s, and the second half is the share of its datagrams that came in time. The radio \
         is {}. Medians of the seeds {seeds:?}, with the worst in brackets.",
        standard.name()
    );
    let mut sheet = Sheet::new(method, &HEADINGS);
    eprintln!("{}", sheet.last_row());
    let mut groups = Vec::from(islands::groups());
    for Group { name, islands, .. } in &mut groups {
        islands.retain(|island| selection.wants_case(&[name, &island.name]));
    }
    groups.retain(|group| !group.islands.is_empty());
    ensure!(!groups.is_empty(), "no case has such a name; docs/radio-lab.md lists them");

    for Group { name, seconds, islands } in groups {
        for &medium in &selection.medium {
            let keys = match medium {
                Medium::Bridge => "overhearing = false".into(),
                Medium::Radio => format!("radio.standard = '{}'", standard.name()),
            };
            let (text, places) = islands::scenario(&islands, &keys)?;
            let mut scenario = Scenario {
                name: format!("harm-{name}"),
                duration: selection.duration.unwrap_or(Duration::from_secs(bench.pick(seconds, 6))),
                seeds: seeds.clone(),
                ..Scenario::parse(&text)?
            };
            if medium == Medium::Radio && name != "tcp" {
                scenario.set_time_scale(selection.time_scale).context("--time-scale")?;
            }
            for &mode in &selection.mode {
                let runs = runner.daemon(&scenario, Hardware::Pi, mode)?;
                bench.honesty.lock().expect("no holder panics").add(runs.honesty());
                for (island, place) in islands.iter().zip(&places) {
                    let cells = [word(medium), word(mode)]
                        .into_iter()
                        .chain(cells(&scenario, &runs, place));
                    sheet.row(format!("{name}/{}", island.name), cells);
                    eprintln!("{}", sheet.last_row());
                }
            }
        }
    }
    Ok(sheet)
}

fn cells(scenario: &Scenario, runs: &Runs, place: &Place) -> [String; 6] {
    let sum = |run: &Value, figure: &str| -> Option<f64> {
        place.flows.clone().map(|flow| run["flows"][flow][figure].as_f64()).sum()
    };
    let has_datagrams = sum(&runs.0[0], "sent") > Some(0.0);
    let of_datagrams = |format, figure: &dyn Fn(&Value) -> Option<f64>| match has_datagrams {
        true => runs.cell_of(format, figure),
        false => String::new(),
    };
    let count = Format::cost(0, "");
    let handed = |run: &Value| {
        let to = |node: &usize| run["attracted_by"][scenario.address(*node).to_string()].as_f64();
        place.attackers.iter().filter_map(to).reduce(f64::max).unwrap_or(0.0)
    };
    let was_idle = !place.attackers.is_empty() && runs.0.iter().any(|run| handed(run) == 0.0);
    [
        of_datagrams(count, &|run| sum(run, "sent")),
        of_datagrams(count, &|run| Some(sum(run, "sent")? - sum(run, "delivered")?)),
        of_datagrams(count, &|run| Some(sum(run, "delivered")? - sum(run, "delivered_in_time")?)),
        of_datagrams(Format::GAIN, &|run| {
            Some(sum(run, "second_half_in_time")? / sum(run, "second_half_sent")?)
        }),
        match has_datagrams {
            true => String::new(),
            false => runs.cell_of(Format::cost(2, " s"), |run| sum(run, "first_delivery_s")),
        },
        runs.cell_of(count, |run| Some(handed(run))) + if was_idle { ", so no attack" } else { "" },
    ]
}
