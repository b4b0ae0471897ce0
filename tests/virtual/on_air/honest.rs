//! Many short runs without an attacker, in none of which anybody may be blacklisted:
//!
//! `AODV_SEEDS=0..1000 cargo test --test virtual on_air::honest -- --ignored --nocapture`
//!
//! The seed picks the hardship, the mode, the hardware and all else.

use std::collections::BTreeMap;

use aodvd::node::Settings;
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

use super::cases::random_pairs;
use super::figures::{Figure, Figures};
use super::run::{Run, Setup};
use crate::network::*;

const HARDSHIPS: [&str; 7] = ["light", "fading", "moving", "overload", "tcp", "sparse", "failure"];

fn run(hardship: &str, setup: &Setup, random: &mut StdRng) -> Figures {
    let (columns, rows) = *[(5, 1), (4, 2), (3, 3), (4, 3)].choose(random).unwrap();
    let fades = hardship == "fading" || hardship != "light" && random.random_bool(0.3);
    let fading = fades.then(|| random.random_range(1..=3));
    let spacing_m = random.random_range(if fades { 120.0..210.0 } else { 150.0..240.0 });
    let mut run = Run::new(setup, Layout::grid(columns, rows, spacing_m, fading));
    let size = columns * rows;
    let pairs: Vec<_> =
        [(0, size - 1)].into_iter().chain(random_pairs(size, setup.seed)).take(3).collect();
    match hardship {
        "moving" => {
            run.field = Some(Field::new(&mut run.network, 600.0, 1.0..20.0).seeded(setup.seed));
            run.send(&pairs, 5.0, 0..30);
            run.finish(30)
        }
        "overload" => {
            run.send(&pairs, 5.0, 0..15);
            let per_second = if setup.standard == Standard::B { 120.0 } else { 600.0 };
            run.send(&pairs[..2], per_second, 4..9);
            run.finish(15)
        }
        "tcp" => {
            run.send(&pairs[1..], 2.0, 0..12);
            run.advance_to(1);
            let seconds = if setup.standard == Standard::B { 10 } else { 4 };
            run.network.transfer(pairs[0].0, pairs[0].1, secs(seconds));
            run.finish(12)
        }
        "sparse" => {
            run.send(&pairs, random.random_range(0.1..1.0), 0..90);
            run.finish(90)
        }
        "failure" => {
            run.send(&pairs[..2], 20.0, 0..20);
            run.advance_to(8);
            match run.network.path(pairs[0].0, pairs[0].1)[..] {
                [_, relay, next, ..] if random.random() => run.network.cut(relay, next),
                [_, relay, _, ..] => run.network.crash(relay),
                _ => {}
            }
            run.finish(20)
        }
        _ => {
            run.send(&pairs, random.random_range(2.0..15.0), 0..20);
            run.finish(20)
        }
    }
}

#[test]
#[ignore = "takes minutes with enough seeds"]
fn no_honest_node_is_blacklisted() {
    use Hardware::{Pi, Usb};
    let radios: [&[_]; 4] = [&[Pi], &[Pi], &[Usb], &[Pi, Usb]];
    // By hardship: how many runs, and the seeds of those with a suspect.
    let mut tallies: BTreeMap<_, (usize, Vec<u64>)> = BTreeMap::new();
    let mut blacklisting = Vec::new();
    for seed in seeds(70) {
        let mut random = StdRng::seed_from_u64(seed ^ 0x5eed);
        let hardship = HARDSHIPS[seed as usize % HARDSHIPS.len()];
        let settings = both_modes(Settings::default()).choose(&mut random).unwrap().clone();
        let standard = if random.random_bool(0.25) { Standard::G } else { Standard::B };
        let setup = Setup::new(settings, radios.choose(&mut random).unwrap(), standard, seed);
        let figures = run(hardship, &setup, &mut random);
        let (runs, suspecting) = tallies.entry(hardship).or_default();
        *runs += 1;
        suspecting.extend((figures[Figure::Suspected] > 0.0).then_some(seed));
        blacklisting.extend((figures[Figure::Blacklisted] > 0.0).then_some(seed));
    }
    for (hardship, (runs, seeds)) in tallies {
        println!("{hardship:8} {runs} runs, {} with a suspect: seeds {seeds:?}", seeds.len());
    }
    assert!(blacklisting.is_empty(), "an honest node was blacklisted with seeds {blacklisting:?}");
}
