//! Stopping, crashing and starting: RFC 3561 section 6.13.

use aodvd::node::{Input, Settings};
use aodvd::routing::RebootWait;

use crate::network::*;

#[test]
fn node_that_stopped_cleanly_routes_at_once() {
    let mut network = Network::line(3, &Settings::default());
    let flow = network.flow(0, 2, 50, 250);
    network.run(secs(2));
    network.restart_with(1, |_| {});
    network.run(secs(4));
    assert!(network.result(flow).lost() <= 2);
}

#[test]
fn crashed_relay_reports_errors_and_passes_nothing_on_until_its_wait_is_over() {
    let mut network = Network::line(3, &Settings::default());
    let flow = network.flow(0, 2, 10, 400);
    network.run(secs(2));
    network.crash(1);
    network.start(1);
    network.sent.clear();
    network.run(secs(15));
    assert!(network.requests_by(1).is_empty() && network.replies_by(1).is_empty());
    assert_eq!(network.errors_by(1)[0].to, None);
    network.run(secs(10));
    let over = network.now;
    network.run(secs(14));
    assert_eq!(network.result(flow).delivery_during(over..network.now), 1.0);
}

#[test]
fn numbers_never_repeat_after_a_crash_although_few_are_written() {
    let mut settings = undefended();
    settings.aodv.airtime_share = 1.0;
    let mut network = Network::line(2, &settings);
    for _ in 0..3 {
        for absent in 100..200 {
            network.input(0, Input::Discover(address(absent)));
            network.run(ms(1200));
        }
        network.crash(0);
        network.start(0);
    }
    let requests = network.requests_by(0);
    assert!(requests.len() > 1500 && network.saves(0) == 4);
    for pair in requests.windows(2) {
        let (earlier, later) = (pair[0].1, pair[1].1);
        assert!(later.originator_sequence.is_newer_than(earlier.originator_sequence));
        assert!((1..=1025).contains(&later.id.wrapping_sub(earlier.id)));
    }
}

#[test]
fn always_waits_even_at_a_first_start_and_a_stop_during_the_wait_does_not_end_it() {
    let mut network = Network::line(2, &Settings::default());
    network.configure(0, |settings| settings.aodv.reboot_wait = RebootWait::Always);
    network.restart_with(0, |saved| *saved = None);
    assert_eq!(network.describe(0).status.reboot_wait_s, 15.0);

    network.crash(1);
    network.start(1);
    network.restart_with(1, |_| {});
    assert_eq!(network.describe(1).status.reboot_wait_s, 15.0);
}

#[test]
fn node_that_lost_its_state_overtakes_the_number_that_others_remember() {
    let mut network = Network::line(4, &Settings::default());
    network.restart_with(0, |saved| saved.as_mut().unwrap().routing.sequence.0 = 50_000);
    network.flow(0, 3, 10, 10);
    network.run(secs(8));
    network.restart_with(0, |saved| *saved = None);
    let flow = network.flow(0, 3, 10, 30);
    network.run(secs(4));
    assert_eq!(network.result(flow).lost(), 0);
}

#[test]
fn blacklist_survives_a_crash() {
    let mut network = Network::line(2, &Settings::default());
    network
        .input(0, Input::Blacklist { node: address(1), duration: Some(secs(100)), reason: None });
    network.crash(0);
    network.start(0);
    assert_eq!(network.describe(0).blacklist[0].address, address(1));
    network.run(secs(100));
    let flow = network.flow(0, 1, 10, 5);
    network.run(secs(1));
    assert_eq!(network.result(flow).lost(), 0);
}
