//! Every fuzz target on its kept inputs, and on seeded damage to them. `inputs/TARGET` holds the
//! starting points and each input that has ever found a bug. `tests/fuzz/run` is the real search.

mod targets;

use std::fs;

use aodvd::daemon::StateFile;
use aodvd::node::Start;
use aodvd::wire::lease::LeaseRecord;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use self::targets::machine;

#[test]
fn no_kept_input_or_damaged_copy_of_one_causes_a_panic() {
    let mut random = StdRng::seed_from_u64(1);
    for (name, target) in targets::TARGETS {
        let folder = format!("{}/tests/fuzz/inputs/{name}", env!("CARGO_MANIFEST_DIR"));
        let mut paths: Vec<_> =
            fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()).collect();
        paths.sort();
        assert!(!paths.is_empty());
        for path in paths {
            println!("{}", path.display());
            let input = fs::read(&path).unwrap();
            target(&input);
            for _ in 0..100 {
                let mut damaged = input.clone();
                for _ in 0..random.random_range(1..4) {
                    damaged[random.random_range(0..input.len())] = random.random();
                }
                damaged.truncate(random.random_range(0..4 * input.len()));
                target(&damaged);
            }
        }
    }
}

/// Else the search would begin too far from the code that they are for.
#[test]
fn starting_points_bring_a_node_leases_blocks_and_revocations() {
    let (mode, script) =
        include_bytes!("inputs/node/leases-and-revocations").split_first().unwrap();
    let directory = tempfile::tempdir().unwrap();
    let state = include_bytes!("inputs/state/leases-and-revocations.json");
    fs::write(directory.path().join("state.json"), state).unwrap();
    let restored = StateFile::open(directory.path(), false).unwrap().start();
    for (start, script) in [(Start::First, script), (restored, machine::ROUTINE)] {
        let saved = machine::exercise(machine::settings(*mode), start, script).unwrap();
        let records = || saved.deeds.iter().map(|stored| &stored.0.text.says);
        assert!(records().any(|record| matches!(record, LeaseRecord::Lease(_))));
        assert!(records().any(|record| matches!(record, LeaseRecord::Block(_))));
        assert_eq!(saved.revocations.len(), 2);
    }
}
