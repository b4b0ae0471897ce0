//! Honest nodes that look guilty.

use aodvd::node::{Input, Settings};
use aodvd::wire::private::Alert;
use aodvd::wire::{Body, Message, Request};

use crate::network::*;

const TESTER: usize = 0;
const HONEST: usize = 1;
const FRAMER: usize = 3;

#[test]
fn old_node_with_a_large_number_is_reached_and_nobody_is_suspected() {
    for sequence in [500, 70_000, 1 << 30, 3_000_000_000, u32::MAX - 2] {
        for size in [2, 3, 6] {
            let mut network = Network::line(size, &Settings::default());
            network.restart_with(size - 1, |saved| {
                saved.as_mut().unwrap().routing.sequence.0 = sequence
            });
            let flow = network.flow(0, size - 1, 50, 100);
            network.run(secs(3));
            assert_eq!(network.result(flow).lost(), 0, "number {sequence}, {size} nodes");
            assert_eq!(network.suspected(), [0; 0], "number {sequence}, {size} nodes");
        }
    }
}

/// TESTER finds node 2 through HONEST again and again, and so keeps testing HONEST. Before every
/// step of time, `frame` may act on the tester's latest request.
fn test_honest_node(link: Link, frame: impl Fn(&mut Network, u32, Request)) -> Network {
    let mut network = Network::line(3, &Settings::default());
    network.link(TESTER, HONEST, link);
    for step in 1..30_000 {
        if step % 4000 == 1 {
            network.input(TESTER, Input::Discover(address(2)));
        }
        if let Some(&Sent { message: Message { body: Body::Request(bait), .. }, .. }) =
            network.sent.last()
            && bait.originator == address(TESTER)
        {
            frame(&mut network, step, bait);
        }
        network.run(ms(2));
    }
    network
}

#[test]
fn relay_whose_table_an_attacker_fills_with_ever_newer_routes_is_not_blamed() {
    let mut network = test_honest_node(
        Link { delay: ms(5), duplication: 0.3, ..Link::default() },
        |network, step, bait| {
            let planted = Request {
                originator: bait.destination,
                hop_count: 1,
                ..request(9, 99, 100 * step)
            };
            if bait.destination != address(2) {
                network.inject(FRAMER, HONEST, 1, &Message::new(Body::Request(planted)));
            }
        },
    );
    assert!(network.dropped(TESTER, "bait_answer") >= 5, "the trick must have had its chance");
    assert_eq!(network.suspected(), [0; 0]);
}

#[test]
fn relay_that_is_fed_answers_to_bait_is_not_blamed_even_for_bait_that_it_missed() {
    let link = Link { broadcast_delay: ms(30), delay: ms(5), ..Link::default() };
    let mut network = test_honest_node(link, |network, step, bait| {
        if bait.destination != address(2) {
            let answer = reply(TESTER, node_at(bait.destination), 100 * step);
            network.inject(FRAMER, HONEST, 9, &Message::new(Body::Reply(answer)));
        }
    });
    assert!(network.describe(HONEST).stats.received["rrep"] > 20);
    assert!(!network.convicted().contains(&HONEST));
}

#[test]
fn falsely_accused_relay_is_avoided_only_while_there_is_another_path() {
    let mut network = Network::with_paths(&[&[0, 1, 2], &[0, 3, 4, 2]], &Settings::default(), 1);
    let flow = network.flow(0, 2, 50, 500);
    network.run(secs(1));
    for accuser in 50..60 {
        network.inject(
            3,
            0,
            1,
            &Message::private(&Alert { accuser: address(accuser), accused: address(1) }),
        );
    }
    network.run(secs(2));
    assert_eq!(network.path(0, 2), [0, 3, 4, 2]);
    assert_eq!(network.result(flow).lost(), 1, "only the packet just sent is not there");
    network.cut(3, 4);
    network.run(secs(3));
    assert_eq!(network.path(0, 2), [0, 1, 2]);
    assert_eq!(network.convicted(), [0; 0]);
}

#[test]
fn tests_in_a_dense_mesh_do_not_set_each_other_off() {
    let mut network = Network::new(24, &Settings::default(), 1);
    for (one, other) in (0..24).flat_map(|one| (one + 1..24).map(move |other| (one, other))) {
        if other - one <= 6 {
            network.link(one, other, Link::default());
        }
    }
    for source in 0..6 {
        network.flow(source, 23 - source, 5, 150);
        network.run(ms(300));
    }
    network.run(secs(5));
    network.sent.clear();
    network.run(secs(20));
    assert_eq!((0..24).map(|node| network.requests_by(node).len()).sum::<usize>(), 0);
}

#[test]
fn request_forged_ahead_of_a_bait_does_not_make_the_relay_pass_on_an_answer() {
    let mut network = Network::line(2, &undefended());
    let bait = request(TESTER, 77, 5);
    network.inject(
        FRAMER,
        HONEST,
        9,
        &Message::new(Body::Request(Request { hop_count: 5, ..bait })),
    );
    network.inject(TESTER, HONEST, 1, &Message::new(Body::Request(bait)));
    network.inject(8, HONEST, 9, &Message::new(Body::Reply(reply(TESTER, 77, 900))));
    let recipients: Vec<_> = network.replies_by(HONEST).iter().map(|(sent, _)| sent.to).collect();
    assert_eq!(recipients, [Some(FRAMER)]);
}

#[test]
fn relay_that_is_first_heard_with_several_replies_has_a_sound_mtv() {
    let settings = keyed(defenses("enabled = ['backbone']"));
    let mut network = Network::with_paths(&[&[0, 1, 2, 3], &[1, 4, 3]], &settings, 1);
    network.run(secs(5));
    network.flow(0, 3, 10, 30);
    network.flow(0, 2, 10, 30);
    network.flow(0, 4, 10, 30);
    network.run(secs(3));
    let mtv = network.describe(0).neighbors[0].mtv;
    assert!(mtv > Some(0.9), "{mtv:?}");
}
