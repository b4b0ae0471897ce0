//! Outsiders and insiders against a keyed mesh of real daemons.

use netns_lab::mesh::available;
use serde_json::{Value, json};

use crate::{Results, number, side_by_side};

const FORGED_REPLY: &str = "ip.src == 10.77.0.6 && aodv.type == 2 && aodv.dest_ip == 10.77.0.5";
const SPOOFED: &str = "ip.src == 10.77.0.3 && aodv.type == 2 && aodv.dest_seqno > 1000000";

/// Node 6 is beside the middle of a line, and node 7 is next to the middle alone.
fn attack(variants: &str, attacker: &str) -> Results {
    let scenario = format!(
        r#"
        duration = "7s"
        topology.links = [[1, 2], [2, 3], [3, 4], [4, 5], [6, 2], [6, 3], [6, 4], [7, 3]]
        flow = [{{ from = 1, to = 5, rate = 50, start = "1s" }}]
        attacker = [{{ {attacker} }}]
        "#
    );
    Results::of(&scenario, &["--pcap", "--variant", variants])
}

/// Without this, a mesh would pass for unharmed if the attack had never happened.
fn assert_on_air(results: &Results, variant: &str, attack: &str) {
    let frames = results.frames(variant, attack, "frame.number");
    assert!(!frames.is_empty(), "{variant}: no frame matches `{attack}`");
}

fn assert_unharmed(run: &Value, attacker: &str) {
    assert!(number(&run["delivery"]) >= 0.99, "{attacker}: {run:#}");
    assert_eq!(run["false_convictions"], 0, "{attacker}: {run:#}");
}

#[test]
fn an_outsider_that_wrecks_an_open_mesh_does_nothing_to_a_keyed_one() {
    if !available() {
        return;
    }
    let cases = [
        ("outsider", FORGED_REPLY),
        ("spoofer", SPOOFED),
        ("arp-poisoner", "eth.src == 02:77:00:00:00:06 && arp.src.proto_ipv4 == 10.77.0.3"),
    ];
    side_by_side(&cases, |(kind, frames)| {
        let victims = if *kind == "outsider" { "[]" } else { "[3]" };
        let attacker = format!("kind = {kind:?}, node = 6, victims = {victims}");
        let results = attack("open-undefended,keyed-defended", &attacker);
        // Each link check mends a poisoned entry, so that attack costs anything from a tenth up.
        assert!(number(&results.run("open-undefended")["delivery"]) < 0.99, "{kind} is toothless");
        assert_on_air(&results, "keyed-defended", frames);
        assert_unharmed(results.run("keyed-defended"), kind);
        assert_eq!(results.run("keyed-defended")["attracted_packets"], 0, "{kind}");
    });
}

#[test]
fn replayed_and_altered_messages_change_nothing() {
    if !available() {
        return;
    }
    let results = attack("keyed-defended", r#"kind = "replayer", node = 6, victims = [3]"#);
    assert_on_air(&results, "keyed-defended", SPOOFED);
    assert_unharmed(&results.runs[0], "replayer");
}

#[test]
fn an_insiders_first_forgery_attracts_nothing_and_the_whole_mesh_blacklists_it() {
    if !available() {
        return;
    }
    let results = attack("keyed-defended", r#"kind = "black-hole", node = 6"#);
    let run = &results.runs[0];
    assert_on_air(&results, "keyed-defended", FORGED_REPLY);
    assert_unharmed(run, "black hole");
    assert_eq!((&run["attracted_packets"], &run["convicted"]), (&json!(0), &json!(["10.77.0.6"])));
    assert_eq!(run["convictions"][0]["observers"], 6);
    assert!(number(&run["convictions"][0]["time_to_spread_s"]) <= 2.0, "{run:#}");

    assert!(results.frames("keyed-defended", "aodv", "ip.src").len() > 20);
    assert_eq!(results.frames("keyed-defended", "_ws.malformed", "frame.number"), [""; 0]);
}

#[test]
fn five_colluding_accusers_get_nobody_blacklisted_or_cut_off() {
    if !available() {
        return;
    }
    let results = Results::of_named("false-accusers", &["--duration", "12", "--pcap"]);
    for run in &results.runs {
        for accuser in 6..=10 {
            let alert =
                "udp.dstport == 654 && udp.payload[0] == 65 && udp.payload[8:4] == 0a:4d:00:03";
            let own_alert = format!("{alert} && udp.payload[4:4] == 0a:4d:00:{accuser:02x}");
            assert_on_air(&results, run["name"].as_str().unwrap(), &own_alert);
        }
        assert_unharmed(run, "accusers");
    }
}

#[test]
fn a_relay_that_is_fed_answers_to_bait_is_not_blamed() {
    if !available() {
        return;
    }
    let results = Results::of_named("bait-feeder", &["--duration", "12", "--pcap"]);
    let fed =
        "ip.src == 10.77.0.7 && ip.dst == 10.77.0.3 && aodv.type == 2 && aodv.dest_ip > 10.77.0.7";
    for run in &results.runs {
        assert_on_air(&results, run["name"].as_str().unwrap(), fed);
        assert_eq!(run["false_convictions"], 0, "{run:#}");
        assert!(number(&run["delivery"]) >= 0.9, "{run:#}");
    }
}
