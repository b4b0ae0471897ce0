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
    // What the attacker has dropped may all have been sent again.
    let was_resent = number(&run["air"]["copies"]["frames"]) > 0.0;
    let has_struck = number(&run["attracted_packets"]) > 0.0
        && (run["delivered"] != run["sent"]
            || was_resent
            || number(&run["true_convictions"]) > 0.0);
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
fn a_wormhole_and_a_rusher_take_an_undefended_flow_off_its_honest_path() {
    if !available() {
        return;
    }
    side_by_side(&["wormhole", "rusher"], |scenario| {
        let options = ["--variant", "no-attack,undefended", "--duration", "3"];
        let results = Results::of_named(scenario, &options);
        let delivery = |variant| number(&results.run(variant)["delivery"]);
        assert!(delivery("no-attack") > 0.95 && delivery("undefended") < 0.1, "{scenario}");
    });
}

#[test]
fn a_relay_harms_only_what_it_is_after_and_in_the_way_that_it_is_told() {
    if !available() {
        return;
    }
    // The first flow is the one to be harmed. The second goes the other way, with small datagrams.
    let cases = [
        (
            "harm = 'alter'\nsizes = [500, 600]",
            "data.data[0:4] == de:ad:be:ef && udp.checksum != 0",
        ),
        ("harm = 'checksum'\nport = 9000", "udp.checksum == 0x0bad"),
        ("harm = 'ttl'\ntoward = [4]\nprotocol = 'udp'", "icmp.type == 11"),
    ];
    side_by_side(&cases, |(keys, sign)| {
        let scenario = format!(
            "duration = 2\nvariants = ['undefended']\ntopology.line = 4\n\
             flow = [{{ from = 1, to = 4 }}, {{ from = 4, to = 1, size = 100 }}]\n\
             [[attacker]]\nkind = 'dropper'\nnode = 2\n{keys}"
        );
        let results = Results::of(&scenario, &["--pcap"]);
        let flows = &results.run("undefended")["flows"];
        assert!(
            flows[0]["delivered"] == 0 && number(&flows[1]["delivered"]) > 90.0,
            "{keys}: {flows}"
        );
        assert!(!results.frames("undefended", sign, "frame.number").is_empty(), "{keys}");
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
