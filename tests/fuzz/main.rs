//! Every fuzz target on its kept inputs, and on seeded damage to them. `inputs/TARGET` holds the
//! starting points and each input that has ever found a bug. `tests/fuzz/run` is the real search.

mod targets;

use std::fs;

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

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
