//! Other routers, live beside or in place of aodvd.

use netns_lab::mesh::available;
use serde_json::json;

use crate::{Results, number, side_by_side};

const LIMITED: &str = r#"config.broadcast = "limited""#;

#[test]
fn traffic_flows_through_to_and_from_ns3_and_nobody_is_blacklisted() {
    if !available() {
        return;
    }
    // Each has a mesh of its own, so that none lives off the routes that another found.
    side_by_side(&[(1, 5, ""), (1, 3, ""), (3, 5, ""), (1, 5, LIMITED)], |(from, to, config)| {
        let scenario = format!(
            "duration = 8\nns3 = [3]\ntopology.line = 5\n\
             flow = [{{ from = {from}, to = {to}, rate = 10 }}]\n{config}"
        );
        let results = Results::of(&scenario, &[]);
        let run = results.run("defended");
        // ns-3 itself drops all but three of the packets that wait for ARP, so the first
        // seconds are excused. After them it must carry all but one.
        let later = &run["seconds"].as_array().unwrap()[3..];
        let delivered: f64 = later.iter().map(|second| number(&second["delivered_in_time"])).sum();
        assert!(delivered >= 49.0, "from {from} to {to} {config}: {run:#}");
        assert_eq!(run["convicted"], json!([]));
    });
}

#[test]
fn babeld_routes_and_a_relay_that_drops_takes_all() {
    if !available() {
        return;
    }
    let scenario = r#"
        duration = "2s"
        variants = ["babeld-no-attack", "babeld"]
        topology.line = 3
        flow = [{ from = 1, to = 3 }]
        attacker = [{ kind = "black-hole", node = 2 }]
    "#;
    let results = Results::of(scenario, &[]);
    assert!(number(&results.run("babeld-no-attack")["delivery"]) >= 0.9);
    assert_eq!(results.run("babeld")["delivered"], 0);
}
