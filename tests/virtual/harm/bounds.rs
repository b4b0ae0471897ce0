//! What an attacker may cost a mesh of blind radios, on both media and in both modes.

use aodvd::node::Settings;

use super::cases::{self, FAST};
use super::run::{Case, Medium, Outcome, Setup};
use crate::network::*;

const BOTH_MEDIA: &[Medium] = &[Medium::Ideal, Medium::Channel(Standard::B)];
/// A first route can pass the attacker by. Then the next of so many seeds is tried.
const TRIES: u64 = 4;

/// Runs the same case without its attack. That doubles the cost, so it is asked last.
type Calm<'a> = &'a dyn Fn() -> Outcome;

/// Runs the cases that the patterns name, and fails unless `holds` for each, given its outcome and
/// that without an attack.
fn check(patterns: &[&str], media: &[Medium], holds: impl Fn(&Outcome, Calm) -> bool) {
    check_with(&Settings::default(), patterns, media, holds);
}

fn check_with(
    settings: &Settings,
    patterns: &[&str],
    media: &[Medium],
    holds: impl Fn(&Outcome, Calm) -> bool,
) {
    let mut failures = Vec::new();
    for seed in seeds(1) {
        let all = cases::all(seed);
        for pattern in patterns {
            let named: Vec<_> =
                all.iter().filter(|(name, _)| cases::matches(name, pattern)).collect();
            assert!(!named.is_empty(), "no case is called {pattern}");
            for (name, case) in named {
                for (&medium, settings) in media
                    .iter()
                    .flat_map(|medium| both_modes(settings.clone()).map(|mode| (medium, mode)))
                {
                    let title = format!("{name}, {medium:?}, keyed {}", settings.keys.is_some());
                    let setup = |seed| Setup {
                        medium,
                        settings: settings.clone(),
                        hardware: &[Hardware::Pi],
                        seed,
                    };
                    let mut runs = (seed..seed + TRIES).map(|seed| (seed, case.run(&setup(seed))));
                    let Some((seed, run)) = runs.find(|(_, run)| run.harmed > 0) else {
                        panic!("{title}: the attacker did no harm");
                    };
                    let calm = || case.without_attack().run(&setup(seed));
                    if run.blacklisted > 0 || !holds(&run, &calm) {
                        failures.push(format!(
                            "{title}, seed {seed}: {run:?}\n  without: {:?}",
                            calm()
                        ));
                    }
                }
            }
        }
    }
    assert!(failures.is_empty(), "{}", failures.join("\n"));
}

fn is_restored(run: &Outcome, calm: Calm) -> bool {
    run.second_half >= 99.0 || run.second_half >= calm().second_half - 1.0
}

fn costs_at_most(packets: usize, run: &Outcome, calm: Calm) -> bool {
    run.missed() <= packets || run.missed() <= calm().missed() + packets
}

/// Where collisions end a discovery, the packets of one more second come late.
fn loses_ten_packets_at_most(run: &Outcome, calm: Calm) -> bool {
    run.lost <= 10 && costs_at_most(2 * FAST as usize, run, calm)
}

fn costs_three_packets_at_most(run: &Outcome, calm: Calm) -> bool {
    costs_at_most(3, run, calm)
}

fn connects_in_three_seconds(run: &Outcome, _: Calm) -> bool {
    run.connected.is_some_and(|seconds| seconds <= 3.0)
}

#[test]
fn without_defenses_every_attacker_gets_the_traffic_and_does_its_harm() {
    let total = [
        "total/relays/fast/mid",
        "total/relays/tcp/start",
        "gateway/drop/slow/start",
        "subnet/drop/slow/start",
        "chain/drop/slow/start",
        "wormhole/drop/slow/start",
        "rusher/detour/drop/slow/start",
    ];
    check_with(&undefended(), &total, &[Medium::Ideal], |run, calm| {
        run.lost == run.sent && calm().missed() == 0
    });
    check_with(&undefended(), &["part/relays/20/start"], &[Medium::Ideal], |run, calm| {
        (75.0..85.0).contains(&run.second_half) && run.crossing == 100.0 && calm().missed() == 0
    });
}

#[test]
fn a_relay_that_harms_everything_costs_a_fast_flow_ten_packets() {
    let cases =
        ["total/relays/fast/mid", "total/relays/drop/fast/start", "total/grid/drop/fast/mid"];
    check(&cases, BOTH_MEDIA, loses_ten_packets_at_most);
}

#[test]
fn a_relay_that_harms_everything_costs_a_slow_flow_three_packets() {
    check(
        &["total/relays/slow/mid", "total/relays/drop/slow/start", "total/grid/drop/slow/mid"],
        BOTH_MEDIA,
        costs_three_packets_at_most,
    );
}

#[test]
fn a_connection_through_a_relay_that_harms_everything_is_up_in_three_seconds() {
    check(
        &["total/relays/tcp/start", "total/grid/drop/tcp/start"],
        BOTH_MEDIA,
        connects_in_three_seconds,
    );
}

#[test]
fn delivery_returns_after_harm_to_a_twentieth_however_it_is_chosen() {
    check(&["part/relays/5/mid"], &[Medium::Ideal], is_restored);
    check(&["part/relays/share/5/start", "part/relays/size/5/mid"], &BOTH_MEDIA[1..], is_restored);
}

#[test]
fn the_bounds_hold_for_gateways_subnets_chains_wormholes_and_rushers() {
    for family in ["gateway", "subnet", "chain", "wormhole", "rusher/relays", "rusher/detour"] {
        let named = |rest: &str| format!("{family}/{rest}/start");
        // Each of these takes several detours, and more packets come late.
        check(&[&named("drop/fast")], BOTH_MEDIA, |run, calm| {
            run.lost <= 10 && is_restored(run, calm)
        });
        check(&[&named("everything/slow")], &[Medium::Ideal], costs_three_packets_at_most);
        check(&[&named("drop/tcp")], &[Medium::Ideal], connects_in_three_seconds);
        check(&[&named("5/fast")], &[Medium::Ideal], is_restored);
    }
}

#[test]
fn with_a_third_of_the_nodes_colluding_95_percent_of_the_packets_arrive() {
    check(&["third/drop"], BOTH_MEDIA, |run, _| run.lost * 20 <= run.sent);
}

#[test]
fn an_attacker_that_behaves_in_between_costs_under_one_percent_of_an_hour() {
    check(&["hour/10-50/sessions"], &[Medium::Ideal], |run, _| run.missed() * 100 < run.sent);
}

#[test]
fn a_heavy_flow_is_sampled_alike_at_both_ends_and_leaves_a_relay_that_alters_it() {
    let all = cases::all(0);
    let (_, light) = all.iter().find(|(name, _)| name == "part/relays/alter/8/start").unwrap();
    let measured = vec![Stream { per_second: 1500.0, ..light.measured[0] }];
    let case = Case { measured, lead: 2, seconds: 16, ..light.clone() };
    let [_, settings] = both_modes(Settings::default());
    let setup = Setup { medium: Medium::Ideal, settings, hardware: &[Hardware::Pi], seed: 0 };
    let run = case.run(&setup);
    assert!(run.harmed > 100 && run.crossing == 0.0 && run.duplicates == 0, "{run:?}");
    assert_eq!((run.second_half, run.suspected, run.blacklisted), (100.0, 0, 0), "{run:?}");
}
