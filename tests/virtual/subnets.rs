//! Subnet routes: RFC 3561 section 7.

use aodvd::node::Settings;
use aodvd::trust::keys::{Application, Keys};

use crate::network::*;

fn with_routers(mut network: Network, routers: &[usize], subnet: &str) -> Network {
    let subnet: ipnet::Ipv4Net = subnet.parse().unwrap();
    for node in 0..network.size() {
        network.attach(node, |local| {
            local.subnets = vec!["192.168.0.0/16".parse().unwrap()];
            local.advertised.extend(routers.contains(&node).then_some(subnet));
        });
    }
    network
}

#[test]
fn one_search_serves_every_host_of_a_subnet_and_one_error_retracts_it() {
    let mut network = with_routers(Network::line(4, &Settings::default()), &[3], "192.168.5.0/24");
    let first = network.flow_to(0, [192, 168, 5, 10].into(), 10, 60);
    network.run(secs(2));
    let second = network.flow_to(0, [192, 168, 5, 20].into(), 10, 10);
    network.run(ms(2050));
    assert_eq!((network.result(first).lost(), network.result(second).lost()), (0, 0));
    assert_eq!(network.events("search_started").len(), 1);

    network.cut(2, 3);
    network.run(secs(2));
    assert_eq!(network.next_hop(0, [192, 168, 5, 20].into()), None);
}

#[test]
fn of_two_routers_for_a_subnet_the_lower_address_goes_on_answering() {
    let triangle = Network::with_paths(&[&[0, 1, 2, 0]], &undefended(), 1);
    let mut network = with_routers(triangle, &[1, 2], "192.168.5.0/24");
    network.flow_to(0, [192, 168, 5, 10].into(), 1, 1);
    network.run(secs(10));
    network.sent.clear();
    network.flow_to(0, [192, 168, 5, 10].into(), 1, 1);
    network.run(secs(1));
    assert_eq!((network.replies_by(1).len(), network.replies_by(2).len()), (1, 0));
}

#[test]
fn router_for_half_the_mesh_prefix_is_not_taken_for_a_black_hole() {
    let mut network = with_routers(Network::line(3, &Settings::default()), &[1], "10.77.0.128/25");
    for _ in 0..20 {
        network.flow(0, 2, 1, 1);
        network.run(secs(8));
    }
    assert!(network.dropped(0, "bait_answer") > 0);
    assert_eq!(network.suspected(), [0; 0]);
}

#[test]
fn keyed_router_stands_down_only_for_a_certified_claim() {
    const SUBNET: &str = "192.168.5.0/24";
    for (certified, answering) in [(&[1][..], 1), (&[0, 1], 0)] {
        let paths: &[&[usize]] = &[&[0, 1], &[0, 2, 1], &[0, 3, 1]];
        let mut network =
            Network::with_paths(paths, &keyed(defenses("enabled = ['signatures']")), 1);
        for &node in certified {
            let (address, subnets) = (Some(address(node)), vec![SUBNET.parse().unwrap()]);
            let application = Application { address, subnets, ..Application::default() };
            let keys = Keys::new(authority().issue(&application, &[node as u8 + 100; 32]));
            network.configure(node, |settings| settings.keys = Some(keys));
        }
        let mut network = with_routers(network, &[0, 1], SUBNET);
        network.run(secs(5));
        network.flow_to(2, [192, 168, 5, 10].into(), 1, 1);
        network.run(secs(1));
        network.cut(0, 2);
        network.cut(1, 2);
        network.sent.clear();
        network.flow_to(3, [192, 168, 5, 10].into(), 1, 1);
        network.run(secs(1));
        let answers = |node: &usize| {
            network.replies_by(*node).iter().any(|(_, reply)| reply.originator == address(3))
        };
        assert_eq!(Vec::from_iter((0..2).filter(answers)), [answering]);
    }
}
