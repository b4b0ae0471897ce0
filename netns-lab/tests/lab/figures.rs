//! The lab's figures, in a case whose answer is known beforehand.

use netns_lab::mesh::available;
use serde_json::json;

use crate::{Results, number};

const KNOWN: &str = r#"
description = "</script><b>"
duration = "5s"
variants = ["undefended"]
topology = { nodes = 8, links = [[1, 2], [2, 3], [2, 4], [4, 5], [7, 8]] }
attacker = [{ kind = "black-hole", node = 4, forge = "nothing" }]
event = [{ at = "2.5s", cut = [7, 8] }]
flow = [
    { from = 1, to = 3, rate = 8, size = 100 },  # all 40 arrive
    { from = 1, to = 5, rate = 4 },              # all 20 go to the black hole
    { from = 1, to = 6, rate = 3 },              # all 15 go to a node out of range
    { from = 7, to = 8, rate = 1, size = 1000 }, # 3 of 5 leave before the cut
]
"#;

#[test]
fn the_figures_match_a_count_by_hand_and_tshark() {
    if !available() {
        return;
    }
    let results = Results::of(KNOWN, &["--pcap"]);
    let run = results.run("undefended");

    let flows = run["flows"].as_array().unwrap();
    let counts: Vec<_> = flows.iter().map(|flow| [&flow["delivered"], &flow["sent"]]).collect();
    assert_eq!(json!(counts), json!([[40, 40], [0, 20], [0, 15], [3, 5]]));
    assert_eq!((&run["delivered"], &run["sent"]), (&json!(43), &json!(80)));
    assert_eq!(run["delivery"], 43.0 / 80.0);
    assert_eq!(run["loss"], 37.0 / 80.0);
    assert_eq!(run["sent_without_honest_path"], 37.0 / 80.0);
    assert_eq!(run["delivery_with_honest_path"], 1.0);
    assert_eq!(run["throughput_bit_s"], (40.0 * 100.0 + 3.0 * 1000.0) * 8.0 / 5.0);
    assert_eq!((&run["attackers"], &run["convicted"]), (&json!(["10.77.0.4"]), &json!([])));
    // From the arrival at 2 s to the last sending at 4 s.
    assert!((number(&flows[3]["longest_outage_s"]) - 2.0).abs() < 0.5, "{run:#}");

    for (filter, figure) in [("arp", "arp"), ("arp || (udp.port == 654 && !icmp)", "control")] {
        let lengths = results.frames("undefended", filter, "frame.len");
        let bytes: usize = lengths.iter().map(|length| length.parse::<usize>().unwrap() - 14).sum();
        assert!(bytes > 0);
        assert_eq!(run[format!("{figure}_packets")], lengths.len());
        assert_eq!(run[format!("{figure}_bytes")], bytes);
    }
    let per_delivered = number(&run["control_packets"]) / 43.0;
    assert!((number(&run["control_packets_per_data_packet"]) - per_delivered).abs() < 1e-9);

    let report = std::fs::read_to_string(results.file("report.html")).unwrap();
    assert!(report.contains("43 / 80") && !report.contains("</script><b>"));
}

#[test]
fn a_flow_survives_a_cut_a_loss_of_power_and_a_restart() {
    if !available() {
        return;
    }
    // In turn, each of the three relays is the only way left.
    let scenario = r#"
        duration = "9s"
        topology.links = [[1, 2], [2, 5], [1, 3], [1, 4], [4, 5]]
        flow = [{ from = 1, to = 5, rate = 50 }]
        event = [
            { at = "0s", kill = 4 },
            { at = "2s", link = [3, 5], cut_flow = 1 },
            { at = "3s", restart = 4 },
            { at = "6s", kill = 3 },
        ]
        config.aodv.reboot_wait = "never"
    "#;
    let results = Results::of(scenario, &["--pcap"]);
    let arrivals = "udp.dstport == 9000 && !icmp && eth.dst == 02:77:00:00:00:05";
    let mut relays = results.frames("defended", arrivals, "eth.src");
    relays.dedup();
    assert_eq!(relays, [2, 3, 4].map(|node| format!("02:77:00:00:00:0{node}")));
    assert_eq!(results.run("defended")["convicted"], json!([]));
}

#[test]
fn tcp_transfers_and_requests_are_data_and_what_is_late_is_not_in_time() {
    if !available() {
        return;
    }
    let scenario = r#"
        duration = "4s"
        deadline = "1ns"
        variants = ["static"]
        topology.line = 3
        flow = [
            { from = 1, to = 3, transport = "tcp", bytes = 100000 },
            { from = 3, to = 1, rate = 0.5, size = 50, response = 1000 },
        ]
    "#;
    let results = Results::of(scenario, &[]);
    let run = results.run("static");
    assert_eq!(run["flows"][0]["delivered_bytes"], 100_000, "{run:#}");
    assert!(run["flows"][0]["completed_s"].is_number(), "{run:#}");
    assert_eq!([&run["sent"], &run["delivered"], &run["delivered_in_time"]], [2, 2, 0]);
    assert!(number(&run["air"]["data"]["bytes"]) > 2.0 * 102_100.0, "{run:#}");
    assert_eq!(run["overhead_frames"], run["arp_packets"], "{run:#}");
}

#[test]
fn a_measured_link_loses_what_its_direction_and_the_attempts_say() {
    if !available() {
        return;
    }
    let links = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&links, "a,b,a_to_b,b_to_a\n1,2,0.5,1\n").unwrap();
    // Node 2 asks first, and so node 1 has no broadcast to lose.
    let scenario = format!(
        "duration = 8\nvariants = [\"static\"]\ntopology.file = {:?}\n\
         flow = [{{ from = 2, to = 1, rate = 100 }}, {{ from = 1, to = 2, rate = 400, start = 3 }}]",
        links.path()
    );
    let results = Results::of(&scenario, &[]);
    let run = results.run("static");
    let delivery = |flow: usize| {
        number(&run["flows"][flow]["delivered"]) / number(&run["flows"][flow]["sent"])
    };
    assert!(delivery(0) > 0.97 && (0.9..0.97).contains(&delivery(1)), "{run:#}");
    let expected = (800.0 + 2000.0 * 15.0 / 16.0) / 2800.0;
    assert!((number(&run["cheapest_path_delivery"]) - expected).abs() < 1e-9, "{run:#}");
}

#[test]
fn flows_reach_the_hosts_behind_a_gateway_and_a_subnet_router_and_come_back() {
    if !available() {
        return;
    }
    let scenario = "duration = 2\nvariants = ['keyed-defended']\ntopology.line = 3\n\
                    gateways = [1]\nsubnet_routers = [3]\n\
                    flow = [{ from = 2, to = 1, response = 64 }, { from = 2, to = 3, response = 64 }]";
    let results = Results::of(scenario, &["--pcap"]);
    assert!(number(&results.run("keyed-defended")["delivery"]) > 0.95);
    for host in ["198.18.1.2", "192.168.3.2"] {
        let answers = results.frames("keyed-defended", &format!("ip.src == {host}"), "ip.ttl");
        assert!(answers.len() > 90, "{host}: {answers:?}");
    }
}
