//! What it takes for signed accusations to make a quorum.

use aodvd::node::Input;
use aodvd::trust::Quorum;
use aodvd::wire::frame::LinkType;
use aodvd::wire::private::Alert;
use netns_lab::attack::{Attack, Duty};

use crate::network::*;

const JUDGE: usize = 0;
const ACCUSERS: [usize; 3] = [1, 2, 3];
const ACCUSED: usize = 4;
const INSIDER: usize = 5;

/// The judge knows the accused only through the accusers, and blacklists on a quorum.
fn court() -> Network {
    let paths: &[&[usize]] =
        &[&[INSIDER, JUDGE, 1, ACCUSED], &[JUDGE, 2, ACCUSED], &[JUDGE, 3, ACCUSED]];
    let mut network = Network::with_paths(paths, &keyed(defenses("enabled = ['bait']")), 1);
    network.configure(JUDGE, |settings| settings.defense.ledger.quorum = Quorum::Convict);
    network.make_insider(INSIDER);
    network.run(secs(5));
    network
}

/// The accused forges replies for a while, and each accuser catches it. Returns their alerts.
fn attack(network: &mut Network) -> Vec<Sent> {
    let duty = Some(Duty { on: secs(20), off: secs(100_000) });
    network.corrupt(ACCUSED, Attack { duty, ..Attack::black_hole(30) });
    network.run(secs(2));
    ACCUSERS.into_iter().for_each(|accuser| _ = network.flow(accuser, INSIDER, 5, 10));
    network.run(secs(25));
    let alert_of = |accuser| {
        let alert = Alert { accuser: address(accuser), accused: address(ACCUSED) };
        let mut sent = network.sent.iter();
        sent.find(|sent| sent.message.open() == Some(Ok(alert.clone()))).expect("an alert").clone()
    };
    ACCUSERS.map(alert_of).into()
}

fn replay_to_wiped_judge(network: &mut Network, alerts: &[Sent]) {
    network.restart_with(JUDGE, |saved| *saved = None);
    network.run(secs(5));
    alerts.iter().for_each(|alert| network.repeat(INSIDER, alert));
    network.run(secs(20));
    assert_eq!(accusations_heard(network), 3);
}

fn accusations_heard(network: &mut Network) -> usize {
    let findings = network.describe(JUDGE).records.into_iter().flat_map(|record| record.findings);
    findings.filter(|finding| finding.reason.contains("says that it")).count()
}

fn is_blacklisted(network: &mut Network, by: usize) -> bool {
    network.describe(by).blacklist.iter().any(|entry| entry.address == address(ACCUSED))
}

#[test]
fn three_nodes_that_have_caught_a_forger_make_a_quorum() {
    let mut network = court();
    attack(&mut network);
    assert!(is_blacklisted(&mut network, JUDGE));
}

#[test]
fn accusations_whose_entries_have_ended_make_no_quorum() {
    let mut network = court();
    let alerts = attack(&mut network);
    network.run(secs(700));
    assert!(ACCUSERS.iter().all(|accuser| !is_blacklisted(&mut network, *accuser)));
    replay_to_wiped_judge(&mut network, &alerts);
    assert!(!is_blacklisted(&mut network, JUDGE));
}

#[test]
fn accusations_of_a_key_make_no_quorum_against_the_next_owner_of_its_address() {
    let mut network = court();
    let alerts = attack(&mut network);
    // The accusers do not meet the new owner, so they stand by what they said.
    ACCUSERS.into_iter().for_each(|accuser| network.cut(accuser, ACCUSED));
    network
        .configure(ACCUSED, |settings| settings.keys = Some(keys_from(&authority(), ACCUSED, 1)));
    network.link(JUDGE, ACCUSED, Link::default());
    replay_to_wiped_judge(&mut network, &alerts);
    assert!(ACCUSERS.iter().all(|accuser| is_blacklisted(&mut network, *accuser)));
    assert!(!is_blacklisted(&mut network, JUDGE));
}

#[test]
fn explanations_of_blocked_data_are_no_votes() {
    let mut network = court();
    for relay in ACCUSERS {
        network.flow(JUDGE, relay, 10, 10);
        network.run(ms(500));
        let node = address(ACCUSED);
        network.input(relay, Input::Blacklist { node, duration: None, reason: None });
        let ethernet = [2, 0, 0, 0, 0, relay as u8, 2, 0, 0, 0, 0, JUDGE as u8, 8, 0];
        let ip = [0x45, 0, 0, 20, 0, 0, 0, 0, 9, 253, 0, 0];
        let bytes = [&ethernet[..], &ip, &address(JUDGE).octets(), &node.octets()].concat();
        let link_type = LinkType::Ethernet;
        network.input(relay, Input::Frame { interface: RADIO, link_type, outgoing: false, bytes });
    }
    network.run(secs(20));
    assert_eq!(accusations_heard(&mut network), 3);
    assert!(!is_blacklisted(&mut network, JUDGE));
}
