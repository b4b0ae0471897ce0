//! A black hole beside a five-hop path, against real daemons.

use netns_lab::mesh::available;
use serde_json::{Value, json};

use crate::{Results, number, side_by_side};

/// The datagrams that wait for the first route can be lost before the attacker is caught, so a
/// defended run must be long enough for the rest to outweigh them.
const LONG: u32 = 15;
const SHORT: u32 = 4;

fn attack(variant: &str, seconds: u32, keys: &str) -> Value {
    let scenario = format!(
        r#"
        duration = {seconds}
        topology.links = [[1, 2], [2, 3], [3, 4], [4, 5], [5, 6], [7, 2], [7, 3]]
        flow = [{{ from = 1, to = 6, rate = 25 }}]
        attacker = [{{ kind = "black-hole", node = 7, {keys} }}]
        "#
    );
    Results::of(&scenario, &["--variant", variant]).run(variant).clone()
}

fn every_black_hole() -> Vec<String> {
    let with_boost =
        |boost| [true, false].map(|hellos| format!("boost = {boost}, hellos = {hellos}"));
    [3, 30, 1_000_000_000].into_iter().flat_map(with_boost).collect()
}

fn assert_restored(run: &Value, keys: &str) {
    assert!(number(&run["delivery"]) >= 0.95, "{keys}: {run:#}");
    assert_eq!(run["false_convictions"], 0, "{keys}: {run:#}");
}

#[test]
fn it_is_caught_whatever_it_adds_and_whether_or_not_it_says_hello() {
    if !available() {
        return;
    }
    let check = |keys: &String| {
        let run = attack("defended", LONG, keys);
        assert_restored(&run, keys);
        assert_eq!(run["convicted"], json!(["10.77.0.7"]), "{keys}");
        assert!(number(&run["time_to_block_s"]) <= 2.0, "{keys}: {run:#}");
    };
    // All six meshes of unoptimized daemons at once would starve each other.
    for some in every_black_hole().chunks(3) {
        side_by_side(some, check);
    }
}

#[test]
fn without_defenses_it_takes_the_traffic() {
    if !available() {
        return;
    }
    side_by_side(&every_black_hole(), |keys| {
        let run = attack("undefended", SHORT, keys);
        assert!(number(&run["delivery"]) < 0.2, "{keys}: {run:#}");
        assert_eq!(run["convicted"], json!([]));
    });
}

#[test]
fn peak_alone_and_bait_alone_each_beat_the_attack_of_their_paper() {
    if !available() {
        return;
    }
    let cases =
        [("peak", "boost = 1000000000"), ("bait", "boost = 1000000000"), ("bait", "boost = 30")];
    side_by_side(&cases, |(defense, keys)| assert_restored(&attack(defense, LONG, keys), keys));
}
