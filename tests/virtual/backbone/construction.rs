//! Appointments, takeovers, and what the backbone costs.

use aodvd::defense::Readings;
use aodvd::node::{Input, Settings};

use super::*;

#[test]
fn busy_line_gets_a_head_a_vice_and_full_coverage_with_trust_by_the_equations() {
    let mut network = Network::line(6, &backbone_only(""));
    network.make_seed(0);
    network.flow(0, 5, 5, 150);
    until(&mut network, secs(30), "full coverage", |network| network.backbone(5).covered);
    network.run(secs(12));
    let members = network.backbone(0).members;
    assert!((1..6).all(|node| network.backbone(node).members == members));
    for member in members.iter().filter(|member| member.role != Role::Seed) {
        let Some(appointer) = members.iter().find(|other| other.address == member.appointed_by)
        else {
            continue;
        };
        let mtv = member.trust * f64::from(appointer.level) / appointer.trust;
        assert!(member.level == appointer.level + 1 && (0.89..=1.0).contains(&mtv), "{member:?}");
    }
    assert!(members.iter().any(|member| member.level >= 4), "{members:?}");
    let head = holders(&mut network, Role::Head)[0];
    let view = network.backbone(head);
    assert_eq!((view.cluster_nodes, view.waiting_for), (Some(6), None));
}

#[test]
fn vice_takes_over_within_five_seconds_with_or_without_the_seed() {
    for seed_is_there in [true, false] {
        let mut network = standing_backbone(&backbone_only(""), 2);
        let (head, vice) =
            (holders(&mut network, Role::Head)[0], holders(&mut network, Role::Vice));
        if !seed_is_there {
            network.crash(5);
        }
        network.crash(head);
        network.run(secs(5));
        assert_eq!(holders(&mut network, Role::Head), vice);
        assert_eq!(network.backbone(15).head, Some(address(vice[0])));
        assert_eq!(network.backbone(vice[0]).level, Some(2));
    }
}

#[test]
fn head_with_a_low_battery_hands_over_and_becomes_a_regular_node() {
    let mut network = standing_backbone(&backbone_only(""), 3);
    let (head, vice) = (holders(&mut network, Role::Head)[0], holders(&mut network, Role::Vice));
    network.input(head, Input::Sense(Readings { power: 10, ..Readings::default() }));
    network.run(secs(3));
    assert_eq!(holders(&mut network, Role::Head), vice);
    assert_eq!(network.backbone(head).role, Role::Regular);
}

#[test]
fn head_stays_when_it_has_only_lost_its_link_to_the_vice() {
    let mut network = standing_backbone(&backbone_only(""), 4);
    let (head, vice) = (holders(&mut network, Role::Head), holders(&mut network, Role::Vice));
    network.cut(head[0], vice[0]);
    network.run(secs(10));
    assert_eq!(holders(&mut network, Role::Head), head);
    assert_ne!(holders(&mut network, Role::Vice), vice);
}

#[test]
fn two_heads_become_one_when_a_partition_heals() {
    let mut network = standing_backbone(&backbone_only(""), 5);
    let head = holders(&mut network, Role::Head)[0];
    let neighbors: Vec<usize> =
        network.describe(head).neighbors.iter().map(|neighbor| node_at(neighbor.address)).collect();
    neighbors.iter().for_each(|neighbor| network.cut(head, *neighbor));
    network.run(secs(10));
    assert_eq!(holders(&mut network, Role::Head).len(), 2);

    neighbors.iter().for_each(|neighbor| network.link(head, *neighbor, Link::default()));
    network.run(secs(10));
    let heads = holders(&mut network, Role::Head);
    assert_eq!(heads.len(), 1);
    assert!((0..16).all(|node| network.backbone(node).head == Some(address(heads[0]))));
}

#[test]
fn seed_finds_a_new_head_when_head_and_vice_are_both_gone() {
    let mut network = Network::with_paths(&[&[0, 1, 2, 3], &[4, 5, 6, 3]], &backbone_only(""), 1);
    network.make_seed(0);
    network.flow(0, 3, 5, 450);
    until(&mut network, secs(15), "a vice", |network| holders(network, Role::Vice) == [2]);
    (1..3).for_each(|node| network.crash(node));
    network.link(0, 4, Link::default());
    until(&mut network, secs(70), "a new head", |network| {
        network.backbone(0).head == Some(address(4))
    });
}

#[test]
fn head_that_sees_nobody_relay_makes_way_for_each_other_candidate_once() {
    let paths: [&[usize]; 3] = [&[0, 1, 2], &[0, 3, 4], &[0, 5, 6, 7]];
    let mut network = Network::with_paths(&paths, &backbone_only(""), 1);
    network.make_seed(0);
    network.flow(0, 2, 5, 600);
    network.run(secs(20));
    assert_eq!(holders(&mut network, Role::Head), [1], "there is no other");

    network.flow(0, 4, 5, 600);
    network.run(secs(15));
    let changes = network.events("role").len();
    network.run(secs(30));
    assert_eq!(holders(&mut network, Role::Head), [3]);
    assert_eq!(network.events("role").len(), changes, "the office goes round");

    network.flow(0, 7, 5, 300);
    until(&mut network, secs(15), "a vice", |network| holders(network, Role::Vice) == [6]);
    network.run(secs(20));
    assert_eq!(holders(&mut network, Role::Head), [5]);
}

/// Which neighbors a node sees relaying depends on the routes, and so on chance.
#[test]
fn grid_with_one_way_flows_has_a_vice_within_thirty_seconds() {
    let flows = [(0, 3), (7, 4), (8, 11), (15, 12), (12, 0), (1, 13), (14, 2), (5, 15), (10, 0)];
    for_seeds(3, |seed| {
        let mut network = grid(4, 4, &backbone_only(""), seed);
        network.make_seed(5);
        for (from, to) in flows {
            network.flow(from, to, 10, 300);
        }
        until(&mut network, secs(30), "a vice", |network| holders(network, Role::Vice).len() == 1);
    });
}

#[test]
fn restarted_head_and_seed_resume_their_parts_and_appointments_are_renewed() {
    let mut network = Network::line(4, &backbone_only("backbone.appointment_time = '20s'"));
    network.make_seed(0);
    network.flow(0, 3, 3, 450);
    until(&mut network, secs(15), "a vice", |network| holders(network, Role::Vice) == [2]);
    let head = holders(&mut network, Role::Head);
    network.restart_with(0, |_| {});
    network.restart_with(head[0], |_| {});
    network.run(secs(130));
    assert_eq!(holders(&mut network, Role::Head), head);
    assert_eq!(holders(&mut network, Role::Vice).len(), 1);
}

#[test]
fn backbone_lapses_and_falls_silent_when_no_seed_renews_it() {
    let mut network = Network::line(5, &backbone_only("backbone.appointment_time = '20s'"));
    network.make_seed(0);
    network.flow(0, 4, 10, 100);
    until(&mut network, secs(10), "a vice", |network| holders(network, Role::Vice) == [2]);
    network.crash(0);
    network.run(secs(130));
    assert_eq!(network.backbone(1).members, []);
    network.sent.clear();
    network.run(secs(60));
    assert_eq!(network.sent.len(), 0);
}

#[test]
fn quiet_mesh_appoints_nobody_and_says_what_it_is_waiting_for() {
    let mut network = Network::line(4, &keyed(Settings::default()));
    network.run(secs(10));
    network.sent.clear();
    network.run(secs(120));
    assert_eq!(network.sent.len(), 0, "without a seed");
    assert!(network.backbone(3).waiting_for.unwrap().starts_with("a seed"));

    network.make_seed(0);
    network.run(secs(120));
    let view = network.backbone(3);
    assert_eq!((view.members.len(), view.head), (1, None));
    assert!(view.waiting_for.unwrap().contains("10.77.0.1 to be seen relaying data"));
    assert_eq!(network.suspected(), [0; 0]);
}

#[test]
fn idle_backbone_costs_a_node_under_150_bytes_a_second() {
    const HEADERS: usize = 14 + 20 + 8;
    let mut network = grid(4, 4, &keyed(Settings::default()), 1);
    network.make_seed(5);
    keep_busy(&mut network, 4, 8);
    network.run(secs(35));
    network.sent.clear();
    network.run(secs(60));
    let length = |sent: &Sent| HEADERS + aodvd::wire::codec::Field::to_bytes(&sent.message).len();
    let rate = network.sent.iter().map(length).sum::<usize>() / 16 / 60;
    println!("{rate} bytes a second");
    assert!(rate < 150 && holders(&mut network, Role::Vice).len() == 1, "{rate}");
}
