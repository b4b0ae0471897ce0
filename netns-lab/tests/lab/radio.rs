//! The 802.11 channel. Nothing here depends on how fast the machine is.

use std::collections::BTreeSet;
use std::io::Write;
use std::process::{Command, Stdio};

use netns_lab::mesh::available;
use serde_json::{Value, json};

use crate::{LAB, Results, number};

/// Strong links and carrier sense from end to end, so that hardly a frame collides.
const EASY: &str = r#"
    duration = 6
    deadline = 10
    radio = { hardware = "usb", pi = [3], carrier_sense = 550 }
    topology = { line = 3, spacing = 150 }
"#;

#[test]
fn static_routes_aodvd_and_ns3s_aodv_carry_a_flow_over_two_hops() {
    if !available() {
        return;
    }
    let scenario = format!("{EASY}flow = [{{ from = 1, to = 3, rate = 5 }}]");
    let results = Results::of(&scenario, &["--variant", "static,defended,ns3-aodv", "--jobs", "3"]);
    for run in &results.runs {
        assert!(number(&run["delivery_in_time"]) >= 0.9, "{run:#}");
        assert_eq!((&run["path_stretch"], &run["convicted"]), (&json!(1.0), &json!([])), "{run:#}");
    }
    assert!(number(&results.run("defended")["air"]["routing"]["airtime_s"]) > 0.0);

    let run = results.run("static");
    assert_eq!((&run["delivered"], &run["air"]["data"]["frames"]), (&json!(30), &json!(60)));
    // 576 bytes and an ACK of 14 at 2 Mbit/s, each after a preamble of 192 µs.
    let frames = number(&run["air"]["data"]["airtime_s"]) / 2744e-6;
    assert!((59.99..70.0).contains(&frames), "{run:#}");
    assert!(number(&run["control_airtime"]) < 0.1, "{run:#}");
}

#[test]
fn a_dropper_a_cut_and_requests_work_in_lock_step() {
    if !available() {
        return;
    }
    let scenario = format!(
        r#"{EASY}
        variants = ["static", "undefended"]
        attacker = [{{ kind = "dropper", node = 2, victims = [3] }}]
        event = [{{ at = 2, cut = [1, 2] }}]
        flow = [
            {{ from = 3, to = 2, rate = 5, response = 100 }},
            {{ from = 3, to = 1, rate = 5 }},
            {{ from = 1, to = 2, rate = 5, start = 5 }},
        ]"#
    )
    .replace("deadline = 10", "");
    let results = Results::of(&scenario, &["--time-scale", "0.1"]);
    for run in &results.runs {
        let flows = run["flows"].as_array().unwrap();
        let counts: Vec<_> = flows.iter().map(|flow| [&flow["delivered"], &flow["sent"]]).collect();
        assert_eq!(json!(counts), json!([[30, 30], [0, 30], [0, 5]]));
        // A request of 512 bytes and its response hold the air for longer than this.
        assert!(number(&run["median_delay_ms"]) >= 3.0, "{run:#}");
        assert!(number(&run["time_scale"]) > 0.09 && run["starved"] == false, "{run:#}");
    }
}

#[test]
fn a_usb_radio_has_a_monitor_and_a_pi_has_none() {
    if !available() {
        return;
    }
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, EASY).unwrap();
    let mut lab = Command::new(LAB);
    lab.arg("shell").arg(file.path()).stdin(Stdio::piped()).stdout(Stdio::piped());
    let mut shell = lab.spawn().unwrap();
    let typed =
        "ping -c 3 -w 30 10.77.0.3 >&2 && aodvctl --json status && on 3 aodvctl --json status\n";
    shell.stdin.take().unwrap().write_all(typed.as_bytes()).unwrap();
    let output = shell.wait_with_output().unwrap();
    let statuses = serde_json::Deserializer::from_slice(&output.stdout).into_iter::<Value>();
    let overhearing: Vec<_> =
        statuses.map(|status| status.unwrap()["overhearing"].take()).collect();
    assert_eq!(overhearing, [true, false]);
}

#[test]
fn a_radio_benchmark_prints_a_row_and_measures_its_references_once() {
    if !available() {
        return;
    }
    let folder = tempfile::tempdir().unwrap();
    let bench = || {
        let mut lab = Command::new(LAB);
        lab.args("bench radio-udp --trial --layout chain --standard b --hardware pi".split(' '));
        let output = lab.args(["--mode", "open", "--out"]).arg(folder.path()).output().unwrap();
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        let shown = String::from_utf8(output.stdout).unwrap();
        assert!(
            shown.contains("| chain | b | pi | open |") && shown.contains("In 1 runs"),
            "{shown}"
        );
        let references = std::fs::read_dir(folder.path().join("references")).unwrap();
        let written = references.map(|file| file.unwrap().metadata().unwrap().modified().unwrap());
        written.collect::<BTreeSet<_>>()
    };
    let first = bench();
    assert_eq!(first.len(), 2);
    assert_eq!(bench(), first);
}
