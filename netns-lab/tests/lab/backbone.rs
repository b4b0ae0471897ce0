//! The backbone with real daemons. The bundled `backbone-*` scenarios are the full-size versions.

use netns_lab::mesh::available;

use crate::{Results, number};

#[test]
fn leased_nodes_get_a_head_whose_vice_takes_over_when_it_is_killed() {
    if !available() {
        return;
    }
    let scenario = r#"
        duration = "20s"
        keyed = true
        seed_nodes = [1]
        leased = true
        topology.line = 5
        flow = [{ from = 1, to = 5, rate = 25 }, { from = 3, to = 5, rate = 25 }]
        event = [{ at = "13s", kill_head = true }]
    "#;
    let results = Results::of(scenario, &["--pcap"]);
    let (run, backbone) = (results.run("defended"), &results.run("defended")["backbone"]);
    assert_eq!(backbone["distinct_addresses"], 5);
    assert!(number(&backbone["takeover_s"]) < 6.0, "{backbone}");
    assert_eq!(run["flows"][1]["delivered"], run["flows"][1]["sent"]);
    assert_eq!(run["false_convictions"], 0);
    assert_eq!(results.frames("defended", "_ws.malformed", "frame.number"), [""; 0]);
}

#[test]
fn patient_head_is_demoted_once_it_attacks_and_its_victim_is_not_blacklisted() {
    if !available() {
        return;
    }
    let options = ["--variant", "backbone", "--duration", "20"];
    let results = Results::of_named("backbone-patient", &options);
    let run = results.run("backbone");
    let head = &run["backbone"]["seated_attackers"][0];
    assert_eq!((&head["address"], &head["role"]), (&"10.77.0.2".into(), &"backbone".into()));
    assert!(head["until_s"].is_number(), "{head}");
    assert_eq!(run["false_convictions"], 0);
}
