//! `reverse`: the flooded reply, and the reply that is passed over.

use aodvd::node::{Input, Settings};
use aodvd::wire::extension::Unrequested;
use aodvd::wire::reverse::Reverse;
use aodvd::wire::{Body, Message};
use netns_lab::attack::Attack;

use crate::network::*;

fn always() -> Settings {
    defenses("enabled = ['reverse']\nreverse.always = true")
}

/// The nodes that sent a flooded reply, in order.
fn flooders(network: &Network) -> Vec<usize> {
    let floods = network.sent.iter().filter(|sent| {
        matches!(sent.message.body, Body::Reply(_)) && sent.message.extensions.has::<Reverse>()
    });
    floods.map(|sent| sent.from).collect()
}

#[test]
fn reply_is_flooded_only_after_a_search_has_failed() {
    let mut network = Network::line(4, &Settings::default());
    network.flow(0, 3, 1, 1);
    network.run(secs(30));
    network.cut(2, 3);
    network.flow(0, 3, 1, 1);
    network.run(secs(15));
    assert_eq!(flooders(&network), [0; 0]);

    network.link(2, 3, Link::default());
    let flow = network.flow(0, 3, 1, 1);
    network.run(secs(2));
    assert_eq!((flooders(&network), network.result(flow).lost()), (vec![3, 2, 1], 0));
}

#[test]
fn flooded_reply_arrives_although_the_path_of_the_request_leads_only_one_way() {
    let mut network = Network::with_paths(&[&[0, 1], &[0, 2, 3]], &always(), 1);
    network.link_one_way(1, 3, Link::default());
    network.link_one_way(2, 3, Link { delay: ms(20), ..Link::default() });
    network.input(0, Input::Discover(address(3)));
    network.run(ms(600));
    assert_eq!(network.path(0, 3), [0, 2, 3]);
}

#[test]
fn forged_replies_are_passed_over_at_the_source_and_at_relays() {
    for_seeds(3, |seed| {
        let paths: &[&[usize]] = &[&[0, 1, 2, 3, 4], &[0, 5], &[0, 6, 1], &[2, 7]];
        let mut network = Network::with_paths(paths, &always(), seed);
        for hole in 5..8 {
            // The first ring, with TTL 1, is left to `bait`.
            let mut attack = Attack { members: vec![address(4)], ..Attack::black_hole(30) };
            attack.forgery.as_mut().unwrap().wary = true;
            network.corrupt(hole, attack);
        }
        network.configure(0, |settings| settings.aodv.ttl_start = 5);
        let flow = network.flow(0, 4, 50, 100);
        network.run(secs(3));
        assert_eq!(network.result(flow).lost(), 0, "seed {seed}");
        assert!(network.dropped(0, "passed_over") >= 2 && network.dropped(2, "passed_over") >= 1);
    });
}

#[test]
fn plain_reply_serves_after_one_wait_if_the_destination_floods_none() {
    let mut network = Network::line(6, &always());
    network.configure(5, |settings| *settings = undefended());
    network.configure(0, |settings| settings.aodv.ttl_start = 5);
    network.input(0, Input::Discover(address(5)));
    network.run(ms(320));
    assert_eq!((flooders(&network), network.path(0, 5).len()), (vec![], 6));
}

#[test]
fn without_a_flood_the_first_of_two_replies_is_passed_over() {
    let mut network = Network::with_paths(&[&[0, 1, 2], &[0, 3]], &always(), 1);
    network.configure(2, |settings| *settings = undefended());
    network.configure(1, |settings| *settings = undefended());
    network.configure(0, |settings| settings.aodv.ttl_start = 3);
    network.corrupt(3, Attack::black_hole(30));
    network.input(0, Input::Discover(address(2)));
    network.run(ms(300));
    assert_eq!(network.path(0, 2), [0, 1, 2]);
}

#[test]
fn flood_that_nobody_asked_for_makes_no_route_and_goes_no_further() {
    let mut network = Network::line(3, &Settings::default());
    let flood = Message::new(Body::Reply(reply(0, 50, 9))).with(&Reverse { reserved: 0 });
    network.inject(2, 1, 9, &flood);
    network.inject(2, 1, 9, &flood.with(&Unrequested { reserved: 0 }));
    network.run(secs(1));
    assert_eq!((network.dropped(1, "unrequested"), flooders(&network)), (2, vec![]));
    assert_eq!(network.path(1, 50), [1]);
}
