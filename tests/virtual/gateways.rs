//! Reaching addresses outside the mesh.

use std::net::Ipv4Addr;

use aodvd::node::Settings;
use aodvd::routing::GatewayRole::{self, Bystander, Client, Gateway, Off};
use netns_lab::attack::Attack;
use rand::RngExt;

use crate::network::*;

const OUTSIDE: Ipv4Addr = Ipv4Addr::new(198, 51, 100, 7);

fn set_role(network: &mut Network, node: usize, role: GatewayRole) {
    network.attach(node, |local| local.gateway = role);
}

fn with_gateways(mut network: Network, gateways: &[usize]) -> Network {
    for node in 0..network.size() {
        set_role(&mut network, node, if gateways.contains(&node) { Gateway } else { Client });
    }
    network
}

#[test]
fn one_search_serves_all_outside_addresses_and_none_inside() {
    let mut network = with_gateways(Network::line(4, &Settings::default()), &[3]);
    let first = network.flow_to(0, OUTSIDE, 10, 100);
    network.run(secs(2));
    let second = network.flow_to(0, [203, 0, 113, 9].into(), 10, 10);
    network.run(secs(2));
    assert_eq!(network.events("search_started").len(), 1);

    let absent = network.flow(0, 99, 1, 1);
    network.run(secs(15));
    assert_eq!((network.result(first).lost(), network.result(second).lost()), (0, 0));
    assert_eq!(network.result(absent).bounced, 1);
    assert_eq!(network.suspected(), [0; 0]);
}

#[test]
fn the_nearest_gateway_is_used_however_busy_the_other_has_been() {
    let mut network = with_gateways(Network::line(6, &Settings::default()), &[0, 5]);
    for _ in 0..20 {
        network.flow_to(4, OUTSIDE, 1, 1);
        network.run(secs(8));
    }
    for (node, toward) in [(2, 1), (3, 4), (2, 1)] {
        network.flow_to(node, OUTSIDE, 10, 20);
        network.run(secs(2));
        assert_eq!(network.next_hop(node, OUTSIDE), Some(toward));
        network.run(secs(8));
    }
    assert_eq!(network.suspected(), [0; 0]);
}

#[test]
fn traffic_fails_over_however_the_gateway_goes() {
    let failures: [fn(&mut Network); 4] = [
        |network| set_role(network, 0, Client),
        |network| set_role(network, 0, Bystander),
        |network| network.stop(0),
        |network| network.crash(0),
    ];
    for fail in failures {
        let mut network = with_gateways(Network::line(6, &Settings::default()), &[0, 5]);
        let flow = network.flow_to(2, OUTSIDE, 20, 200);
        network.run(secs(3));
        assert_eq!(network.next_hop(2, OUTSIDE), Some(1));

        fail(&mut network);
        let settled = network.now + secs(1);
        network.run(secs(8));

        assert_eq!(network.result(flow).delivery_during(settled..network.now), 1.0);
        assert_eq!(network.convicted(), [0; 0]);
    }
}

#[test]
fn no_route_leads_through_a_node_that_takes_no_part() {
    for role in [Off, Bystander] {
        let ring = Network::with_paths(&[&[0, 1, 2], &[0, 3, 4, 2]], &Settings::default(), 1);
        let mut network = with_gateways(ring, &[2]);
        set_role(&mut network, 1, role);
        let flow = network.flow_to(0, OUTSIDE, 10, 20);
        network.run(secs(3));
        assert_eq!((network.next_hop(0, OUTSIDE), network.result(flow).lost()), (Some(3), 0));
    }
}

#[test]
fn without_a_gateway_the_packets_bounce() {
    let mut network = with_gateways(Network::line(3, &Settings::default()), &[]);
    let flow = network.flow_to(0, OUTSIDE, 10, 5);
    network.run(secs(12));
    assert_eq!(network.result(flow).bounced, 5);
}

#[test]
fn in_a_keyed_mesh_a_node_that_claims_the_role_without_a_certificate_gets_no_traffic() {
    let mut network = with_gateways(Network::line(3, &keyed(Settings::default())), &[2]);
    let flow = network.flow_to(0, OUTSIDE, 10, 5);
    network.run(secs(12));
    assert!(network.dropped(2, "unsigned") > 0, "it must have tried to answer");
    assert_eq!(network.result(flow).bounced, 5);
}

#[test]
fn a_black_hole_does_not_capture_the_way_out() {
    let fork = Network::with_paths(&[&[0, 1, 2, 3], &[0, 4]], &Settings::default(), 1);
    let mut network = with_gateways(fork, &[3]);
    network.corrupt(4, Attack::black_hole(30));
    let flow = network.flow_to(0, OUTSIDE, 20, 200);
    network.run(secs(11));
    assert!(network.result(flow).delivery() >= 0.95);
    assert!(network.convicted().iter().all(|node| *node == 4));
}

#[test]
fn gateways_that_come_and_go_on_a_lossy_mesh_make_no_loop_and_no_conviction() {
    for_seeds(20, |seed| {
        let size = 5 + seed as usize % 6;
        let mut network = with_gateways(Network::new(size, &Settings::default(), seed), &[0]);
        for _ in 0..400 {
            let one = network.random.random_range(0..size);
            let other = (one + network.random.random_range(1..size)) % size;
            let loss = [0.0, 0.1, 0.4][network.random.random_range(0..3)];
            let jitter = ms([0, 5, 200][network.random.random_range(0..3)]);
            match network.random.random_range(0..40) {
                _ if !network.is_on(one) => network.start(one),
                0 => network.crash(one),
                1 => network.stop(one),
                2..=3 => set_role(&mut network, one, Gateway),
                4 => set_role(&mut network, one, Bystander),
                5..=12 => set_role(&mut network, one, Client),
                13..=20 => network.link(one, other, Link { loss, jitter, ..Link::default() }),
                21..=30 => network.cut(one, other),
                _ => drop(network.flow_to(one, OUTSIDE, 5, 20)),
            }
            network.run(ms(150));
        }
        assert!(!network.events("search_succeeded").is_empty(), "seed {seed}");
        assert_eq!(network.convicted(), [0; 0], "seed {seed}");
    });
}
