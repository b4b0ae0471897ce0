//! Each attacker does the harm that it should to an undefended mesh. A weak one would make the
//! defenses look better than they are.

use netns_lab::mesh::{Mesh, available};
use serde_json::json;

use crate::{Results, number, side_by_side};

/// Nodes 6 and 7 are on a second path, as long as the honest one.
const BESIDE: &str = "[[1, 2], [2, 3], [3, 4], [4, 5], [2, 6], [6, 7], [7, 5]]";
/// Node 6 is on the only path.
const ASTRIDE: &str = "[[1, 2], [2, 6], [6, 4], [4, 5], [2, 3], [3, 7]]";

fn attack(variant: &str, links: &str, attacker: &str) -> Results {
    let scenario = format!(
        "duration = 4\nvariants = [{variant:?}]\ntopology.links = {links}\n\
         flow = [{{ from = 1, to = 5, rate = 100 }}]\nattacker = [{{ {attacker} }}]"
    );
    Results::of(&scenario, &["--pcap"])
}

#[test]
fn each_lets_through_the_share_that_it_means_to() {
    if !available() {
        return;
    }
    let cases = [
        (BESIDE, r#"kind = "black-hole", node = 6, forge = "destination""#, 0.0..=0.1),
        (BESIDE, r#"kind = "wary", node = 6"#, 0.0..=0.1),
        (BESIDE, r#"kind = "gray-hole", node = 6"#, 0.25..=0.65),
        (ASTRIDE, r#"kind = "gray-hole", node = 6, forge = "nothing", on = 2, off = 9"#, 0.3..=0.8),
        (ASTRIDE, r#"kind = "gray-hole", node = 6, victims = [5]"#, 0.0..=0.0),
        (ASTRIDE, r#"kind = "gray-hole", node = 6, victims = [3]"#, 0.95..=1.0),
    ];
    side_by_side(&cases, |(links, attacker, expected)| {
        let delivery = number(&attack("undefended", links, attacker).runs[0]["delivery"]);
        assert!(expected.contains(&delivery), "{attacker}: {delivery}");
    });
}

#[test]
fn the_first_of_a_chain_is_seen_to_forward_what_the_last_drops() {
    if !available() {
        return;
    }
    let results = attack("undefended", BESIDE, r#"kind = "chain", nodes = [6, 7]"#);
    let sent_by = |node| {
        let data = format!("udp.dstport == 9000 && eth.src == 02:77:00:00:00:0{node}");
        results.frames("undefended", &data, "eth.dst")
    };
    assert!(sent_by(6).iter().filter(|to| *to == "02:77:00:00:00:07").count() > 360);
    assert_eq!(sent_by(7).len(), 0);
    assert!(number(&results.runs[0]["delivery"]) < 0.1);
}

#[test]
fn what_a_tamperer_forwards_arrives_but_does_not_count() {
    if !available() {
        return;
    }
    let results = attack("undefended", ASTRIDE, r#"kind = "tamperer", node = 6, boost = 5000"#);
    let arrivals = "udp.dstport == 9000 && eth.dst == 02:77:00:00:00:05";
    assert!(results.frames("undefended", arrivals, "eth.src").len() > 360);
    assert_eq!(results.runs[0]["delivered"], 0);

    let numbers = |relay| {
        let reply = format!("aodv.type == 2 && aodv.dest_ip == 10.77.0.5 && ip.src == {relay}");
        results.frames("undefended", &reply, "aodv.dest_seqno")[0].parse::<u32>().unwrap()
    };
    assert_eq!(numbers("10.77.0.6").wrapping_sub(numbers("10.77.0.4")), 5000);
}

#[test]
fn a_false_accuser_gets_nobody_blacklisted() {
    if !available() {
        return;
    }
    let results = attack("defended", ASTRIDE, r#"kind = "accuser", node = 3, victims = [6]"#);
    let alerts = "ip.src == 10.77.0.3 && udp.payload[0] == 65 && udp.payload[8:4] == 0a:4d:00:06";
    assert!(results.frames("defended", alerts, "ip.src").len() >= 4);
    assert_eq!(results.runs[0]["convicted"], json!([]));
    assert!(number(&results.runs[0]["delivery"]) >= 0.95);
}

#[test]
fn the_attacker_refuses_an_interface_that_is_not_the_labs() {
    if !available() {
        return;
    }
    let mesh = Mesh::builder(1).build().unwrap();
    mesh.node(0).run("ip link add other0 up type bridge").unwrap();
    mesh.node(0).run("ip address add 10.78.0.1/24 dev other0").unwrap();
    let folder = tempfile::tempdir().unwrap();
    let place = folder.path().display();
    let config = format!(
        "interfaces = [\"other0\"]\ncontrol_socket = \"{place}/control\"\nstate_dir = \"{place}\""
    );
    std::fs::write(folder.path().join("aodvd.toml"), config).unwrap();

    let mut attacker = mesh.node(0).command("timeout");
    attacker.args(["20", env!("CARGO_BIN_EXE_aodv-attacker")]).current_dir(&folder);
    let output = attacker.args(["--attack", "/dev/null", "--config", "aodvd.toml"]).output();
    let output = output.unwrap();

    assert_eq!(output.status.code(), Some(1));
    assert!(String::from_utf8_lossy(&output.stderr).contains("for the lab only"));
    assert_eq!(mesh.node(0).run("nft list ruleset").unwrap(), "");
}
