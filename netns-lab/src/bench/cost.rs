//! What a node costs in air time, memory and processor time.

use anyhow::Result;

use super::sheet::{Sheet, marked, megabytes, percent, spread};
use super::{Bench, ROUTERS, VARIANTS};
use crate::measure::Figures;

fn bytes_a_second(run: &Figures, nodes: usize, seconds: usize) -> String {
    format!("{:.0} B/s", run.control_bytes as f64 / (nodes * seconds) as f64)
}

pub fn idle(bench: &Bench) -> Result<Sheet> {
    let (warm_up, seconds) = bench.pick((60, 64), (4, 4));
    let scenario = format!(
        "duration = {seconds}\nwarm_up = {warm_up}\nvariants = {VARIANTS:?}\n\
         seed_nodes = [25]\ntopology.grid = [7, 7]"
    );
    let mut sheet = Sheet::new(
        format!(
            "A 7 × 7 grid with no traffic, measured for {seconds} s after {warm_up} s. The keyed mesh \
             has a seed in its middle. Means over the nodes; bytes are above the Ethernet header."
        ),
        &["Router", "Sent", "Resident memory", "Heap and stack"],
    );
    for (runs, name) in bench.measure_text(&scenario)?.iter().zip(ROUTERS) {
        let (run, usage) = (&runs[0], &runs[0].usage);
        let cells = [
            bytes_a_second(run, 49, seconds),
            megabytes(usage.rss_kb),
            megabytes(usage.anonymous_kb),
        ];
        sheet.row(marked(name, runs), cells);
    }
    Ok(sheet)
}

pub fn soak(bench: &Bench) -> Result<Sheet> {
    let seconds = bench.pick(1800, 10);
    let restart = |at: usize| format!("{{ at = {at}, restart = {} }}", 1 + at / 60 % 3);
    let restarts: Vec<_> = (5..seconds).step_by(60).map(restart).collect();
    let scenario = format!(
        r#"duration = {seconds}
        variants = {VARIANTS:?}
        seed_nodes = [4]
        topology.waypoint = {{ nodes = 10, area = [600, 600], min_speed = 5, max_speed = 20 }}
        random_flows = {{ count = 4, rate = 4 }}
        attacker = [{{ kind = "gray-hole", node = 10, on = 30, off = 60 }}]
        event = [{}]"#,
        restarts.join(", ")
    );
    let mut sheet = Sheet::new(
        format!(
            "Ten moving nodes for {seconds} s, with four flows, a part-time gray hole, and one of three \
             nodes losing power each minute. Cells are the resident memory of the largest router."
        ),
        &["Router", "After a tenth", "Halfway", "At the end", "Honest blacklisted"],
    );
    for (runs, name) in bench.measure_text(&scenario)?.iter().zip(ROUTERS) {
        let readings = &runs[0].usage.largest_rss_kb;
        let cells =
            [0, readings.len() / 2 - 1, readings.len() - 1].map(|at| megabytes(readings[at]));
        sheet.row(
            marked(name, runs),
            cells.into_iter().chain([runs[0].false_convictions.to_string()]),
        );
    }
    Ok(sheet)
}

pub fn scale(bench: &Bench) -> Result<Sheet> {
    let seconds = bench.pick(20, 4);
    let mut sheet = Sheet::new(
        format!(
            "Grids with one random flow of 4 packets a second for every 25 nodes, for {seconds} s from \
             cold, in open mode. Costs are means over the nodes."
        ),
        &["Nodes", "Start-up", "Delivery", "Routes", "Memory", "Of a core", "Control sent"],
    );
    for (columns, rows) in [(5, 5), (25, 10)] {
        let nodes = columns * rows;
        let runs = &bench.measure_text(&format!(
            "duration = {seconds}\ntopology.grid = [{columns}, {rows}]\n\
             random_flows = {{ count = {}, rate = 4, start_within = 2 }}",
            nodes / 25
        ))?[0];
        let (run, usage) = (&runs[0], &runs[0].usage);
        let cells = [
            format!("{:.1} s", run.startup_s),
            percent(run.delivery),
            spread([usage.routes].into_iter(), 1, "routes"),
            megabytes(usage.rss_kb),
            format!("{:.3}%", usage.cpu * 100.0),
            bytes_a_second(run, nodes, seconds),
        ];
        sheet.row(marked(&nodes.to_string(), runs), cells);
    }
    Ok(sheet)
}
