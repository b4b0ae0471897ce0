//! What aodvd does on the radio with no load, too much load, a dead link or an attacker.

use std::ops::Range;
use std::time::Duration;

use anyhow::{Context, Result};
use serde_json::Value;

use super::runs::{Runs, by_second};
use super::{BOTH, Runner, Table, bundled};
use crate::bench::Bench;
use crate::bench::sheet::Sheet;
use crate::report::Format;
use crate::scenario::{FlowPlan, Hardware, Scenario, Standard, Traffic};

const SECONDS: Format = Format::cost(2, " s");

pub fn idle(bench: &Bench) -> Result<Sheet> {
    let table = Table {
        method: "All that 16 nodes send when there is no traffic.",
        headings: &["Bytes"],
        layouts: bundled(&["grid"])?,
        hardware: BOTH,
        seconds: 20,
        is_real_time: false,
    };
    let prepare = |_: &Runner, scenario: &mut Scenario| {
        scenario.traffic = Traffic::of(Vec::new());
        Ok(())
    };
    table.fill(bench, prepare, |runs, ()| vec![runs.cell(Format::cost(0, ""), "overhead_bytes")])
}

/// The offered load in each sixth of the run, over the capacity.
const LOADS: [f64; 6] = [0.5, 1.0, 4.0, 4.0, 0.5, 0.5];

pub fn overload(bench: &Bench) -> Result<Sheet> {
    let table = Table {
        method: "One flow across the grid offers 0.5, 1, 4, 4, 0.5 and 0.5 times the capacity, each \
                 for a sixth of the run. The capacity is the most that static routes carry under a \
                 rising load. Held is the goodput under four times that, over the best sixth's. \
                 Back is when 90% of each later second's packets arrive in time again.",
        headings: &["Capacity", "Peak", "Held", "Back after", "Static routes: held", "Back after"],
        layouts: bundled(&["grid"])?,
        hardware: BOTH,
        seconds: 18,
        is_real_time: false,
    };
    let prepare = |runner: &Runner, scenario: &mut Scenario| {
        let capacity = capacity(runner, scenario)?;
        let step = (scenario.duration.as_secs() / LOADS.len() as u64).max(1);
        offer(scenario, step, &LOADS.map(|load| load * capacity));
        Ok((capacity, runner.reference(scenario, "static")?))
    };
    table.fill(bench, prepare, |runs, (capacity, reference)| {
        let peak = runs
            .cell_of(Format::SPEED, |run| goodputs(run, LOADS.len()).into_iter().reduce(f64::max));
        let fate = |runs: &Runs| {
            vec![runs.cell_of(Format::GAIN, held), runs.cell_of(Format::cost(0, " s"), back_after)]
        };
        [vec![format!("{capacity:.0} packets/s"), peak], fate(runs), fate(reference)].concat()
    })
}

/// In packets a second.
fn capacity(runner: &Runner, scenario: &Scenario) -> Result<f64> {
    let is_fast = scenario.radio.as_ref().is_some_and(|radio| radio.standard == Standard::G);
    let least = if is_fast { 100.0 } else { 30.0 };
    let rates: Vec<_> = (0..8).map(|step| least * 1.3f64.powi(step)).collect();
    let mut ramp = Scenario { seeds: scenario.seeds[..1].into(), ..scenario.clone() };
    offer(&mut ramp, 2, &rates);
    let run = &runner.reference(&ramp, "static")?.0[0];
    let most = goodputs(run, rates.len()).into_iter().reduce(f64::max).filter(|&most| most > 0.0);
    let bits = 8.0 * ramp.traffic.flows(0)[0].size as f64;
    Ok((most.context("static routes carried nothing")? / bits).round())
}

/// Makes the run one of the first flow alone, with each of these rates for `step` seconds.
fn offer(scenario: &mut Scenario, step: u64, rates: &[f64]) {
    let steps =
        (1..).map(|count| Duration::from_secs(count * step)).zip(rates[1..].iter().copied());
    let first = scenario.traffic.flows(0).remove(0);
    scenario.traffic =
        Traffic::of(vec![FlowPlan { rate: rates[0], steps: steps.collect(), ..first }]);
    scenario.duration = Duration::from_secs(step * rates.len() as u64);
}

/// In bits a second, in each of so many equal parts of a run.
fn goodputs(run: &Value, parts: usize) -> Vec<f64> {
    let seconds = by_second(run, "goodput_bits");
    let step = seconds.len() / parts;
    seconds.chunks(step).map(|part| part.iter().sum::<f64>() / step as f64).collect()
}

fn held(run: &Value) -> Option<f64> {
    let goodputs = goodputs(run, LOADS.len());
    let peak = goodputs.iter().copied().reduce(f64::max)?;
    Some(if peak > 0.0 { (goodputs[2] + goodputs[3]) / 2.0 / peak } else { 0.0 })
}

/// Whole seconds from the lowering of the load; `None` if the run ends first.
fn back_after(run: &Value) -> Option<f64> {
    let length = by_second(run, "sent").len();
    let lowered = length / LOADS.len() * 4;
    let is_good =
        |second: &usize| in_time(run, *second..second + 1).is_some_and(|share| share >= 0.9);
    let back = (lowered..length).rev().take_while(is_good).last()?;
    Some((back - lowered) as f64)
}

/// Of the datagrams sent in these seconds.
fn in_time(run: &Value, seconds: Range<usize>) -> Option<f64> {
    let sum = |figure| Some(by_second(run, figure).get(seconds.clone())?.iter().sum::<f64>());
    Some(sum("delivered_in_time")? / sum("sent").filter(|&sent| sent > 0.0)?)
}

pub fn cut(bench: &Bench) -> Result<Sheet> {
    let table = Table {
        method: "The middle link of three hops fails under 50 packets a second. The way round has five.",
        headings: &["Longest outage", "Packets lost", "Late"],
        layouts: bundled(&["cut"])?,
        hardware: BOTH,
        seconds: 10,
        is_real_time: false,
    };
    let cells = |runs: &Runs, _: &()| {
        let less = |more: &str, fewer: &str| {
            runs.cell_of(Format::cost(0, ""), |run| {
                Some(run[more].as_f64()? - run[fewer].as_f64()?)
            })
        };
        let outage = runs.cell(SECONDS, "longest_outage_s");
        vec![outage, less("sent", "delivered"), less("delivered", "delivered_in_time")]
    };
    table.fill(bench, |_, _| Ok(()), cells)
}

pub fn attack(bench: &Bench) -> Result<Sheet> {
    let table = Table {
        method: "A lying attacker on the shortest path, from the start, under 20 packets a second. \
                 Delivery is within 1 s, of the packets sent in the second half of the run.",
        headings: &["Blacklisted after", "Delivery", "Static routes, no attack"],
        layouts: bundled(&["black-hole", "dropper"])?,
        hardware: &[Hardware::Usb],
        seconds: 20,
        is_real_time: false,
    };
    let second_half = |run: &Value| {
        let length = by_second(run, "sent").len();
        in_time(run, length / 2..length)
    };
    table.fill(
        bench,
        |runner, scenario| runner.reference(scenario, "static"),
        |runs, reference| {
            let [attacked, calm] =
                [runs, reference].map(|runs| runs.cell_of(Format::GAIN, second_half));
            vec![runs.cell(SECONDS, "time_to_block_s"), attacked, calm]
        },
    )
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    /// Each second has its goodput, and how many of 10 datagrams arrived in time.
    fn run(seconds: [(u32, u32); 6]) -> Value {
        let second = |(bits, in_time)| json!({ "goodput_bits": bits, "sent": 10, "delivered_in_time": in_time });
        json!({ "seconds": seconds.map(second) })
    }

    #[test]
    fn a_collapse_under_load_shows_and_so_does_a_relapse() {
        let slow = run([(50, 10), (100, 10), (60, 1), (20, 0), (10, 2), (50, 10)]);
        assert_eq!((held(&slow), back_after(&slow)), (Some(0.4), Some(1.0)));
        let relapse = run([(50, 10), (100, 10), (100, 2), (100, 2), (50, 10), (5, 1)]);
        assert_eq!((held(&relapse), back_after(&relapse)), (Some(1.0), None));
    }
}
