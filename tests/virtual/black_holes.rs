//! `peak`, `bait` and the ledger against nodes that forge replies.

use aodvd::node::{Input, Settings};
use aodvd::wire::extension::Unrequested;
use aodvd::wire::{Body, Message, Reply};
use netns_lab::attack::Attack;

use crate::network::*;

const HOLE: usize = 5;
const BOOSTS: [u32; 3] = [3, 30, 1_000_000_000];

/// Ten seconds of traffic along a line of five, with an attacker that hears `beside`.
fn attacked(beside: &[usize], attack: Attack, settings: &Settings, seed: u64) -> (Network, f64) {
    let mut network = Network::new(6, settings, seed);
    (0..4).for_each(|node| network.link(node, node + 1, Link::default()));
    beside.iter().for_each(|node| network.link(*node, HOLE, Link::default()));
    network.corrupt(HOLE, attack);
    let flow = network.flow(0, 4, 50, 500);
    network.run(secs(12));
    let delivery = network.result(flow).delivery();
    (network, delivery)
}

fn every_placement(test: impl Fn(&[usize], u64)) {
    for beside in [&[0][..], &[1], &[3], &[0, 1, 2], &[0, 1, 2, 3, 4]] {
        for_seeds(1, |seed| test(beside, seed));
    }
}

#[test]
fn black_hole_is_blacklisted_within_two_seconds_and_nobody_else_is() {
    for (boost, hellos) in BOOSTS.into_iter().flat_map(|boost| [(boost, true), (boost, false)]) {
        every_placement(|beside, seed| {
            let attack = Attack { hellos: Some(hellos), ..Attack::black_hole(boost) };
            let (network, delivery) = attacked(beside, attack, &Settings::default(), seed);
            let case = format!("+{boost} beside {beside:?}, hellos {hellos}, seed {seed}");
            assert!(delivery >= 0.98, "{case}: {delivery}");
            assert_eq!(network.convicted(), [HOLE], "{case}");
            let first_forgery = network.replies_by(HOLE)[0].0.at;
            assert!(network.events("blacklisted")[0].0 - first_forgery <= secs(2), "{case}");
        });
    }
}

#[test]
fn undefended_mesh_loses_nearly_everything() {
    for boost in BOOSTS {
        let (network, delivery) = attacked(&[1], Attack::black_hole(boost), &undefended(), 1);
        assert!(delivery < 0.2, "+{boost}: {delivery}");
        assert_eq!(network.convicted(), [0; 0]);
    }
}

#[test]
fn bait_alone_restores_delivery() {
    for boost in BOOSTS {
        every_placement(|beside, seed| {
            let (network, delivery) =
                attacked(beside, Attack::black_hole(boost), &defenses("enabled = ['bait']"), seed);
            assert!(delivery >= 0.98, "+{boost} beside {beside:?}: {delivery}");
            assert_eq!(network.convicted(), [HOLE]);
        });
    }
}

#[test]
fn peak_alone_restores_delivery_and_names_only_the_author_but_blacklists_nobody() {
    for boost in [30, 1_000_000_000] {
        every_placement(|beside, seed| {
            let (network, delivery) =
                attacked(beside, Attack::black_hole(boost), &defenses("enabled = ['peak']"), seed);
            assert!(delivery >= 0.98, "+{boost} beside {beside:?}: {delivery}");
            assert_eq!((network.suspected(), network.convicted()), (vec![HOLE], vec![]));
        });
    }
}

#[test]
fn marked_reply_warns_the_source_and_its_requests_warn_nobody_at_second_hand() {
    let (mut network, _) =
        attacked(&[2], Attack::black_hole(30), &defenses("enabled = ['peak']"), 1);
    let accusers = |network: &mut Network, node| -> Vec<String> {
        let records = network.describe(node).records;
        records
            .iter()
            .flat_map(|record| &record.findings)
            .map(|finding| finding.reason[..9].to_owned())
            .collect()
    };
    assert_eq!(accusers(&mut network, 0), ["10.77.0.3"]);
    assert_eq!(accusers(&mut network, 4), [""; 0]);
    for searcher in [0, 2] {
        network.input(searcher, Input::Discover(address(99)));
        network.run(secs(2));
    }
    assert_eq!(accusers(&mut network, 4), ["10.77.0.3"]);
}

#[test]
fn peak_prefers_the_destination_to_a_huge_number_from_an_attacker_that_ignores_tests() {
    let mut attack = Attack::black_hole(1_000_000_000);
    attack.forgery.as_mut().unwrap().wary = true;
    let mut network =
        Network::with_paths(&[&[0, 1, 2, 3, 4], &[1, HOLE]], &defenses("enabled = ['peak']"), 1);
    network.corrupt(HOLE, attack);
    network.flow(4, 0, 1, 1);
    network.run(secs(10));
    let flow = network.flow(0, 4, 50, 250);
    network.run(secs(6));
    assert_eq!((network.result(flow).lost(), network.suspected()), (0, vec![HOLE]));
}

#[test]
fn forged_number_that_was_never_passed_on_is_forgotten_and_one_that_was_is_overtaken() {
    for (beside, is_passed_on) in [(0, false), (1, true)] {
        let mut network =
            Network::with_paths(&[&[0, 1, 2, 3, 4], &[beside, HOLE]], &undefended(), 1);
        network.corrupt(HOLE, Attack::black_hole(1_000_000));
        network.flow(0, 4, 50, 150);
        network.run(secs(2));
        network
            .input(beside, Input::Blacklist { node: address(HOLE), duration: None, reason: None });
        network.run(ms(200));
        assert_eq!(network.path(0, 4), [0, 1, 2, 3, 4]);
        assert_eq!(network.describe(4).status.sequence > 1_000_000, is_passed_on);
    }
}

#[test]
fn black_hole_that_returns_after_its_sentence_gets_a_longer_one() {
    let settings = defenses("ledger.blacklist_time = '20s'");
    let (mut network, _) = attacked(&[0], Attack::black_hole(3), &settings, 1);
    network.run(secs(30));
    network.flow(0, 4, 10, 10);
    network.run(secs(2));
    assert!((38..=40).contains(&network.describe(0).blacklist[0].expires_in_s));
}

/// A neighbor that answers each of node 0's requests with a reply for a subnet.
fn answered_with_subnets(prefix_size: u8) -> Network {
    let mut network = Network::line(2, &defenses("enabled = ['bait']"));
    let mut answered = 0;
    for step in 0..6000 {
        if step % 300 == 0 {
            network.inject(HOLE, 0, 9, &Message::new(Body::Reply(reply(0, 40, step + 1))));
        }
        let requests: Vec<_> =
            network.requests_by(0).iter().skip(answered).map(|(_, request)| *request).collect();
        answered += requests.len();
        for request in requests {
            let forged = reply(0, node_at(request.destination), request.destination_sequence.0 + 5);
            network.inject(HOLE, 0, 9, &Message::new(Body::Reply(Reply { prefix_size, ..forged })));
        }
        network.run(ms(5));
    }
    network
}

#[test]
fn black_hole_that_poses_as_a_subnet_router_does_not_escape() {
    assert_eq!(answered_with_subnets(8).convicted(), [HOLE]);
    assert_eq!(answered_with_subnets(31).convicted(), [HOLE]);
    assert_eq!(answered_with_subnets(25).suspected(), [HOLE]);
}

#[test]
fn black_hole_that_plants_its_route_before_any_search_is_tested_once_data_flows() {
    let mut network =
        Network::with_paths(&[&[0, 1, 2], &[0, HOLE]], &defenses("enabled = ['bait']"), 1);
    network.corrupt(HOLE, Attack::black_hole(3));
    network.inject(
        HOLE,
        0,
        9,
        &Message::new(Body::Reply(reply(0, 2, 5))).with(&Unrequested { reserved: 0 }),
    );
    network.flow(0, 2, 50, 50);
    network.run(secs(1));
    assert_eq!((network.convicted(), network.path(0, 2)), (vec![HOLE], vec![0, 1, 2]));
}

#[test]
fn suspect_is_still_convicted_after_the_rest_of_its_test_was_lost() {
    let paths: &[&[usize]] = &[&[0, 1, 2], &[0, HOLE]];
    let mut network = Network::with_paths(paths, &defenses("enabled = ['bait']"), 1);
    network.corrupt(HOLE, Attack::black_hole(3));
    network.flow(0, 2, 10, 100);
    network.await_suspicion(secs(1));
    network.cut(0, HOLE);
    network.run(secs(3));
    assert_eq!((network.suspected(), network.convicted()), (vec![HOLE], vec![]));
    network.link(0, HOLE, Link::default());
    network.run(secs(3));
    assert_eq!(network.convicted(), [HOLE]);
}

#[test]
fn suspect_that_answers_only_for_real_nodes_is_chased_with_those_after_a_lost_test() {
    const REAL: [usize; 4] = [1, 2, 3, 4];
    let paths: &[&[usize]] = &[&[1, 0, 2], &[3, 0, 4], &[0, HOLE], &[1, 6]];
    let mut network = Network::with_paths(paths, &defenses("enabled = ['bait']"), 1);
    let mut attack = Attack::black_hole(3);
    attack.data.victims = REAL.into_iter().chain([6]).map(address).collect();
    network.corrupt(HOLE, attack);
    for neighbor in REAL {
        network.flow(neighbor, 0, 2, 40);
    }
    network.run(secs(7));
    network.flow(0, 6, 10, 100);
    network.await_suspicion(secs(2));
    network.cut(0, HOLE);
    network.run(secs(2));
    assert_eq!((network.suspected(), network.convicted()), (vec![HOLE], vec![]));
    network.link(0, HOLE, Link::default());
    network.run(secs(10));
    assert_eq!(network.convicted(), [HOLE]);
}

#[test]
fn marked_reply_reaches_a_keyed_source_across_relays() {
    let settings = keyed(defenses("enabled = ['peak']"));
    let (mut network, _) = attacked(&[2], Attack::black_hole(30), &settings, 1);
    let records = network.describe(0).records;
    assert!(records.iter().flat_map(|record| &record.findings).any(|finding| {
        finding.reason.starts_with("10.77.0.3 says that it got a forged reply")
    }));
}
