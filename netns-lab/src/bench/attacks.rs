//! What attacks cost, and what each defense buys.

use std::collections::BTreeSet;
use std::path::Path;
use std::time::Duration;

use anyhow::Result;

use super::sheet::{Sheet, marked, percent, spread};
use super::speed::MOBILE;
use super::{Bench, each};
use crate::measure::Figures;
use crate::scenario::{Scenario, defenses};

/// Node 7 is on the shortest path from 1 to 6, beside an honest one. Node 8 is its neighbor.
const TWO_PATHS: &str = r#"
    seed_nodes = [2]
    warm_up = 4
    topology.links = [[1, 2], [2, 3], [3, 4], [4, 5], [5, 6], [2, 7], [7, 5], [7, 8], [8, 5]]
"#;

const ATTACKS: &[(&str, &str)] = &[
    ("Black hole, +30", r#"kind = "black-hole", node = 7"#),
    ("Black hole, +10⁹", r#"kind = "black-hole", node = 7, boost = 1000000000"#),
    ("Wary", r#"kind = "wary", node = 7"#),
    ("Forging gray hole", r#"kind = "gray-hole", node = 7"#),
    ("Honest-routing gray hole", r#"kind = "gray-hole", node = 7, forge = "nothing""#),
    ("Chain of two", r#"kind = "chain", nodes = [7, 8]"#),
    ("Tamperer", r#"kind = "tamperer", node = 7"#),
    ("False accuser", r#"kind = "accuser", node = 7, victims = [3]"#),
];

fn caught(run: &Figures) -> String {
    format!("{} of {}", run.true_convictions, run.attackers.len())
}

pub fn gray_holes(bench: &Bench) -> Result<Sheet> {
    let seconds = bench.pick(500, 15);
    let places = [
        ("fixed", "positions = [[500, 500], [300, 700]]", [51, 52]),
        ("moving", "waypoint = { nodes = 2, area = [1000, 1000], max_speed = 20 }", [1, 2]),
    ];
    let measured = each(&places, |(_, topology, nodes)| {
        bench.measure_text(&format!(
            "duration = {seconds}\nvariant = {{ none.attackers = 0, one.attackers = 1, two = {{}} }}\n\
             attacker = [{{ kind = \"gray-hole\", nodes = {nodes:?}, chance = 0.9 }}]\n{MOBILE}{topology}"
        ))
    });
    let mut sheet = Sheet::new(
        format!(
            "The trace and flows of `mobile` for {seconds} s, with two more nodes, of which none, one \
             or both forge replies and drop 90% of the data. Open mode."
        ),
        &["Gray holes", "Loss", "Caught", "Honest blacklisted", "First forgery to conviction"],
    );
    for ((place, ..), variants) in places.iter().zip(measured) {
        for runs in variants? {
            let run = &runs[0];
            let guilty = run.convictions.iter().filter(|conviction| conviction.guilty);
            let times = spread(guilty.map(|conviction| conviction.time_to_block_s), 2, "s");
            let cells = [percent(run.loss), caught(run), run.false_convictions.to_string(), times];
            sheet.row(marked(&format!("{}, {place}", run.name), &runs), cells);
        }
    }
    Ok(sheet)
}

pub fn dropper(bench: &Bench) -> Result<Sheet> {
    let (seconds, seeds) = bench.pick((15, vec![1, 2, 3]), (6, vec![1]));
    let cases = [
        ("aodvd, open", "open-defended", true),
        ("aodvd, keyed", "keyed-defended", true),
        ("aodvd, no overhearing", "open-defended", false),
        ("babeld", "babeld", true),
    ];
    let measured = each(&cases, |(_, variant, overhearing)| {
        bench.measure_text(&format!(
            r#"{TWO_PATHS}
            duration = {seconds}
            seeds = {seeds:?}
            variants = ["{variant}"]
            overhearing = {overhearing}
            flow = [{{ from = 1, to = 6, rate = 25 }}]
            attacker = [{{ kind = "black-hole", node = 7, forge = "nothing" }}]
            event = [{{ at = 3, turn_malicious = 7 }}]"#
        ))
    });
    let mut sheet = Sheet::new(
        format!(
            "A relay on the shorter of two paths begins to drop a flow of 25 packets a second, \
             which goes on for {} s more; median and range of {} runs.",
            seconds - 3,
            seeds.len()
        ),
        &["Router", "Handed to the relay", "Lost", "Honest blacklisted"],
    );
    for ((name, ..), variants) in cases.iter().zip(measured) {
        let runs = &variants?[0];
        let packets = |count: fn(&Figures) -> usize| {
            spread(runs.iter().map(|run| Some(count(run) as f64)), 0, "packets")
        };
        let framed: usize = runs.iter().map(|run| run.false_convictions).sum();
        let (handed, lost) =
            (packets(|run| run.attracted_packets), packets(|run| run.sent - run.delivered));
        sheet.row(marked(name, runs), [handed, lost, framed.to_string()]);
    }
    Ok(sheet)
}

pub fn r_aodv(bench: &Bench) -> Result<Sheet> {
    const USUAL: [usize; 5] = [30, 50, 2, 5, 1];
    const SWEEPS: [(&str, usize); 5] = [
        ("Nodes", 10),
        ("Top speed, m/s", 10),
        ("Pause, s", 1),
        ("Sources", 1),
        ("Black holes", 1),
    ];
    let (seconds, steps) = bench.pick((50, vec![1, 2, 3, 4, 5]), (6, vec![1]));
    let setting = |sweep: usize, step: usize| {
        let mut setting = USUAL;
        setting[sweep] = step * SWEEPS[sweep].1;
        setting
    };
    let all = (0..SWEEPS.len()).flat_map(|sweep| steps.iter().map(move |&step| (sweep, step)));
    let distinct: BTreeSet<_> = all.map(|(sweep, step)| setting(sweep, step)).collect();
    let settings: Vec<_> = distinct.into_iter().collect();
    let measured = each(&settings, |&[nodes, speed, pause, sources, holes]| {
        let (flows, holes) = (sources.min((nodes - holes) / 2), Vec::from_iter(1..=holes));
        bench.measure_text(&format!(
            r#"duration = {seconds}
            variants = ["defended"]
            topology.waypoint = {{ nodes = {nodes}, area = [800, 800], max_speed = {speed}, pause = {pause} }}
            topology.radio_rate = "2Mbit"
            random_flows = {{ count = {flows}, rate = 4, start_within = 2 }}
            attacker = [{{ kind = "black-hole", nodes = {holes:?} }}]"#
        ))
    });
    let measured: Vec<_> = measured.collect::<Result<_>>()?;

    let framed: usize = measured.iter().map(|variants| variants[0][0].false_convictions).sum();
    let mut headings = vec!["Varied"];
    headings.resize(1 + steps.len(), " ");
    let mut sheet = Sheet::new(
        format!(
            "The `r-aodv` scenario for {seconds} s (30 nodes, 50 m/s, pauses of 2 s, 5 sources, one \
             black hole), with one thing varied; 10 nodes have 4 sources. Cells are the delivery of \
             packets that had an honest path, and in brackets the share that had none. Honest nodes \
             blacklisted in all: {framed}."
        ),
        &headings,
    );
    for (sweep, (name, _)) in SWEEPS.iter().enumerate() {
        let cell = |&step| {
            let setting = setting(sweep, step);
            let runs = &measured[settings.binary_search(&setting).expect("it was measured")][0];
            marked(
                &format!(
                    "{}: {} ({})",
                    setting[sweep],
                    percent(runs[0].delivery_with_honest_path),
                    percent(runs[0].sent_without_honest_path)
                ),
                runs,
            )
        };
        sheet.row(*name, steps.iter().map(cell));
    }
    Ok(sheet)
}

pub fn rid_aodv(bench: &Bench) -> Result<Sheet> {
    let mut scenario = Scenario::load(Path::new("enhanced-rid-aodv"))?;
    if bench.is_trial {
        scenario.duration = Duration::from_secs(8);
        scenario.variants.retain(|variant| variant.name.ends_with("defended-7"));
    }
    let mut sheet = Sheet::new(
        format!(
            "The `enhanced-rid-aodv` scenario for {} s. The number in a variant's name is its count \
             of black holes.",
            scenario.duration.as_secs()
        ),
        &[
            "Variant",
            "Delivery with an honest path",
            "Sent with none",
            "Caught",
            "Honest blacklisted",
        ],
    );
    for runs in bench.measure(&scenario)? {
        let run = &runs[0];
        let [delivery, pathless] =
            [run.delivery_with_honest_path, run.sent_without_honest_path].map(percent);
        let cells = [delivery, pathless, caught(run), run.false_convictions.to_string()];
        sheet.row(marked(&format!("`{}`", run.name), &runs), cells);
    }
    Ok(sheet)
}

pub fn matrix(bench: &Bench) -> Result<Sheet> {
    let (seconds, attacks) = bench.pick((20, ATTACKS), (3, &ATTACKS[..1]));
    let mut variants = vec!["undefended".into()];
    variants.extend(defenses(true));
    variants.extend(["open-defended".into(), "keyed-defended".into()]);
    let calm = ("No attack: control bytes a packet", "");
    let columns: Vec<_> = attacks.iter().copied().chain([calm]).collect();
    let measured = each(&columns, |(_, attacker)| {
        let attacker =
            if attacker.is_empty() { String::new() } else { format!("{{ {attacker} }}") };
        bench.measure_text(&format!(
            "{TWO_PATHS}\nduration = {seconds}\nvariants = {variants:?}\n\
             flow = [{{ from = 1, to = 6, rate = 25 }}]\nattacker = [{attacker}]"
        ))
    });
    let measured: Vec<_> = measured.collect::<Result<_>>()?;

    let headings: Vec<_> =
        ["Defense"].into_iter().chain(columns.iter().map(|column| column.0)).collect();
    let mut sheet = Sheet::new(
        format!(
            "Delivery of 25 packets a second for {seconds} s, with the attacker on the shorter of two \
             paths. A defense that needs keys runs keyed, against an insider. ✓: an attacker was \
             blacklisted. ✗: an honest node was."
        ),
        &headings,
    );
    for (row, variant) in variants.iter().enumerate() {
        let cell = |column: &Vec<Vec<Figures>>| {
            let run = &column[row][0];
            let figure = match run.attackers.is_empty() {
                true => spread([run.control_bytes_per_data_packet].into_iter(), 0, "B"),
                false => percent(run.delivery),
            };
            let sign = |count, sign| if count > 0 { sign } else { "" };
            let signs = [sign(run.true_convictions, " ✓"), sign(run.false_convictions, " ✗")];
            marked(&(figure + &signs.concat()), &column[row])
        };
        sheet.row(format!("`{variant}`"), measured.iter().map(cell));
    }
    Ok(sheet)
}
