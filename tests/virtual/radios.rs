//! What a node makes of its radio's count of unacknowledged frames.

use aodvd::node::Settings;

use crate::network::*;

/// Runs for `seconds`, while that many in ten of node 0's frames to `neighbor` fail.
fn run_with_failures(network: &mut Network, seconds: u64, neighbor: usize, in_ten: u32) {
    for _ in 0..seconds * 5 {
        if network.next_hop(0, address(2)) == Some(neighbor) {
            network.radio_report(0, neighbor, 10, in_ten);
        }
        network.run(ms(200));
    }
}

fn triangle() -> Network {
    Network::with_paths(&[&[0, 1, 2, 0]], &Settings::default(), 1)
}

#[test]
fn traffic_leaves_a_link_that_answers_probes_and_loses_data() {
    let mut network = triangle();
    network.flow(0, 2, 50, 50 * 200);
    run_with_failures(&mut network, 2, 2, 0);
    assert_eq!(network.path(0, 2), [0, 2]);

    run_with_failures(&mut network, 2, 2, 5);
    let mut seconds_on_it = 0;
    for _ in 0..180 {
        seconds_on_it += usize::from(network.path(0, 2) != [0, 1, 2]);
        run_with_failures(&mut network, 1, 2, 5);
    }

    // It is tried again after 30 s and after another 60.
    assert!(seconds_on_it <= 2, "{seconds_on_it} s");
    assert_eq!(network.suspected(), [0; 0]);
}

#[test]
fn traffic_does_not_settle_on_a_link_that_only_broadcasts_cross() {
    for settings in both_modes(Settings::default()) {
        let mut network = Network::line(3, &settings);
        network.link(0, 2, Link { broadcasts_only: true, ..Link::default() });
        let flow = network.flow(0, 2, 50, 50 * 60);
        let settled = network.now + secs(3);
        network.run(secs(61));
        assert_eq!(network.result(flow).delivery_during(settled..network.now), 1.0);
        assert_eq!(network.convicted(), [0; 0]);
    }
}

#[test]
fn a_weak_link_that_has_recovered_is_used_again() {
    let mut network = triangle();
    network.flow(0, 2, 50, 50 * 60);
    run_with_failures(&mut network, 3, 2, 5);
    assert_eq!(network.path(0, 2), [0, 1, 2]);
    run_with_failures(&mut network, 40, 2, 0);
    assert_eq!(network.path(0, 2), [0, 2]);
}

#[test]
fn a_driver_that_reports_every_frame_as_failed_costs_no_packet() {
    let mut network = Network::line(3, &Settings::default());
    let flow = network.flow(0, 2, 50, 1000);
    run_with_failures(&mut network, 21, 1, 10);
    assert_eq!(network.result(flow).lost(), 0);
    assert_eq!(network.events("link_lost"), []);
}

#[test]
fn the_radio_brings_the_loss_of_a_link_forward() {
    let noticed_after = |has_counters: bool| {
        let mut network = Network::line(3, &Settings::default());
        network.flow(0, 2, 50, 200);
        network.run(secs(1));
        network.cut(0, 1);
        let cut = network.now;
        run_with_failures(&mut network, 2, 1, if has_counters { 10 } else { 0 });
        network.events("link_lost")[0].0 - cut
    };
    assert!(noticed_after(true) < noticed_after(false));
}
