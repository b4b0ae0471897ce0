//! An honest mesh on a slow, shared and lossy channel delivers what static routes do.

use aodvd::node::Settings;

use super::cases::{self, Site};
use super::figures::{Figure, Figures, median};
use super::run::{Run, Setup};
use crate::network::*;

/// The case on both kinds of radio and in both modes, with the figures of each seed.
fn everywhere(seed_count: u64, case: impl Fn(&Setup) -> Figures, check: impl Fn(&Runs)) {
    for hardware in [&[Hardware::Pi], &[Hardware::Usb]] {
        for (settings, mode) in both_modes(Settings::default()).into_iter().zip(["open", "keyed"]) {
            let run = |seed| case(&Setup::new(settings.clone(), hardware, Standard::B, seed));
            let runs = Runs {
                name: format!("{hardware:?}, {mode}"),
                hardware: hardware[0],
                figures: seeds(seed_count).map(run).collect(),
            };
            assert!(
                runs.figures.iter().all(|run| run[Figure::Blacklisted] == 0.0),
                "{}",
                runs.name
            );
            check(&runs);
        }
    }
}

struct Runs {
    name: String,
    hardware: Hardware,
    figures: Vec<Figures>,
}

impl Runs {
    #[track_caller]
    fn assert_median(&self, figure: Figure, holds: impl Fn(f64) -> bool) {
        let values: Vec<f64> = self.figures.iter().map(|run| run[figure]).collect();
        assert!(holds(median(values.clone())), "{}: {figure:?} {values:?}", self.name);
    }
}

#[test]
fn links_that_only_sometimes_work_do_not_capture_the_routes_of_a_fading_chain() {
    everywhere(
        3,
        |setup| cases::udp(setup, cases::fading_chain()),
        |runs| {
            runs.assert_median(Figure::Delivery, |percent| percent >= 99.0);
            runs.assert_median(Figure::Stretch, |stretch| stretch <= 1.05);
            runs.assert_median(Figure::Suspected, |count| count == 0.0);
        },
    );
}

#[test]
fn grid_with_hidden_terminals_does_not_jam_itself() {
    everywhere(
        1,
        |setup| cases::udp(setup, cases::grid()),
        |runs| {
            runs.assert_median(Figure::Delivery, |percent| percent >= 99.0);
            runs.assert_median(Figure::Overhead, |percent| percent <= 20.0);
            runs.assert_median(Figure::Suspected, |count| count == 0.0);
        },
    );
}

#[test]
fn chain_spends_under_a_tenth_of_its_airtime_on_routing() {
    everywhere(
        3,
        |setup| cases::udp(setup, cases::chain()),
        |runs| runs.assert_median(Figure::Overhead, |percent| percent <= 10.0),
    );
}

#[test]
fn transfer_gets_nine_tenths_of_what_static_routes_give_it_and_its_queues_raise_no_suspicion() {
    let transfer = |setup: &Setup| cases::tcp(setup, cases::grid());
    let reference = transfer(&Setup::static_routes(Standard::B, 0))[Figure::Goodput];
    everywhere(3, transfer, |runs| {
        runs.assert_median(Figure::Goodput, |goodput| goodput >= 0.9 * reference);
        runs.assert_median(Figure::Suspected, |count| count == 0.0);
    });
}

#[test]
fn overload_raises_no_suspicion_and_is_over_within_three_seconds() {
    everywhere(
        1,
        |setup| cases::overload(setup, cases::chain()),
        |runs| {
            runs.assert_median(Figure::Recovery, |seconds| seconds <= 3.0);
            runs.assert_median(Figure::Suspected, |count| count == 0.0);
        },
    );
}

#[test]
fn silent_cut_is_mended_within_a_second_and_sooner_with_transmit_status() {
    everywhere(3, cases::silent_cut, |runs| {
        let (seconds, packets) =
            if runs.hardware == Hardware::Usb { (0.35, 3.0) } else { (1.0, 15.0) };
        runs.assert_median(Figure::Outage, |outage| outage <= seconds);
        runs.assert_median(Figure::Lost, |lost| lost <= packets);
    });
}

#[test]
fn black_hole_is_blacklisted_within_two_seconds_and_a_lying_dropper_is_left_within_ten() {
    everywhere(1, cases::black_hole, |runs| {
        runs.assert_median(Figure::Caught, |seconds| seconds <= 2.0);
        runs.assert_median(Figure::Restored, |percent| percent >= 98.0);
    });
    everywhere(1, cases::dropper, |runs| {
        runs.assert_median(Figure::Harmed, |packets| packets > 0.0);
        runs.assert_median(Figure::Lost, |packets| packets <= 10.0);
        runs.assert_median(Figure::Restored, |percent| percent >= 98.0);
    });
}

#[test]
fn moving_nodes_do_not_tip_into_a_storm_of_checks_and_searches() {
    for hardware in [&[Hardware::Pi], &[Hardware::Usb]] {
        let figures = cases::moving(&Setup::new(Settings::default(), hardware, Standard::B, 1), 30);
        assert!(figures[Figure::Delivery] >= 85.0, "{hardware:?}: {:?}", figures.values);
        assert_eq!(figures[Figure::Blacklisted], 0.0);
    }
}

#[test]
fn open_mesh_is_silent_before_its_traffic_and_after() {
    let Site { layout, pairs } = cases::fading_grid();
    let mut run =
        Run::new(&Setup::new(Settings::default(), &[Hardware::Usb], Standard::B, 1), layout);
    run.send(&pairs, 10.0, 10..20);
    run.advance_to(10);
    assert_eq!(run.network.channel().usage.0.len(), 0);
    run.advance_to(50);
    assert!(run.delivery(run.at(15)..run.at(20)) > 95.0);
    run.network.forget_usage();
    run.advance_to(110);
    assert_eq!(run.network.channel().usage.0.len(), 0);
}

#[test]
fn frames_that_a_full_fast_channel_loses_break_no_link() {
    let mut run = Run::new(
        &Setup::new(Settings::default(), &[Hardware::Usb], Standard::G, 1),
        cases::chain().layout,
    );
    run.advance_to(0);
    let transfer = run.network.transfer(0, 4, secs(15));
    run.advance_to(15);
    assert!(run.network.transferred(transfer) > 2_000_000);
    assert_eq!(run.network.events("link_lost"), []);
}
