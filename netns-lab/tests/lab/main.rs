//! The lab, driven as a user would, with real daemons. `cargo build --workspace` makes those.

mod attackers;
mod backbone;
mod black_hole;
mod commands;
mod droppers;
mod figures;
mod keyed;
mod mesh;
mod peers;
mod radio;

use std::path::PathBuf;
use std::process::Command;

use serde_json::Value;
use tempfile::TempDir;

const LAB: &str = env!("CARGO_BIN_EXE_netns-lab");

/// What a finished run of the lab left in its `--out` folder.
struct Results {
    folder: TempDir,
    runs: Vec<Value>,
}

impl Results {
    /// Runs a scenario that is given as text.
    fn of(scenario: &str, options: &[&str]) -> Self {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, scenario).unwrap();
        Self::of_named(file.path().to_str().unwrap(), options)
    }

    /// A run during which the whole machine stalled says nothing about delivery, so it gets one
    /// more try. No stall excuses a false conviction.
    fn of_named(scenario: &str, options: &[&str]) -> Self {
        let first = Self::of_one_try(scenario, options);
        let has_stalled = first.runs.iter().any(|run| number(&run["load"]["stalled"]) > 0.0);
        if !has_stalled {
            return first;
        }
        for run in &first.runs {
            assert_eq!(run["false_convictions"], 0, "in a stalled run: {run:#}");
        }
        Self::of_one_try(scenario, options)
    }

    fn of_one_try(scenario: &str, options: &[&str]) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let mut lab = Command::new(LAB);
        let output = lab.arg(scenario).args(options).arg("--out").arg(folder.path()).output();
        let output = output.unwrap();
        println!("{}", String::from_utf8_lossy(&output.stdout));
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        let json = std::fs::read(folder.path().join("results.json")).unwrap();
        let results: Value = serde_json::from_slice(&json).unwrap();
        Self { folder, runs: results["runs"].as_array().unwrap().clone() }
    }

    fn run(&self, variant: &str) -> &Value {
        self.runs.iter().find(|run| run["name"] == variant).expect(variant)
    }

    /// One field of each frame that matches `filter`, as tshark reads the variant's pcap.
    fn frames(&self, variant: &str, filter: &str, field: &str) -> Vec<String> {
        let mut tshark = Command::new("tshark");
        tshark.arg("-r").arg(self.file(&format!("{variant}-1.pcap")));
        let output = tshark.args(["-Y", filter, "-T", "fields", "-e", field]).output();
        let output = output.expect("tshark is installed");
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        String::from_utf8(output.stdout).unwrap().lines().map(String::from).collect()
    }

    fn file(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }
}

fn number(value: &Value) -> f64 {
    value.as_f64().unwrap_or_else(|| panic!("{value} is not a number"))
}

/// Runs mostly wait, so the cases of one test go at the same time.
fn side_by_side<T: Sync>(cases: &[T], check: impl Fn(&T) + Sync) {
    std::thread::scope(|scope| {
        for case in cases {
            scope.spawn(|| check(case));
        }
    });
}
