//! Keeping routes and losing them: RFC 3561 sections 6.9 to 6.12.

use aodvd::node::{Input, Settings};
use aodvd::wire::{Body, Message, Reply, RouteError, SequenceNumber, Unreachable};

use crate::network::*;

fn stored_number(network: &Network, node: usize, destination: usize) -> Option<u32> {
    network.inspect(node, |router| Some(router.entry(address(destination).into())?.sequence?.0))
}

fn route_error(destination: usize, sequence: u32) -> Message {
    let unreachable =
        vec![Unreachable { destination: address(destination), sequence: SequenceNumber(sequence) }];
    Message::new(Body::Error(RouteError { no_delete: false, unreachable }))
}

fn hellos_by(network: &Network, node: usize) -> Vec<&Sent> {
    let is_hello = |sent: &&Sent| sent.to.is_none() && matches!(sent.message.body, Body::Reply(_));
    network.sent.iter().filter(|sent| sent.from == node).filter(is_hello).collect()
}

#[test]
fn silent_cut_is_repaired_locally_within_300_ms_and_what_the_link_swallowed_is_sent_again() {
    let mut network = Network::with_paths(&[&[0, 1, 2, 3], &[1, 4, 5, 3]], &Settings::default(), 1);
    let flow = network.flow(0, 3, 50, 1500);
    network.run(secs(20));
    network.cut(1, 2);
    network.run(secs(11));
    assert_eq!(network.result(flow).lost(), 0);
    let delays =
        network.result(flow).packets.iter().map(|(sent, arrived)| arrived.unwrap() - *sent);
    assert!(delays.max() < Some(ms(300)));
    assert_eq!(network.path(0, 3), [0, 1, 4, 5, 3]);

    let searchers: Vec<_> =
        network.events("search_started").iter().map(|(_, node, _)| *node).collect();
    assert_eq!(searchers[..2], [0, 1]);
    assert!(!searchers[2..].contains(&0), "the source need not search again");
    let says_longer =
        |sent: &&Sent| matches!(&sent.message.body, Body::Error(error) if error.no_delete);
    assert!(network.errors_by(1).iter().any(says_longer));
}

#[test]
fn without_local_repair_the_error_reaches_the_source_which_searches_again() {
    let mut settings = undefended();
    settings.aodv.local_repair = false;
    let mut network = Network::with_paths(&[&[0, 1, 2, 3], &[0, 4, 5, 6, 3]], &settings, 1);
    let flow = network.flow(0, 3, 50, 500);
    network.run(secs(5));
    network.cut(2, 3);
    network.run(secs(6));
    assert_eq!(network.errors_by(2)[0].to, Some(1), "a sole precursor gets a unicast");
    assert_eq!(
        network.events("search_started").iter().filter(|(_, node, _)| *node != 0).count(),
        0
    );
    assert!(network.result(flow).lost() <= 25);
}

#[test]
fn lossy_or_slow_link_does_not_flap() {
    let links = [
        Link { loss: 0.3, ..Link::default() },
        Link { delay: ms(300), ..Link::default() },
        Link { jitter: ms(500), ..Link::default() },
    ];
    for link in links {
        for_seeds(3, |seed| {
            let mut network = Network::with_paths(&[&[0, 1, 2]], &Settings::default(), seed);
            network.link(1, 2, link);
            network.flow(0, 2, 25, 3000);
            network.run(secs(120));
            assert_eq!(network.path(0, 2), [0, 1, 2]);
            assert_eq!(network.events("link_lost"), [], "seed {seed}, {link:?}");
            assert_eq!(network.suspected(), [0; 0], "seed {seed}, {link:?}");
        });
    }
}

#[test]
fn thousand_packets_a_second_on_a_broken_route_cause_ten_errors_a_second_and_do_not_revive_it() {
    let mut network = Network::line(3, &undefended());
    network.flow(0, 2, 10, 10);
    network.run(secs(1));
    network.cut(1, 2);
    let packet = [
        &[0x45, 0, 0, 20, 0, 0, 0, 0, 9, 253, 0, 0][..],
        &address(0).octets(),
        &address(2).octets(),
    ]
    .concat();
    network.run(secs(3));
    let number = stored_number(&network, 1, 2);
    for _ in 0..20_000 {
        network.input(1, Input::NoRoute(packet.clone()));
        network.run(ms(1));
    }
    let times: Vec<_> = network.errors_by(1).iter().map(|sent| sent.at).collect();
    assert!(times.len() > 100 && times.windows(11).all(|run| run[10] - run[0] >= secs(1)));
    assert_eq!(network.next_hop(1, address(2)), None);
    assert!(
        number.is_some() && stored_number(&network, 1, 2) == number,
        "kept, and raised only once"
    );
}

#[test]
fn destination_that_moves_next_door_gets_a_direct_route_without_a_gap() {
    let mut network = Network::line(3, &Settings::default());
    let flow = network.flow(0, 2, 50, 300);
    network.run(secs(2));
    network.link(0, 2, Link::default());
    network.run(secs(3));
    assert_eq!(network.path(0, 2), [0, 2]);
    network.run(secs(2));
    assert_eq!(network.result(flow).lost(), 0);
}

#[test]
fn stored_number_falls_neither_for_an_error_nor_for_a_hello() {
    let mut network = Network::line(2, &undefended());
    network.inject(1, 0, 1, &Message::new(Body::Reply(reply(0, 2, 50))));
    network.inject(1, 0, 1, &route_error(2, 7));
    assert_eq!(stored_number(&network, 0, 2), Some(51));
    network.inject(2, 0, 1, &Message::new(Body::Reply(Reply { hop_count: 0, ..reply(2, 2, 9) })));
    assert_eq!((stored_number(&network, 0, 2), network.path(0, 2)), (Some(51), vec![0, 2]));
    network.run(secs(5));
    assert_eq!(stored_number(&network, 0, 2), Some(51), "nor does it creep up at each expiry");
}

#[test]
fn error_from_a_node_that_is_not_the_next_hop_changes_nothing() {
    let mut network = Network::line(2, &undefended());
    network.inject(1, 0, 1, &Message::new(Body::Reply(reply(0, 2, 50))));
    network.inject(7, 0, 1, &route_error(2, 90));
    assert_eq!(
        (stored_number(&network, 0, 2), network.next_hop(0, address(2))),
        (Some(50), Some(1))
    );
}

#[test]
fn neighbor_with_a_slower_hello_interval_says_so_and_is_not_missed() {
    let mut network = Network::line(3, &undefended());
    network.configure(1, |settings| {
        settings.aodv.hello_interval = secs(4);
        settings.aodv.active_route_timeout = secs(9);
    });
    network.flow(0, 2, 10, 300);
    for _ in 0..30 {
        // Another implementation is within earshot, and needs HELLOs.
        network.inject(
            7,
            1,
            1,
            &Message::new(Body::Reply(Reply { hop_count: 0, ..reply(7, 7, 9) })),
        );
        network.run(secs(1));
    }
    let hello = hellos_by(&network, 1).pop().unwrap();
    assert_eq!(hello.message.extensions.hello_interval(), Some(secs(4)));
    assert!(network.replies_by(0).is_empty(), "nobody had to ask whether it is alive");
    assert!(hellos_by(&network, 0).is_empty(), "its own neighbor takes link reports instead");
}

#[test]
fn sparse_flow_loses_nothing_to_a_cut_anywhere_on_its_path() {
    for cut in 0..4 {
        let mut network =
            Network::with_paths(&[&[0, 1, 2, 3, 4], &[0, 5, 6, 7, 8, 4]], &Settings::default(), 1);
        let flow = network.flow(0, 4, 1, 12);
        network.run(ms(5500));
        network.cut(cut, cut + 1);
        network.run(secs(8));
        assert_eq!(network.result(flow).lost(), 0, "cut after node {cut}");
    }
}
