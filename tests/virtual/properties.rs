//! Seeded random meshes: loss, reordering, link changes, restarts, and attackers.

use std::collections::BTreeMap;

use aodvd::node::report::Activity;
use aodvd::wire::SequenceNumber;
use ipnet::Ipv4Net;
use netns_lab::attack::Attack;
use rand::RngExt;

use crate::network::*;

/// The smallest mesh may have only two honest nodes, and so two pairs.
const FEWEST_PAIRS: usize = 2;
const MOST_PAIRS: usize = 3;

fn rough_link(network: &mut Network) -> Link {
    let random = &mut network.random;
    Link {
        loss: [0.0, 0.0, 0.1, 0.4][random.random_range(0..4)],
        duplication: [0.0, 0.1][random.random_range(0..2)],
        jitter: ms([0, 5, 50, 500][random.random_range(0..4)]),
        broadcast_delay: ms([0, 0, 0, 300][random.random_range(0..4)]),
        ..Link::default()
    }
}

fn random_pair(network: &mut Network) -> (usize, usize) {
    let size = network.size();
    let one = network.random.random_range(0..size);
    (one, (one + network.random.random_range(1..size)) % size)
}

fn random_mesh(seed: u64) -> Network {
    let size = 4 + seed as usize % 11;
    let settings = defenses(&format!("reverse.always = {}", seed % 3 == 2));
    let mut network = Network::new(size, &both_modes(settings)[seed as usize / 3 % 2], seed);
    for node in 0..size {
        // Young and old nodes, some of them about to roll over.
        let age = [1, 300, 1 << 25, u32::MAX - 9][network.random.random_range(0..4)];
        network.restart_with(node, |saved| saved.as_mut().unwrap().routing.sequence.0 = age);
    }
    for _ in 0..size * 3 / 2 {
        let ((one, other), link) = (random_pair(&mut network), rough_link(&mut network));
        network.link(one, other, link);
    }
    network
}

fn disturb(network: &mut Network) {
    let (one, other) = random_pair(network);
    let link = rough_link(network);
    match network.random.random_range(0..40) {
        _ if !network.is_on(one) => network.start(one),
        0 => network.crash(one),
        1..=2 => network.stop(one),
        3..=7 => network.link(one, other, link),
        8 => network.link_one_way(one, other, link),
        9..=20 => network.cut(one, other),
        21..=25 => drop(network.flow(one, other, 5, 30)),
        _ => {}
    }
}

/// By source and destination, the honest nodes that honest ones join.
fn joined_pairs(network: &Network) -> Vec<(usize, usize)> {
    let size = network.size();
    let pairs = (0..size).flat_map(|one| (0..size).map(move |other| (one, other)));
    let is_joined = |&(one, other): &(usize, usize)| {
        one != other && network.has_honest_path(one, other) && network.has_honest_path(other, one)
    };
    pairs.filter(is_joined).collect()
}

/// Lets the storm pass, and then sends between pairs that have a path. Where the storm has
/// left too few, new links join them.
fn assert_routes_are_found(network: &mut Network, least_delivery: f64, seed: u64) {
    for node in 0..network.size() {
        if !network.is_on(node) {
            network.start(node);
        }
    }
    network.set_every_link(Link::default());
    while joined_pairs(network).len() < FEWEST_PAIRS {
        let (one, other) = random_pair(network);
        network.link(one, other, Link::default());
    }
    network.run(secs(45));
    let mut pairs = joined_pairs(network);
    for _ in 0..pairs.len().min(MOST_PAIRS) {
        let (source, destination) = pairs.swap_remove(network.random.random_range(0..pairs.len()));
        // One-way links are found out one ring at a time.
        let flow = network.flow(source, destination, 10, 200);
        let settled = network.now + secs(15);
        network.run(secs(21));
        let delivery = network.result(flow).delivery_during(settled..network.now);
        assert!(delivery >= least_delivery, "seed {seed}: {source} to {destination}: {delivery}");
    }
}

type Numbers = BTreeMap<Ipv4Net, SequenceNumber>;

fn stored_numbers(network: &Network, node: usize) -> Numbers {
    network.inspect(node, |router| {
        router.routes().filter_map(|(to, route, _)| Some((to, route.sequence?))).collect()
    })
}

#[test]
fn honest_mesh_never_loops_lowers_a_number_or_blacklists_and_finds_every_stable_path() {
    for_seeds(12, |seed| {
        let mut network = random_mesh(seed);
        for _ in 0..400 {
            disturb(&mut network);
            let running: Vec<_> = (0..network.size()).filter(|node| network.is_on(*node)).collect();
            // An entry that is deleted and learned anew may start lower, so those are left out.
            let lasting = |node: &usize| {
                let mut numbers = stored_numbers(&network, *node);
                network.inspect(*node, |router| {
                    for (to, _, until) in router.routes() {
                        numbers.retain(|other, _| *other != to || until > network.now + ms(150));
                    }
                });
                numbers
            };
            let before: Vec<_> = running.iter().map(lasting).collect();
            network.run(ms(150));
            // The one exception: a suspect's number that was never passed on.
            let has_suspect = |node| {
                let findings = ["suspected", "link_suspected"].map(|event| network.events(event));
                findings.iter().flatten().any(|(_, by, _)| *by == node)
            };
            for (node, before) in
                running.into_iter().zip(before).filter(|(node, _)| !has_suspect(*node))
            {
                let after = stored_numbers(&network, node);
                let has_fallen =
                    |(to, old): &(Ipv4Net, SequenceNumber)| !after[to].is_at_least(*old);
                assert_eq!(before.into_iter().find(has_fallen), None, "seed {seed}, node {node}");
            }
        }
        assert_routes_are_found(&mut network, 1.0, seed);
        assert_eq!(network.convicted(), [0; 0], "seed {seed}");
        let by_peak =
            |(.., activity): &&(_, _, Activity)| activity.detector.as_deref() == Some("peak");
        assert_eq!(network.activity.iter().find(by_peak), None, "seed {seed}");
    });
}

#[test]
fn mesh_with_black_holes_never_loops_or_blacklists_an_honest_node() {
    for_seeds(12, |seed| {
        let mut network = random_mesh(seed);
        let holes = 1 + seed as usize % 2;
        for hole in 0..holes {
            let boost = [2, 30, 1_000_000][network.random.random_range(0..3)];
            network.corrupt(hole, Attack::black_hole(boost));
        }
        for _ in 0..400 {
            disturb(&mut network);
            network.run(ms(150));
        }
        assert_routes_are_found(&mut network, 0.95, seed);
        assert!(network.convicted().iter().all(|node| *node < holes), "seed {seed}");
    });
}
