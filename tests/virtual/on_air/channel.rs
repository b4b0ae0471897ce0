//! The channel itself, mostly under static routes, against arithmetic and against ns-3.

use aodvd::node::Settings;
use aodvd::wire::Body;

use super::cases::{self, Site};
use super::figures::{Figure, median};
use super::run::{Run, Setup};
use crate::network::*;

fn static_run(layout: Layout) -> Run {
    Run::new(&Setup::static_routes(Standard::B, 1), layout)
}

#[track_caller]
fn assert_near(measured: f64, expected: f64, tolerance: f64) {
    assert!((measured / expected - 1.0).abs() <= tolerance, "{measured} for {expected}");
}

#[test]
fn static_routes_deliver_light_flows_with_and_without_fading() {
    for site in [cases::chain(), cases::grid(), cases::fading_chain(), cases::fading_grid()] {
        for standard in [Standard::B, Standard::G] {
            let figures = cases::udp(&Setup::static_routes(standard, 1), site.clone());
            assert!(figures[Figure::Delivery] >= 98.0, "{figures:?}");
            assert!(figures[Figure::Overhead] < 2.0, "{figures:?}");
        }
    }
}

/// The expected figures are of Linux's TCP over ns-3's PHY and MAC, with static routes.
#[test]
fn transfer_is_as_fast_as_over_ns3() {
    let goodput = |standard, site: Site| {
        let run = |seed| cases::tcp(&Setup::static_routes(standard, seed), site.clone());
        median((0..3).map(|seed| run(seed)[Figure::Goodput]))
    };
    assert_near(goodput(Standard::B, cases::chain()), 338.0, 0.1);
    assert_near(goodput(Standard::B, cases::grid()), 279.0, 0.1);
    // Minstrel loses time in trying other rates, which its stand-in does not.
    assert_near(goodput(Standard::G, cases::fading_chain()), 2490.0, 0.25);
    assert_near(goodput(Standard::G, cases::grid()), 1493.0, 0.25);
}

#[test]
fn flooded_link_carries_what_its_airtime_allows_and_a_light_flow_passes_the_queue() {
    let mut run = static_run(Layout::grid(3, 1, 200.0, None));
    run.send(&[(1, 0)], 400.0, 0..20);
    let light = run.network.stream((1, 2), 2.0, 100, run.at(1)..run.at(20));
    let figures = run.finish(20);
    // DIFS, the mean backoff, 576 bytes behind a preamble, SIFS and the ACK, in microseconds.
    let exchange = 50.0 + 310.0 + 2496.0 + 10.0 + 248.0;
    assert_near(run.goodput(1..20), 512.0 * 8000.0 / exchange, 0.02);
    assert!(figures[Figure::QueueDrops] > 500.0, "{figures:?}");
    for (sent, arrival) in &run.network.result(light).packets {
        assert!(arrival.is_some_and(|at| at - *sent < ms(30)), "{sent:?} {arrival:?}");
    }
}

#[test]
fn hidden_terminals_collide_and_senders_that_sense_each_other_seldom_do() {
    let retries_per_frame = |spacing_m| {
        let mut run = static_run(Layout::grid(3, 1, spacing_m, None));
        run.send(&[(0, 1), (2, 1)], 200.0, 0..5);
        let data = run.finish(5).usage.of(Kind::Data);
        data.retries as f64 / data.frames as f64
    };
    let (hidden, sensed) = (retries_per_frame(200.0), retries_per_frame(100.0));
    assert!(hidden > 0.4, "{hidden}");
    assert!((0.01..0.1).contains(&sensed), "{sensed}");
}

/// The share of one node's broadcasts that another's daemon gets.
fn share_heard(layout: Layout, from: usize, to: usize) -> f64 {
    let mut network = Network::on_channel(layout, Standard::B, &undefended(), 1);
    for _ in 0..1000 {
        network.broadcast(from, 1, Body::Acknowledgment);
        network.run(ms(10));
    }
    network.describe(to).stats.received.get("rrep_ack").map_or(0.0, |count| *count as f64 / 1000.0)
}

#[test]
fn fading_lets_the_next_node_but_one_hear_a_third() {
    let layout = cases::fading_chain().layout;
    assert_near(share_heard(layout.clone(), 0, 1), 0.99, 0.01);
    assert_near(share_heard(layout.clone(), 0, 2), 0.32, 0.12);
    assert_near(static_run(layout).network.cost(&[0, 2]), 1.0 / (0.32 * 0.32), 0.02);
    assert_eq!(share_heard(Layout::grid(3, 1, 130.0, None), 0, 2), 0.0);
}

#[test]
fn measured_link_has_a_chance_for_each_direction_and_retries_unicasts() {
    let layout = Layout::from_csv("a,b,a_to_b,b_to_a\n1,2,0.5,0.9\n");
    assert_near(share_heard(layout.clone(), 0, 1), 0.5, 0.1);
    assert_near(share_heard(layout.clone(), 1, 0), 0.9, 0.04);
    let mut run = static_run(layout);
    run.send(&[(0, 1)], 50.0, 0..30);
    run.advance_to(31);
    assert_near(run.delivery(run.at(10)..run.at(30)), 100.0 * (1.0 - 0.5_f64.powi(4)), 0.03);
}

#[test]
fn frame_over_a_cut_link_gets_seven_attempts_until_the_kernel_gives_up_on_arp() {
    let mut run = static_run(Layout::grid(2, 1, 200.0, None));
    run.send(&[(0, 1)], 10.0, 0..70);
    run.advance_to(5);
    run.network.cut(0, 1);
    let usage = run.finish(70).usage;
    let (data, arrived) = (usage.of(Kind::Data), run.packets().filter_map(|(_, at)| at).count());
    assert_eq!(data.retries, 6 * (data.frames - arrived));
    // An entry is reachable for 15 to 45 s, and is then probed for 8 s.
    assert!((220..540).contains(&data.frames), "{usage:?}");
    assert!(usage.of(Kind::Arp).frames > 15, "{usage:?}");
}

#[test]
fn only_usb_radios_overhear() {
    let setup = Setup::new(Settings::default(), &[Hardware::Usb, Hardware::Pi], Standard::B, 1);
    let mut run = Run::new(&setup, cases::chain().layout);
    run.send(&cases::chain().pairs, 10.0, 0..4);
    run.finish(4);
    let overhears = [0, 1, 2, 3].map(|node| run.network.describe(node).status.overhearing);
    assert_eq!(overhears, [true, false, true, false]);
}

#[test]
fn every_message_probe_and_packet_takes_air() {
    let mut run =
        Run::new(&Setup::new(undefended(), &[Hardware::Pi], Standard::B, 1), cases::chain().layout);
    run.send(&[(0, 1)], 10.0, 0..4);
    run.advance_to(30);
    let usage = run.network.channel().usage.clone();
    let messages = [Kind::Request, Kind::Reply, Kind::Hello, Kind::Error, Kind::ReplyAck];
    let reports = usage.of(Kind::PrivateMessage(126)).frames;
    assert_eq!(
        messages.map(|kind| usage.of(kind).frames).iter().sum::<usize>() + reports,
        run.network.sent.len()
    );
    assert_eq!(usage.of(Kind::Probe).frames, 2 * run.network.probes);
    assert_eq!(usage.of(Kind::Data).frames, run.packets().count());
}

#[test]
fn static_routes_follow_moving_nodes_and_a_cut() {
    let setup = Setup::static_routes(Standard::B, 1);
    let (moving, cut) = (cases::moving(&setup, 30), cases::silent_cut(&setup));
    assert!(moving[Figure::Delivery] > 85.0, "{moving:?}");
    assert!(cut[Figure::Outage] < 0.2 && cut[Figure::Delivery] > 99.0, "{cut:?}");
}

#[test]
fn seed_decides_the_whole_run() {
    let run = |seed| {
        let setup = Setup::new(Settings::default(), &[Hardware::Usb], Standard::G, seed);
        cases::udp(&setup, cases::fading_chain())
    };
    assert_eq!(run(1), run(1));
    assert_ne!(run(1), run(2));
}
