//! What aodvd delivers on the radio when nothing goes wrong, beside other routers.

use std::path::Path;

use anyhow::{Context, Result};

use super::runs::Runs;
use super::{BOTH, Runner, Table, bundled};
use crate::bench::Bench;
use crate::bench::sheet::Sheet;
use crate::report::Format;
use crate::scenario::{FlowPlan, Kind, Scenario, Traffic};

const STILL: [&str; 4] = ["chain", "grid", "fading-chain", "fading-grid"];
const IN_TIME: &str = "delivery_in_time";

fn references(runner: &Runner, scenario: &Scenario, names: &[&str]) -> Result<Vec<Runs>> {
    names.iter().map(|name| runner.reference(scenario, name)).collect()
}

fn side_by_side(runs: &Runs, references: &[Runs], format: Format, figure: &str) -> Vec<String> {
    [runs].into_iter().chain(references).map(|runs| runs.cell(format, figure)).collect()
}

pub fn udp(bench: &Bench) -> Result<Sheet> {
    let table = Table {
        method: "The share delivered within 1 s, of two or three flows of 10 × 512 bytes a second. \
                 aodvd starts with no route.",
        headings: &["aodvd", "Static routes", "babeld"],
        layouts: bundled(&STILL)?,
        hardware: BOTH,
        seconds: 20,
        is_real_time: false,
    };
    table.fill(
        bench,
        |runner, scenario| references(runner, scenario, &["static", "babeld"]),
        |runs, references| side_by_side(runs, references, Format::GAIN, IN_TIME),
    )
}

pub fn tcp(bench: &Bench) -> Result<Sheet> {
    const SPEED: &str = "throughput_bit_s";
    let table = Table {
        method: "One TCP transfer from end to end, with the time to find a route and connect.",
        headings: &["aodvd", "Static routes", "Share"],
        layouts: bundled(&STILL)?,
        hardware: BOTH,
        seconds: 10,
        is_real_time: true,
    };
    let prepare = |runner: &Runner, scenario: &mut Scenario| {
        let first = scenario.traffic.flows(0).remove(0);
        scenario.traffic = Traffic::of(vec![FlowPlan { kind: Kind::Tcp { bytes: None }, ..first }]);
        references(runner, scenario, &["static"])
    };
    table.fill(bench, prepare, |runs, references| {
        let usual = references[0].median(SPEED).filter(|&speed| speed > 0.0);
        let share = runs.cell_of(Format::GAIN, |run| Some(run[SPEED].as_f64()? / usual?));
        [side_by_side(runs, references, Format::SPEED, SPEED), vec![share]].concat()
    })
}

pub fn mobile(bench: &Bench) -> Result<Sheet> {
    let table = Table {
        method: "The share of 20 flows of 1.25 × 512 bytes a second that is lost, and that is lost \
                 or takes over 1 s, among nodes that move at up to 20 m/s.",
        headings: &[
            "Lost: aodvd",
            "ns-3's AODV",
            "Tuned babeld",
            "Lost or late: aodvd",
            "ns-3's AODV",
            "Tuned babeld",
            "Sent with no path",
        ],
        layouts: bundled(&["mobile-30", "mobile-50"])?,
        hardware: BOTH,
        seconds: 40,
        is_real_time: false,
    };
    table.fill(
        bench,
        |runner, scenario| references(runner, scenario, &["ns3-aodv", "babeld-tuned"]),
        |runs, references| {
            let late =
                |runs: &Runs| runs.cell_of(Format::LOSS, |run| Some(1.0 - run[IN_TIME].as_f64()?));
            let mut cells = side_by_side(runs, references, Format::LOSS, "loss");
            cells.extend([runs].into_iter().chain(references).map(late));
            cells.push(runs.cell(Format::LOSS, "sent_without_honest_path"));
            cells
        },
    )
}

pub fn meshes(bench: &Bench) -> Result<Sheet> {
    let files = &bench.selection.topology;
    if files.is_empty() {
        eprintln!("radio-meshes has nothing to measure; name files of links with --topology");
    }
    let table = Table {
        method: "The share delivered within 1 s, of eight random flows of 2 × 512 bytes a second, \
                 across the measured links of real meshes.",
        headings: &["aodvd", "Static routes", "Cheapest paths, no collisions", "Cost / cheapest"],
        layouts: files.iter().map(|file| mesh(file)).collect::<Result<_>>()?,
        hardware: BOTH,
        seconds: 30,
        is_real_time: false,
    };
    table.fill(
        bench,
        |runner, scenario| references(runner, scenario, &["static"]),
        |runs, references| {
            let best = runs.cell(Format::GAIN, "cheapest_path_delivery");
            let stretch = runs.cell(Format::cost(2, ""), "path_stretch");
            [side_by_side(runs, references, Format::GAIN, IN_TIME), vec![best, stretch]].concat()
        },
    )
}

fn mesh(file: &Path) -> Result<Scenario> {
    let path = file.canonicalize().with_context(|| format!("cannot read {}", file.display()))?;
    let scenario = Scenario::parse(&format!(
        "duration = 30\nradio = {{}}\ntopology.file = {}\n\
         random_flows = {{ count = 8, rate = 2, start_within = 3 }}",
        toml::Value::from(path.to_string_lossy().as_ref())
    ))?;
    Ok(Scenario { name: file.file_stem().unwrap_or_default().to_string_lossy().into(), ..scenario })
}
