//! `address = "auto"`.

use std::collections::BTreeMap;
use std::net::Ipv4Addr;

use aodvd::node::{Input, Settings};
use netns_lab::attack::Attack;
use rand::RngExt;

use super::*;

fn addresses(network: &Network) -> Vec<Ipv4Addr> {
    (0..network.size()).map(|node| network.address_of(node)).collect()
}

fn all_have_addresses(network: &mut Network) -> bool {
    addresses(network).iter().all(|address| !address.is_unspecified())
}

fn leasing_line(size: usize, settings: &Settings) -> Network {
    let mut network = Network::line(size, settings);
    network.make_seed(0);
    (1..size).for_each(|node| network.make_tenant(node));
    network
}

#[test]
fn nodes_join_from_several_hops_away_route_with_every_defense_on_and_keep_their_addresses() {
    let mut network = leasing_line(6, &keyed(Settings::default()));
    until(&mut network, secs(30), "every lease", all_have_addresses);
    let leased = addresses(&network);
    assert!(leased[1..].iter().all(|address| address.octets()[3] >= 128), "{leased:?}");
    network.run(secs(2));
    let flow = network.flow(5, 0, 10, 20);
    network.run(secs(5));
    assert_eq!(network.result(flow).lost(), 0);

    // The seed is not needed again, nor is a state directory while the mesh remembers.
    network.stop(0);
    (1..6).for_each(|node| network.stop(node));
    (1..6).for_each(|node| network.start(node));
    network.run(secs(10));
    network.restart_with(3, |saved| *saved = None);
    network.run(secs(10));
    assert_eq!(addresses(&network), leased);
    let flow = network.flow(5, 1, 10, 20);
    network.run(secs(5));
    assert_eq!((network.result(flow).lost(), network.suspected()), (0, vec![]));
}

#[test]
fn head_and_then_its_vice_lease_from_their_own_blocks_while_the_seed_is_away() {
    let mut network = leasing_line(7, &backbone_only(""));
    [5, 6].into_iter().for_each(|node| network.crash(node));
    network.run(secs(20));
    network.flow(0, 4, 10, 100);
    until(&mut network, secs(15), "a vice", |network| holders(network, Role::Vice) == [2]);
    network.run(secs(2));
    network.crash(0);
    network.start(5);
    until(&mut network, secs(15), "a lease from the head", |network| {
        !network.address_of(5).is_unspecified()
    });
    network.crash(1);
    network.run(secs(5));
    network.start(6);
    until(&mut network, secs(15), "a lease from the vice", all_have_addresses);
    assert_distinct(&network, &mut BTreeMap::new(), 0);
}

#[test]
fn static_address_in_the_pool_is_spared_and_a_full_pool_says_so_until_a_key_is_revoked() {
    // The pool is 10.77.0.4 to 10.77.0.7, and node 3 has the first of them.
    let mut network = Network::with_paths(
        &[&[0, 1, 2], &[0, 3], &[0, 4], &[0, 5]],
        &backbone_only("backbone.pool_size = 4"),
        1,
    );
    network.make_seed(0);
    [1, 2, 4, 5].into_iter().for_each(|node| network.make_tenant(node));
    network.run(secs(40));
    let mut hosts: Vec<u8> =
        addresses(&network).iter().map(|address| address.octets()[3]).collect();
    let waiting = hosts.iter().position(|host| *host == 0).unwrap();
    hosts.sort_unstable();
    assert_eq!(hosts, [0, 1, 4, 5, 6, 7]);
    assert!(network.backbone(waiting).waiting_for.unwrap().contains("every pool is full"));

    let retired = if waiting == 5 { 4 } else { 5 };
    let freed = network.address_of(retired);
    network.crash(retired);
    let revocation = authority().revoke(&network.certificate(retired).body);
    network.input(0, Input::Revoke(revocation));
    until(&mut network, secs(30), "the freed address", |network| {
        network.address_of(waiting) == freed
    });
}

#[test]
fn static_node_that_arrives_later_gets_its_address_back() {
    let mut network = Network::with_paths(
        &[&[0, 1], &[0, 2], &[0, 3]],
        &backbone_only("backbone.pool_size = 2"),
        1,
    );
    network.make_seed(0);
    [1, 2].into_iter().for_each(|node| network.crash(node));
    network.make_tenant(3);
    until(&mut network, secs(15), "a lease", all_have_addresses);
    let owner = node_at(network.address_of(3));
    network.start(owner);
    until(&mut network, secs(40), "another lease", |network| {
        network.address_of(3) == address(3 - owner)
    });
}

#[test]
fn static_node_does_not_inherit_the_sentence_of_the_tenant_that_had_its_address() {
    let (tenant, distant) = (3, 5);
    let paths: &[&[usize]] = &[&[0, 1], &[0, 2], &[0, tenant], &[0, 4, distant]];
    let mut network = Network::with_paths(paths, &keyed(defenses("backbone.pool_size = 2")), 1);
    network.make_seed(0);
    [1, 2].into_iter().for_each(|node| network.crash(node));
    network.make_tenant(tenant);
    until(&mut network, secs(15), "a lease", all_have_addresses);
    let owner = node_at(network.address_of(tenant));
    network.subvert(tenant, Attack::black_hole(30));
    network.flow(0, distant, 1, 10);
    let is_clear = |network: &mut Network| network.describe(distant).blacklist.is_empty();
    until(&mut network, secs(65), "a conviction", |network| !is_clear(network));
    network.crash(tenant);
    network.start(owner);
    until(&mut network, secs(40), "a pardon", is_clear);
}

#[test]
fn seeds_with_the_same_pool_notice_and_one_stands_back() {
    let mut network = Network::line(2, &backbone_only("backbone.pool = 1"));
    (0..2).for_each(|node| network.make_seed(node));
    network.run(secs(10));
    assert_eq!(network.backbone(0).pools.len(), 1);
    assert!(
        network.backbone(1).waiting_for.unwrap().contains("overlaps that of the seed 10.77.0.1")
    );
}

/// No address is ever seen on a second node, not even later.
fn assert_distinct(network: &Network, owners: &mut BTreeMap<Ipv4Addr, usize>, seed: u64) {
    for (node, address) in
        addresses(network).into_iter().enumerate().filter(|(_, address)| !address.is_unspecified())
    {
        assert_eq!(*owners.entry(address).or_insert(node), node, "seed {seed}: {address} twice");
    }
}

#[test]
fn no_address_is_given_twice_through_partitions_takeovers_and_restarts() {
    const SIZE: usize = 14;
    for_seeds(2, |seed| {
        // A small pool, in which a careless choice would soon collide.
        let mut network = Network::new(SIZE, &backbone_only("backbone.pool_size = 32"), seed);
        let ladder: Vec<_> = (0..SIZE)
            .flat_map(|node| [(node, node + 1), (node, node + 2)])
            .filter(|(_, next)| *next < SIZE)
            .collect();
        network.make_seed(0);
        (1..SIZE).for_each(|node| network.make_tenant(node));
        (6..SIZE).for_each(|node| network.crash(node));
        ladder.iter().for_each(|&(one, other)| network.link(one, other, Link::default()));
        network.run(secs(12));
        network.flow(0, 5, 5, 500);
        network.run(secs(10));

        let mut owners = BTreeMap::new();
        for _ in 0..60 {
            let node = network.random.random_range(0..SIZE);
            match network.random.random_range(0..10) {
                _ if !network.is_on(node) => network.start(node),
                0 => holders(&mut network, Role::Head)
                    .into_iter()
                    .for_each(|head| network.crash(head)),
                1 => network.crash(node),
                2 => network.restart_with(node, |_| {}),
                3 | 4 => ladder
                    .iter()
                    .filter(|(one, other)| *one < node && node <= *other)
                    .for_each(|&(one, other)| network.cut(one, other)),
                5 | 6 => ladder.iter().for_each(|&(one, other)| {
                    network.link(one, other, Link { loss: 0.1, ..Link::default() })
                }),
                _ => {}
            }
            for _ in 0..4 {
                network.run(ms(400));
                assert_distinct(&network, &mut owners, seed);
            }
        }

        ladder.iter().for_each(|&(one, other)| network.link(one, other, Link::default()));
        for node in 0..SIZE {
            if !network.is_on(node) {
                network.start(node);
            }
        }
        until(&mut network, secs(90), &format!("seed {seed}: every lease"), all_have_addresses);
        assert_distinct(&network, &mut owners, seed);
        assert_eq!(network.convicted(), [0; 0], "seed {seed}");
    });
}
