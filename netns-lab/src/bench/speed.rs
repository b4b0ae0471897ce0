//! How fast routes are found and repaired, with no attacker.

use std::path::Path;
use std::time::Duration;

use anyhow::Result;

use super::sheet::{Sheet, marked, percent, spread};
use super::{Bench, ROUTERS, VARIANTS};
use crate::scenario::Scenario;

/// The trace and the traffic of `mobile-50`, without its gray hole. More of `[topology]` may follow.
pub const MOBILE: &str = r#"
    random_flows = { count = 20, rate = 1.25, size = 512, start_within = "10s" }
    [topology]
    setdest = "movement/50-nodes-500s.tcl"
    radio_rate = "2Mbit"
"#;

pub fn first_packet(bench: &Bench) -> Result<Sheet> {
    let seeds = bench.pick(vec![1, 2, 3, 4, 5], vec![1]);
    let line = format!(
        "duration = 1\nseeds = {seeds:?}\ntopology.line = 6\nflow = [{{ from = 1, to = 6 }}]"
    );
    let aodv = format!("{line}\nwarm_up = 4\nvariants = [\"open-defended\", \"keyed-defended\"]");
    let mut sheet = Sheet::new(
        format!(
            "A line of six nodes that have been up for 4 s and have no route; median and range of \
             {} runs. babeld has its routes beforehand, so its figure is from its start until then.",
            seeds.len()
        ),
        &["Router", "Time"],
    );
    for (runs, name) in bench.measure_text(&aodv)?.iter().zip(ROUTERS) {
        let times = runs.iter().map(|run| Some(run.flows[0].first_delivery_s? * 1e3));
        sheet.row(marked(name, runs), [spread(times, 0, "ms")]);
    }
    let runs = &bench.measure_text(&format!("{line}\nvariants = [\"babeld\"]"))?[0];
    let times = runs.iter().map(|run| (run.delivered > 0).then_some(run.warm_up_s));
    sheet.row(marked("babeld, from its start", runs), [spread(times, 1, "s")]);
    Ok(sheet)
}

pub fn cut(bench: &Bench) -> Result<Sheet> {
    let mut scenario = Scenario::load(Path::new("silent-cut"))?;
    let variants = VARIANTS.map(|name| scenario.variant(name));
    scenario.variants = variants.into_iter().collect::<Result<_>>()?;
    if bench.is_trial {
        (scenario.seeds, scenario.warm_up) = (vec![1], Duration::from_secs(4));
        scenario.duration = Duration::from_secs(10);
    }
    let mut sheet = Sheet::new(
        format!(
            "The `silent-cut` scenario: the middle link of a five-hop path fails under 50 packets \
             a second, and the other path shares only its ends; median and range of {} runs.",
            scenario.seeds.len()
        ),
        &["Router", "Outage", "Packets lost"],
    );
    for (runs, name) in bench.measure(&scenario)?.iter().zip(ROUTERS) {
        let outages = spread(runs.iter().map(|run| run.longest_outage_s), 2, "s");
        let lost = runs.iter().map(|run| Some((run.sent - run.delivered) as f64));
        sheet.row(marked(name, runs), [outages, spread(lost, 0, "packets")]);
    }
    Ok(sheet)
}

pub fn mobile(bench: &Bench) -> Result<Sheet> {
    // babeld takes a minute to judge its links.
    let (warm_up, seconds) = bench.pick((60, 500), (0, 15));
    let scenario = format!(
        "duration = {seconds}\nwarm_up = {warm_up}\nvariants = [\"defended\", \"babeld\"]\n{MOBILE}"
    );
    let mut sheet = Sheet::new(
        format!(
            "{seconds} s of an ns-2 trace (1000 m square, up to 20 m/s, no pause, 250 m range), with \
             20 flows of 1.25 packets of 512 bytes a second and no attacker. The nodes stand \
             still for {warm_up} s before it."
        ),
        &["Router", "Loss", "Sent with no path", "Mean delay", "Control bytes a delivered packet"],
    );
    for (runs, name) in bench.measure_text(&scenario)?.iter().zip(["aodvd", "babeld"]) {
        let run = &runs[0];
        let delay = spread([run.mean_delay_ms].into_iter(), 1, "ms");
        let control = spread([run.control_bytes_per_data_packet].into_iter(), 0, "B");
        let cells = [percent(run.loss), percent(run.sent_without_honest_path), delay, control];
        sheet.row(marked(name, runs), cells);
    }
    Ok(sheet)
}
