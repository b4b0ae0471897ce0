//! Each claim of `docs/threat-model.md` names a test, and each test that it names exists.

use std::collections::BTreeSet;
use std::fs;
use std::path::Path;

const PAGE: &str = include_str!("../docs/threat-model.md");

/// No config key or defense has as many words as the shortest name of a test.
fn test_names(text: &str) -> impl Iterator<Item = &str> {
    text.split('`').skip(1).step_by(2).filter(|code| code.matches('_').count() >= 3)
}

/// Adds the tests below `path` that are not ignored.
fn collect_tests(path: &Path, tests: &mut BTreeSet<String>) {
    if path.is_dir() {
        fs::read_dir(path).unwrap().for_each(|entry| collect_tests(&entry.unwrap().path(), tests));
    } else if path.extension().is_some_and(|extension| extension == "rs") {
        for rest in fs::read_to_string(path).unwrap().split("#[test]").skip(1) {
            let signature = rest.trim_start().strip_prefix("fn ");
            tests.extend(signature.and_then(|text| Some(text.split_once('(')?.0.to_owned())));
        }
    }
}

#[test]
fn every_attack_in_the_table_names_a_test() {
    let table = PAGE.lines().skip_while(|line| !line.starts_with("| Attack |"));
    let rows: Vec<_> = table.take_while(|line| line.starts_with('|')).skip(2).collect();
    assert!(!rows.is_empty());
    for row in rows {
        assert!(test_names(row).next().is_some(), "no test holds {row}");
    }
}

#[test]
fn every_named_test_exists() {
    let mut tests = BTreeSet::new();
    for folder in ["src", "tests", "netns-lab/src", "netns-lab/tests"] {
        collect_tests(&Path::new(env!("CARGO_MANIFEST_DIR")).join(folder), &mut tests);
    }
    let missing: Vec<_> = test_names(PAGE).filter(|name| !tests.contains(*name)).collect();
    assert_eq!(missing, [""; 0]);
}
