//! Route discovery: RFC 3561 sections 6.3 to 6.8.

use aodvd::node::{Input, Settings};
use aodvd::wire::codec::Field;
use aodvd::wire::{Body, Message, Reply, Request, SequenceNumber};

use crate::network::*;

const A: usize = 0;
const B: usize = 1;
const C: usize = 2;
const ABSENT: usize = 99;

/// A line A-B-C in which B has just found C.
fn b_knows_c() -> Network {
    let mut network = Network::line(3, &undefended());
    network.input(B, Input::Discover(address(C)));
    network.run(ms(100));
    network.sent.clear();
    network
}

#[test]
fn cold_flow_over_five_hops_loses_nothing_and_the_mesh_falls_silent_afterwards() {
    let mut network = Network::line(6, &Settings::default());
    network.run(secs(60));
    assert_eq!((network.sent.len(), network.probes), (0, 0));

    let flow = network.flow(0, 5, 50, 1000);
    network.run(secs(30));
    assert_eq!(network.result(flow).lost(), 0);
    let (sent, arrived) = network.result(flow).packets[0];
    assert!(arrived.unwrap() - sent < ms(130));
    assert_eq!(network.events("search_started").len(), 1, "the route lives while it is used");

    let said = (network.sent.len(), network.probes);
    network.run(secs(60));
    assert_eq!((network.sent.len(), network.probes), said);
    assert!((0..6).all(|node| network.describe(node).routes.is_empty()));
}

#[test]
fn packets_for_an_absent_host_cause_one_search_and_then_bounce() {
    let mut network = Network::line(2, &Settings::default());
    let flow = network.flow(A, ABSENT, 100, 100);
    network.run(secs(60));
    let ttls: Vec<_> = network.requests_by(A).iter().map(|(sent, _)| sent.ttl).collect();
    assert_eq!(ttls, [1, 3, 5, 7, 35, 35, 35]);
    assert_eq!(network.result(flow).bounced, 100);
}

#[test]
fn host_is_reached_once_it_appears_however_long_it_was_sought() {
    let mut network = Network::new(2, &Settings::default(), 1);
    let flow = network.flow(A, B, 2, 700);
    network.run(secs(300));
    network.link(A, B, Link::default());
    let appeared = network.now;
    network.run(secs(60));
    assert_eq!(network.result(flow).delivery_during(appeared + secs(6)..network.now), 1.0);
}

#[test]
fn packets_get_through_if_a_path_appears_during_the_last_backoff() {
    let mut network = Network::new(2, &Settings::default(), 1);
    let flow = network.flow(A, B, 2, 30);
    network.run(secs(5));
    network.link(A, B, Link::default());
    network.run(secs(15));
    assert_eq!(network.result(flow).lost(), 0);
}

#[test]
fn many_searches_at_once_keep_to_the_rate_limit_and_all_end() {
    let mut network = Network::line(2, &Settings::default());
    let flows: Vec<_> = (100..140).map(|absent| network.flow(A, absent, 1, 1)).collect();
    network.run(secs(60));
    let times: Vec<_> = network.requests_by(A).iter().map(|(sent, _)| sent.at).collect();
    assert!(times.windows(11).all(|run| run[10] - run[0] >= secs(1)));
    assert!(flows.iter().all(|flow| network.result(*flow).bounced == 1));
}

#[test]
fn same_id_from_two_originators_is_handled_twice_and_a_true_repeat_once() {
    let mut network = Network::line(3, &undefended());
    for from in [A, C, A] {
        network.broadcast(from, 2, Body::Request(request(from, ABSENT, 7)));
        network.run(ms(50));
    }
    let forwarded: Vec<_> =
        network.requests_by(B).iter().map(|(_, request)| request.originator).collect();
    assert_eq!(forwarded, [address(A), address(C)]);
}

#[test]
fn relay_with_a_fresh_route_answers_and_tells_the_destination_if_asked_to() {
    let mut network = b_knows_c();
    network.broadcast(A, 5, Body::Request(Request { gratuitous: true, ..request(A, C, 1) }));
    network.run(ms(100));
    assert!(network.requests_by(B).is_empty());
    assert_eq!((network.path(A, C), network.path(C, A)), (vec![A, B, C], vec![C, B, A]));
}

#[test]
fn only_the_destination_answers_a_request_with_the_d_flag() {
    let mut network = b_knows_c();
    network.broadcast(A, 5, Body::Request(Request { destination_only: true, ..request(A, C, 1) }));
    network.run(ms(100));
    let (answer, relayed) = (network.replies_by(C), network.replies_by(B));
    assert_eq!((answer.len(), relayed.len()), (1, 1));
    assert!(answer[0].0.at < relayed[0].0.at);
    assert_eq!(network.path(A, C), [A, B, C], "B had as good a route, and still passed it on");
}

#[test]
fn destination_answers_with_the_larger_of_its_own_and_the_requested_number() {
    let mut network = Network::line(2, &undefended());
    for (id, asked) in [(1, 500), (2, 20)] {
        let mut request = request(A, B, id);
        request.set_asked(Some(SequenceNumber(asked)));
        network.broadcast(A, 1, Body::Request(request));
        network.run(ms(50));
    }
    let numbers: Vec<_> =
        network.replies_by(B).iter().map(|(_, reply)| reply.destination_sequence.0).collect();
    assert_eq!(numbers, [500, 500]);
}

#[test]
fn multicast_flags_and_unknown_extensions_are_passed_on_without_a_route() {
    let mut network = Network::line(3, &undefended());
    let group = Request {
        join: true,
        repair: true,
        destination: [224, 0, 1, 5].into(),
        ..request(A, C, 1)
    };
    let with_extension =
        |request| [Message::new(Body::Request(request)).to_bytes(), vec![77, 1, 9]].concat();
    network.inject(A, B, 2, &Message::from_bytes(&with_extension(group)).unwrap());
    network.run(ms(50));
    let forwarded = network.requests_by(B)[0].0.message.to_bytes();
    let one_hop_of_cost = vec![110, 4, 0, 32, 1, 0];
    assert_eq!(
        forwarded,
        [with_extension(Request { hop_count: 1, ..group }), one_hop_of_cost].concat()
    );
}

#[test]
fn no_route_is_made_to_an_address_that_cannot_be_a_peer() {
    let mut network = Network::line(2, &undefended());
    let addresses = [
        "10.77.0.2",
        "10.77.0.255",
        "127.0.0.1",
        "224.0.0.1",
        "255.255.255.255",
        "0.0.0.0",
        "192.0.2.1",
    ];
    for (id, bad) in (1..).zip(addresses.map(|text| text.parse().unwrap())) {
        let request = Request { originator: bad, ..request(A, ABSENT, id) };
        network.inject(A, B, 5, &Message::new(Body::Request(request)));
        network.inject(
            A,
            B,
            5,
            &Message::new(Body::Reply(Reply { destination: bad, ..reply(B, C, 5) })),
        );
    }
    for prefix_size in [1, 24] {
        network.inject(
            A,
            B,
            5,
            &Message::new(Body::Reply(Reply { prefix_size, ..reply(B, C, 5) })),
        );
    }
    let routes: Vec<_> = network.describe(B).routes.iter().map(|route| route.destination).collect();
    assert_eq!(routes, [address(A)]);
}

#[test]
fn two_way_path_is_used_when_the_short_one_works_in_one_direction() {
    for (from, to) in [(0, 3), (3, 0), (0, 2), (3, 1)] {
        let mut network = Network::line(4, &Settings::default());
        network.link_one_way(from, to, Link::default());
        let flows = [network.flow(0, 3, 20, 600), network.flow(3, 0, 20, 600)];
        network.run(secs(5));
        let settled = network.now;
        network.run(secs(26));
        for flow in flows {
            let delivery = network.result(flow).delivery_during(settled..network.now);
            assert_eq!(delivery, 1.0, "only {to} hears {from}");
        }
    }
}

#[test]
fn reply_over_an_unproven_link_asks_for_an_acknowledgment_and_gets_one() {
    let mut network = Network::line(2, &undefended());
    network.input(A, Input::Discover(address(B)));
    network.run(ms(50));
    assert!(network.replies_by(B)[0].1.acknowledge);
    assert_eq!(network.describe(B).stats.received["rrep_ack"], 1);
}

#[test]
fn shorter_of_two_paths_is_taken_whatever_the_jitter() {
    for_seeds(30, |seed| {
        let mut network =
            Network::with_paths(&[&[0, 1, 2, 3, 4], &[0, 5, 6, 7, 8, 4]], &undefended(), seed);
        network.flow(0, 4, 10, 10);
        network.run(secs(1));
        assert_eq!(network.path(0, 4), [0, 1, 2, 3, 4], "seed {seed}");
    });
}

#[test]
fn route_that_the_kernel_refuses_is_not_tried_again_and_again() {
    let mut network = Network::line(2, &undefended());
    let flow = network.flow(A, B, 50, 250);
    network.run(ms(100));
    network.input(A, Input::RouteRefused(address(B).into()));
    network.run(secs(6));
    assert_eq!(network.describe(A).stats.events["route_up"], 1);
    assert!(network.result(flow).bounced >= network.result(flow).lost());
}

#[test]
fn steady_searches_for_absent_hosts_do_not_starve_one_for_a_real_host() {
    let mut network = Network::with_paths(&[&[A, B, 60]], &undefended(), 1);
    (2..60).for_each(|absent| _ = network.flow(A, absent, 2, 100));
    network.run(secs(10));
    let flow = network.flow(A, 60, 1, 1);
    network.run(secs(15));
    assert_eq!(network.result(flow).lost(), 0);
}

#[test]
fn copy_with_a_spent_ttl_does_not_silence_the_true_request() {
    let mut network = Network::line(3, &undefended());
    network.inject(9, B, 1, &Message::new(Body::Request(request(A, C, 1))));
    network.broadcast(A, 5, Body::Request(request(A, C, 1)));
    network.run(ms(100));
    assert_eq!(network.path(A, C), [A, B, C]);
}

#[test]
fn packet_to_each_unused_address_delays_neither_a_new_destination_nor_a_repair() {
    for settings in both_modes(Settings::default()) {
        let mut network = Network::with_paths(&[&[0, 1, 2, 3, 4], &[0, 5, 6, 2]], &settings, 1);
        let steady = network.flow(0, 2, 20, 20 * 10);
        network.run(secs(2));
        (10..250).for_each(|unused| _ = network.flow(0, unused, 1, 1));
        network.run(secs(1));
        let fresh = network.flow(0, 4, 1, 1);
        network.run(secs(2));
        assert_eq!(network.result(fresh).lost(), 0);

        network.cut(0, 1);
        network.run(secs(7));
        let packets = &network.result(steady).packets;
        assert!(packets.iter().all(|(sent, at)| at.is_some_and(|at| at - *sent < secs(1))));
    }
}

#[test]
fn rings_wait_as_long_as_the_rfc_says_for_a_neighbor_that_is_slow_or_knows_no_cost() {
    let pauses = |prepare: fn(&mut Network)| {
        let mut network = Network::line(3, &undefended());
        prepare(&mut network);
        network.input(A, Input::Discover(address(ABSENT)));
        network.run(secs(3));
        let mut firsts = network.requests_by(A);
        firsts.dedup_by_key(|(_, request)| request.id);
        firsts
            .windows(2)
            .map(|pair| (pair[1].0.at - pair[0].0.at).as_millis())
            .take(3)
            .collect::<Vec<_>>()
    };
    assert!(pauses(|_| {}).iter().all(|pause| (30..100).contains(pause)));
    let plain =
        pauses(|network| network.inject(7, A, 1, &Message::new(Body::Request(request(7, 8, 1)))));
    assert_eq!(plain, [240, 400, 560]);
    let slow = pauses(|network| network.link(A, B, Link { delay: ms(150), ..Link::default() }));
    assert_eq!(slow[1..], [400, 560]);
}
