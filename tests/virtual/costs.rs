//! Link cost, and the routes that follow it.

use aodvd::node::Settings;
use aodvd::wire::cost::{LinkReport, PathCost};
use aodvd::wire::{Body, Cost, Message, Reply, Request};

use crate::network::*;

const LOSSY: f64 = 0.3;

/// The direct link from 0 to 2 loses frames, and no radio says so.
fn lossy_triangle(settings: &Settings, seed: u64) -> Network {
    let mut network = Network::with_paths(&[&[0, 1, 2]], settings, seed);
    network.link(0, 2, Link { loss: LOSSY, ..Link::default() });
    network
}

fn with_cost(body: Body, cost: f32, hop_count: u8) -> Message {
    Message::new(body).with(&PathCost::new(Cost::new(cost), hop_count))
}

#[test]
fn two_good_hops_replace_a_lossy_link_and_nobody_is_accused() {
    for settings in both_modes(Settings::default()) {
        for_seeds(5, |seed| {
            let mut network = lossy_triangle(&settings, seed);
            let flow = network.flow(0, 2, 50, 50 * 25);
            let settled = network.now + secs(6);
            network.run(secs(26));
            let delivery = network.result(flow).delivery_during(settled..network.now);
            assert!(delivery >= 0.99, "seed {seed}: {delivery}");
            assert_eq!(network.suspected(), [0; 0], "seed {seed}");
        });
    }
}

#[test]
fn costs_are_shown_for_neighbors_and_routes_and_outlive_the_route() {
    let mut network = Network::line(3, &undefended());
    network.link(1, 2, Link { loss: 0.5, ..Link::default() });
    network.flow(0, 2, 20, 100);
    network.run(secs(5));
    let cost_to = |network: &mut Network, neighbor| {
        let neighbors = network.describe(1).neighbors;
        neighbors.iter().find(|known| known.address == address(neighbor)).unwrap().cost.unwrap()
    };
    assert_eq!(cost_to(&mut network, 0), 1.0);
    assert!(cost_to(&mut network, 2) > 1.5);
    let routes = network.describe(0).routes;
    assert!(routes.iter().find(|route| route.destination == address(2)).unwrap().cost > Some(2.5));

    network.run(secs(40));
    assert!(network.describe(1).routes.is_empty());
    network.inject(2, 1, 1, &Message::new(Body::Request(request(2, 99, 900))));
    assert!(cost_to(&mut network, 2) > 1.5);
}

#[test]
fn cheaper_copy_by_a_longer_path_is_answered_with_a_newer_number_and_only_so_often() {
    let mut network = Network::line(1, &undefended());
    for (from, step) in (1..40).zip(0_u8..) {
        let copy = Request { hop_count: 1 + step / 4, ..request(50, 0, 1) };
        let cost = 90.0 - 2.0 * f32::from(step);
        network.inject(from, 0, 9, &with_cost(Body::Request(copy), cost, copy.hop_count));
    }
    let numbers: Vec<_> =
        network.replies_by(0).iter().map(|(_, reply)| reply.destination_sequence.0).collect();
    assert_eq!(numbers, [1, 2, 3, 4, 5, 6, 7]);
}

#[test]
fn relay_that_keeps_a_longer_and_cheaper_route_never_tells_the_shorter_distance() {
    let mut network = Network::line(2, &undefended());
    network.broadcast(0, 9, Body::Request(request(0, 50, 1)));
    network.run(ms(20));
    for (from, hop_count, cost) in [(7, 4, 4.0), (8, 1, 20.0)] {
        let offer = Reply { hop_count, ..reply(0, 50, 30) };
        network.inject(from, 1, 9, &with_cost(Body::Reply(offer), cost, hop_count));
        network.run(ms(300));
    }
    assert_eq!(network.next_hop(1, address(50)), Some(7));
    let told =
        network.replies_by(1).into_iter().filter(|(_, reply)| reply.destination == address(50));
    assert_eq!(told.map(|(_, reply)| reply.hop_count).collect::<Vec<_>>(), [5, 5]);
}

#[test]
fn claim_of_no_cost_does_not_beat_a_sound_route_of_as_many_hops() {
    let mut network = Network::line(1, &undefended());
    for (from, cost) in [(7, 3.0), (8, 0.0)] {
        let offer = Reply { hop_count: 3, ..reply(0, 50, 30) };
        network.inject(from, 0, 9, &with_cost(Body::Reply(offer), cost, 3));
    }
    assert_eq!(network.next_hop(0, address(50)), Some(7));
}

#[test]
fn neighbor_that_keeps_calling_for_surveys_sets_off_only_a_few() {
    let mut network = Network::line(1, &undefended());
    for number in 0..6000_u16 {
        let report = LinkReport {
            number,
            before: 0,
            after: 9,
            next_within: ms(0),
            reach: (number % 36) as u8,
            asked: address(0),
            heard: Vec::new(),
        };
        network.inject(7, 0, 1, &Message::private(&report));
        network.run(ms(10));
    }
    // Bursts for the asker, which go no further, are most of these.
    let carried_on =
        |sent: &&Sent| sent.message.open::<LinkReport>().is_some_and(|own| own.unwrap().reach > 0);
    assert!(network.sent.iter().filter(carried_on).count() <= 3 * 14 + 10 * 2 + 30);
    assert!((10..60 * 4).contains(&network.sent.len()), "{}", network.sent.len());
}

#[test]
fn own_forward_that_comes_back_without_its_cost_is_not_taken_for_a_cheaper_copy() {
    const UPSTREAM: usize = 7;
    const PLAIN: usize = 8;
    let mut network = Network::line(1, &undefended());
    let first = Request { hop_count: 1, ..request(50, 60, 1) };
    network.inject(UPSTREAM, 0, 9, &with_cost(Body::Request(first), 8.0, 1));
    network.run(ms(20));
    network.inject(PLAIN, 0, 7, &Message::new(Body::Request(Request { hop_count: 3, ..first })));
    network.inject(PLAIN, 0, 9, &Message::new(Body::Reply(reply(50, 60, 5))));
    assert_eq!(network.replies_by(0)[0].0.to, Some(UPSTREAM));
}

#[test]
fn destination_at_the_edge_of_the_net_diameter_is_found_over_a_lossy_last_link() {
    let mut settings = undefended();
    settings.aodv.net_diameter = 3;
    let mut network = Network::line(4, &settings);
    network.link(2, 3, Link { loss: 0.5, ..Link::default() });
    network.flow(2, 3, 20, 100);
    network.run(secs(40));
    network.link(2, 3, Link::default());
    let flow = network.flow(0, 3, 1, 1);
    network.run(secs(2));
    assert_eq!(network.result(flow).lost(), 0);
}

#[test]
fn link_that_appears_in_the_middle_of_a_burst_is_measured_again_and_then_used() {
    for_seeds(8, |seed| {
        let mut network = Network::with_paths(&[&[0, 1, 2]], &Settings::default(), seed);
        network.flow(0, 2, 50, 50 * 45);
        network.run(ms(150 + 50 * (seed % 8)));
        network.link(0, 2, Link::default());
        network.run(secs(44));
        assert_eq!(network.path(0, 2), [0, 2], "seed {seed}");
    });
}
