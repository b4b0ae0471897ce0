//! What the thresholds trade. It is a benchmark:
//!
//! `cargo test --test virtual backbone::thresholds -- --ignored --nocapture`

use std::collections::BTreeSet;

use netns_lab::attack::Attack;

use super::*;

const SEEDS: u64 = 3;
const SEED_NODE: usize = 5;
const DROPPERS: [usize; 4] = [1, 7, 10, 13];

/// A busy 4 × 4 grid after 40 s.
fn run(thresholds: &str, overhearing_loss: f64, drop_chance: Option<f64>, seed: u64) -> Network {
    let mut network = grid(4, 4, &backbone_only(thresholds), seed);
    network.set_every_link(Link { overhearing_loss, ..Link::default() });
    network.make_seed(SEED_NODE);
    if let Some(chance) = drop_chance {
        DROPPERS.iter().for_each(|node| network.subvert(*node, Attack::dropper(chance)));
    }
    keep_busy(&mut network, 4, 40);
    network.run(secs(40));
    network
}

fn ever_seated(network: &Network) -> BTreeSet<usize> {
    let seated = network.events("role").into_iter().map(|(_, node, _)| node);
    seated.filter(|node| *node != SEED_NODE).collect()
}

#[test]
#[ignore = "a benchmark"]
fn seats_and_suspicions_by_threshold() {
    let total = |count: &dyn Fn(u64) -> usize| (0..SEEDS).map(count).sum::<usize>();
    println!("Nodes in {SEEDS} runs. Honest: by overhearing loss of 0, 15 and 30%.");
    println!("Droppers: by a drop rate of 15, 25 and 50%, and for suspicion 50, 70 and 90%.");
    for appointment in [0.8, 0.85, 0.9, 0.93] {
        let thresholds = format!(
            "backbone = {{ appointment_threshold = {appointment}, demotion_threshold = {} }}",
            appointment - 0.05
        );
        let honest = [0.0, 0.15, 0.3]
            .map(|loss| total(&|seed| ever_seated(&run(&thresholds, loss, None, seed)).len()));
        let droppers = [0.15, 0.25, 0.5].map(|chance| {
            total(&|seed| {
                let seated = ever_seated(&run(&thresholds, 0.0, Some(chance), seed));
                DROPPERS.iter().filter(|node| seated.contains(node)).count()
            })
        });
        println!("appointment {appointment}: seated honest {honest:?}, droppers {droppers:?}");
    }
    for suspicion in [0.3, 0.5, 0.7, 0.85] {
        let thresholds = format!("backbone.suspicion_threshold = {suspicion}");
        let honest = [0.0, 0.15, 0.3]
            .map(|loss| total(&|seed| run(&thresholds, loss, None, seed).suspected().len()));
        let droppers = [0.5, 0.7, 0.9].map(|chance| {
            total(&|seed| {
                let suspected = run(&thresholds, 0.0, Some(chance), seed).suspected();
                DROPPERS.iter().filter(|node| suspected.contains(node)).count()
            })
        });
        println!("suspicion {suspicion}: suspected honest {honest:?}, droppers {droppers:?}");
    }
}
