//! The lab's programs in C and C++, which are built when a scenario first needs them.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};

const LAB: &str = env!("CARGO_MANIFEST_DIR");

pub struct Native {
    /// The file to compile, and then the headers of ours that it includes.
    sources: &'static [&'static str],
    /// The compiler and its options.
    compiler: &'static str,
    ns3_modules: &'static str,
}

pub const NS3_PEER: Native = Native {
    sources: &["peers/ns3-peer.cc"],
    compiler: "g++ -std=c++17",
    ns3_modules: "aodv internet fd-net-device network core",
};

pub const CHANNEL: Native = Native {
    sources: &[
        "radio/channel.cc",
        "radio/aodv.h",
        "radio/clock.h",
        "radio/lock_step.h",
        "radio/medium.h",
        "radio/ports.h",
        "radio/radio.h",
        "radio/stations.h",
    ],
    compiler: "g++ -std=c++17 -O1",
    ns3_modules: "aodv internet wifi traffic-control mobility propagation network core",
};

const LIBRARY: &str = "gcc -O1 -shared -fPIC -pthread";

pub const CLOCK: Native =
    Native { sources: &["radio/clock.c", "radio/clock.h"], compiler: LIBRARY, ns3_modules: "" };

pub const NL80211: Native = Native {
    sources: &["radio/nl80211.c", "radio/stations.h"],
    compiler: LIBRARY,
    ns3_modules: "",
};

impl Native {
    /// Beside the lab's own program. The name changes with the sources, so a stale build is never
    /// used.
    pub fn path(&self) -> Result<PathBuf> {
        let mut hasher = DefaultHasher::new();
        for source in self.sources {
            std::fs::read(Path::new(LAB).join(source))
                .with_context(|| format!("cannot read {source}; rebuild the lab if it has moved"))?
                .hash(&mut hasher);
        }
        let stem = Path::new(self.sources[0]).file_stem().unwrap_or_default().display();
        Ok(std::env::current_exe()?.with_file_name(format!("{stem}-{:016x}", hasher.finish())))
    }

    /// Does nothing if it has been built.
    pub fn build(&self) -> Result<()> {
        let (source, program) = (Path::new(LAB).join(self.sources[0]), self.path()?);
        // Another lab may be building it too.
        let turn = std::fs::File::open(&source)?;
        turn.lock()?;
        if program.exists() {
            return Ok(());
        }
        eprintln!("Building {}, once", self.sources[0]);
        // An interrupted build must not pass for a whole one.
        let scratch = tempfile::tempdir_in(program.with_file_name(""))?;
        let built = scratch.path().join("program");
        let mut words = self.compiler.split(' ');
        let compiler = words.next().unwrap_or_default();
        let status = Command::new(compiler)
            .args(words)
            .arg(&source)
            .arg("-o")
            .arg(&built)
            .args(self.ns3_modules.split_whitespace().map(|module| format!("-lns3-{module}")))
            .status()
            .with_context(|| format!("cannot run {compiler}; run `netns-lab/setup ns3`"))?;
        let source = source.display();
        ensure!(status.success(), "cannot build {source}; it is known to work with ns-3 3.37");
        Ok(std::fs::rename(built, program)?)
    }
}
