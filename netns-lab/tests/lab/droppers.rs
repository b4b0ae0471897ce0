//! Relays that drop the data, and honest ones that seem to, among real daemons.

use netns_lab::attack::NOBODY;
use netns_lab::mesh::available;
use serde_json::{Value, json};

use crate::{Results, number, side_by_side};

/// Runs a bundled scenario, with `keys` added to the attacker's table at its end.
fn run(scenario: &str, keys: &str, variant: &str) -> Value {
    let file = format!("{}/scenarios/{scenario}.toml", env!("CARGO_MANIFEST_DIR"));
    let text = std::fs::read_to_string(file).unwrap() + keys;
    let run = Results::of(&text, &["--variant", variant]).run(variant).clone();
    let has_struck = number(&run["attracted_packets"]) > 0.0
        && (run["delivered"] != run["sent"] || number(&run["true_convictions"]) > 0.0);
    assert!(has_struck, "{scenario}: the attack did not happen: {run:#}");
    run
}

#[test]
fn a_dropper_that_confesses_is_blacklisted_by_the_node_before_it_and_delivery_returns() {
    if !available() {
        return;
    }
    let cases = [("dropper-100", "defended"), ("dropper-50", "keyed-defended")];
    side_by_side(&cases, |(scenario, variant)| {
        let run = run(scenario, r#"story = "truth""#, variant);
        assert_eq!(run["convicted"], json!(["10.77.0.3"]), "{run:#}");
        assert_eq!(run["convictions"][0]["by"], "10.77.0.2", "{run:#}");
        assert!(number(&run["delivery_after_conviction"]) >= 0.98, "{run:#}");
    });
}

#[test]
fn delivery_returns_against_liars_alone_in_a_chain_and_among_blind_radios() {
    if !available() {
        return;
    }
    side_by_side(&["dropper-50", "chain-3", "blind-liar"], |scenario| {
        let run = run(scenario, "", "defended");
        assert!(run["restored_s"].is_number(), "{scenario}: {run:#}");
        assert_eq!(run["false_convictions"], 0, "{scenario}: {run:#}");
    });
}

#[test]
fn forged_frames_convict_nobody() {
    if !available() {
        return;
    }
    let results = Results::of_named("frame-forger", &["--pcap"]);
    // Node 3 is honest, so whatever has its address and goes to nobody is forged.
    let forged = format!("eth.src == 02:77:00:00:00:03 && eth.dst == {NOBODY}");
    assert!(!results.frames("defended", &forged, "frame.number").is_empty());
    let run = results.run("defended");
    assert!(run["restored_s"].is_number(), "{run:#}");
    assert_eq!(run["false_convictions"], 0, "{run:#}");
}
