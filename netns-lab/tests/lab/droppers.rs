//! Relays that drop the data, and honest ones that seem to, among real daemons.

use netns_lab::mesh::available;
use serde_json::{Value, json};

use crate::{Results, number, side_by_side};

fn run(scenario: &str, variant: &str) -> Value {
    Results::of_named(scenario, &["--variant", variant]).run(variant).clone()
}

#[test]
fn dropper_is_blacklisted_by_the_node_before_it_and_delivery_returns() {
    if !available() {
        return;
    }
    let cases = [("dropper-100", "defended"), ("dropper-50", "keyed-defended")];
    side_by_side(&cases, |(scenario, variant)| {
        let run = run(scenario, variant);
        assert_eq!(run["convicted"], json!(["10.77.0.3"]), "{run:#}");
        assert_eq!(run["convictions"][0]["by"], "10.77.0.2", "{run:#}");
        assert!(number(&run["delivery_after_conviction"]) >= 0.98, "{run:#}");
    });
}

#[test]
fn delivery_returns_against_a_chain_and_a_blind_liar_and_forged_frames_convict_nobody() {
    if !available() {
        return;
    }
    side_by_side(&["chain-3", "blind-liar", "frame-forger"], |scenario| {
        let run = run(scenario, "defended");
        assert!(run["restored_s"].is_number(), "{scenario}: {run:#}");
        assert_eq!(run["false_convictions"], 0, "{scenario}: {run:#}");
    });
}
