//! Restricted-address bait, the MTV, demotion and removal.

use aodvd::node::{Input, Settings};
use aodvd::wire::Request;
use netns_lab::attack::{Attack, DataPlane, Fate};

use super::*;

fn judges_of(network: &Network, convict: usize) -> usize {
    network
        .events("blacklisted")
        .iter()
        .filter(|(_, judge, node)| *node == convict && *judge != convict)
        .count()
}

fn dropper(chance: f64) -> Attack {
    Attack {
        data: DataPlane { fate: Fate::Drop, chance, ..DataPlane::default() },
        ..Attack::default()
    }
}

#[test]
fn reply_to_bait_is_traced_to_its_author_far_from_any_member_and_no_relay_is_blamed() {
    let mut network = Network::line(8, &backbone_only(""));
    network.make_seed(0);
    network.subvert(7, Attack::black_hole(30));
    network.run(secs(65));
    assert_eq!(network.backbone(0).members.len(), 1);
    let convictions: Vec<_> =
        network.events("blacklisted").iter().map(|(_, judge, node)| (*judge, *node)).collect();
    assert_eq!((convictions, network.suspected()), (vec![(6, 7)], vec![7]));
}

#[test]
fn forger_is_convicted_within_the_papers_time_and_the_whole_mesh_follows_if_told_to() {
    for (quorum, follows) in [("convict", true), ("avoid", false)] {
        let mut network =
            standing_backbone(&backbone_only(&format!("ledger.quorum = '{quorum}'")), 1);
        network.subvert(14, Attack::black_hole(30));
        network.sent.clear();
        network.flow(12, 3, 2, 20);
        network.run(secs(15));
        let replies = network.replies_by(14);
        let forged =
            replies.iter().find(|(_, reply)| reply.destination != address(14)).unwrap().0.at;
        assert!(network.events("blacklisted")[0].0 - forged < ms(4650));
        assert_eq!(network.convicted(), [14]);
        assert_eq!(judges_of(&network, 14) == 15, follows, "{quorum}: {}", judges_of(&network, 14));
    }
}

#[test]
fn seeds_verdict_blacklists_everywhere_also_on_a_node_that_comes_later() {
    let mut network = Network::line(5, &backbone_only(""));
    network.make_seed(1);
    network.subvert(0, Attack::black_hole(30));
    network.crash(4);
    network.run(secs(65));
    network.start(4);
    network.run(secs(20));
    let entry = &network.describe(4).blacklist[0];
    assert!(
        entry.address == address(0) && entry.reason.contains("the seed 10.77.0.2"),
        "{entry:?}"
    );
}

#[test]
fn forger_that_ignores_one_hop_tests_is_still_traced_and_avoided() {
    let mut network = Network::line(4, &backbone_only(""));
    network.make_seed(0);
    let mut attack = Attack::black_hole(30);
    // It takes every address of the seed's pool for a real node's.
    attack.members = (127..254).map(address).collect();
    attack.forgery.as_mut().unwrap().wary = true;
    network.subvert(3, attack);
    network.run(secs(65));
    assert_eq!(network.suspected(), [3]);
}

#[test]
fn nobody_who_attacks_from_the_start_gets_a_seat() {
    for_seeds(1, |seed| {
        let mut network = grid(4, 4, &backbone_only(""), seed);
        network.make_seed(5);
        let attackers = [1, 4, 10, 11, 13, 14];
        for (node, attack) in attackers
            .into_iter()
            .zip([dropper(0.5), Attack::black_hole(30), dropper(1.0)].into_iter().cycle())
        {
            network.subvert(node, attack);
        }
        keep_busy(&mut network, 4, 40);
        network.run(secs(40));
        let seated: Vec<usize> = network.events("role").iter().map(|(_, node, _)| *node).collect();
        assert!(seated.iter().all(|node| !attackers.contains(node)), "seed {seed}: {seated:?}");
        assert!(network.convicted().iter().all(|node| attackers.contains(node)), "seed {seed}");
    });
}

#[test]
fn silent_dropper_joins_the_suspicious_list_and_a_single_witness_is_no_quorum() {
    let mut network = Network::line(4, &backbone_only("ledger.quorum = 'convict'"));
    network.make_seed(0);
    network.subvert(2, dropper(1.0));
    network.flow(0, 3, 10, 200);
    network.run(secs(20));
    let suspect = &network.backbone(0).suspicious[0];
    assert_eq!(
        (suspect.address, &suspect.witnesses[..], suspect.mtv),
        (address(2), &[address(1)][..], Some(0.0))
    );
    assert_eq!(network.convicted(), [0; 0]);
}

/// The seed's only neighbor is patient, and so is the next node. Both accuse node 4.
fn infiltrated(settings: &Settings, attack: Attack) -> Network {
    let mut network = Network::with_paths(&[&[0, 1, 2, 3, 4, 5]], settings, 1);
    network.make_seed(0);
    for (node, accomplice) in [(1, 2), (2, 1)] {
        let (accused, accomplices) = (vec![address(4)], vec![address(accomplice)]);
        network.subvert(node, Attack { is_patient: true, accused, accomplices, ..attack.clone() });
    }
    network.flow(4, 0, 10, 900);
    network.flow(0, 5, 10, 900);
    until(&mut network, secs(20), "the attacker's promotion", |network| is_seated(network, 0, 1));
    network
}

#[test]
fn patient_attacker_is_demoted_once_it_drops_data() {
    for settings in [backbone_only(""), keyed(Settings::default())] {
        let mut network = infiltrated(&settings, dropper(1.0));
        until(&mut network, secs(35), "its demotion", |network| {
            !is_seated(network, 0, 1) && !is_seated(network, 0, 2)
        });
        assert!(network.convicted().iter().all(|node| [1, 2].contains(node)));
    }
}

#[test]
fn head_and_its_vice_cannot_get_an_honest_node_blacklisted_even_where_a_quorum_convicts() {
    for settings in [keyed(Settings::default()), backbone_only("ledger.quorum = 'convict'")] {
        let mut network = infiltrated(&settings, Attack::default());
        network.run(secs(20));
        let view = network.backbone(5);
        assert_eq!((view.head, view.vice), (Some(address(1)), Some(address(2))));
        assert_eq!(view.suspicious[0].witnesses, [address(1), address(2)]);
        assert!(view.suspicious[0].combined_trust > 0.8);
        assert_eq!(network.convicted(), [0; 0]);
    }
}

#[test]
fn quorum_that_names_a_convicts_key_does_not_pass_its_sentence_to_an_honest_node() {
    let (victim, retired) = (7, 20);
    let mut network = Network::line(9, &backbone_only(""));
    network.make_seed(0);
    let body = keys_for(retired).identity.certificate().body.clone();
    network.input(0, Input::Revoke(authority().revoke(&body)));
    for node in 1..=3 {
        let (accused, planted_key) = (vec![address(victim)], Some(body.key));
        let accomplices = (1..=3).filter(|other| *other != node).map(address).collect();
        let attack = Attack { accused, planted_key, accomplices, ..Attack::default() };
        network.subvert(node, Attack { is_patient: true, ..attack });
    }
    network.flow(8, 0, 10, 900);
    network.flow(0, 8, 10, 900);
    until(&mut network, secs(60), "a quorum", |network| network.suspected().contains(&victim));
    network.run(secs(2));
    assert_eq!(network.convicted(), [retired]);
}

#[test]
fn feeding_an_honest_neighbor_answers_does_not_make_it_fail_its_examination() {
    let mut network = Network::with_paths(&[&[0, 1, 2, 0], &[1, 3]], &backbone_only(""), 1);
    network.make_seed(0);
    network.subvert(2, Attack { framed: vec![address(1)], ..Attack::black_hole(30) });
    network.flow(0, 3, 10, 600);
    network.run(secs(65));
    assert_eq!(network.convicted(), [2]);
}

#[test]
fn no_one_hop_test_asks_for_an_address_whose_flooded_bait_a_neighbor_may_still_answer() {
    let mut network = Network::line(3, &keyed(defenses("backbone.pool_size = 8")));
    for node in 0..3 {
        network.attach(node, |local| local.prefix = "10.77.0.0/28".parse().unwrap());
    }
    network.make_seed(0);
    for _ in 0..40 {
        network.flow(0, 2, 1, 1);
        network.run(secs(12));
    }
    let requests = network.requests_by(0);
    let unused = requests.iter().filter(|(_, request)| node_at(request.destination) > 2);
    let (tests, baits): (Vec<_>, Vec<_>) = unused.partition(|(sent, _)| sent.ttl == 1);
    assert!(tests.len() >= 30 && baits.len() >= 30, "{} and {}", tests.len(), baits.len());
    for (test, asked) in tests {
        let is_live = |(bait, restricted): &(&Sent, Request)| {
            restricted.destination == asked.destination
                && (bait.at..bait.at + secs(6)).contains(&test.at)
        };
        assert!(!baits.iter().any(is_live), "{asked:?}");
    }
}
