//! Runs every variant with every seed, side by side as far as the machine allows.

use std::num::NonZero;
use std::path::Path;
use std::sync::Mutex;
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result};
use indicatif::{ProgressBar, ProgressStyle};

use crate::measure::{self, Files, Outcome};
use crate::stage::Cast;

/// How many busy, still nodes a core carries with time to spare.
const NODES_A_CORE: NonZero<usize> = NonZero::new(80).unwrap();

/// How many nodes can run at once on this machine.
pub fn room() -> NonZero<usize> {
    thread::available_parallelism().map_or(NODES_A_CORE, |cores| cores.saturating_mul(NODES_A_CORE))
}

pub struct Batch<'a> {
    pub casts: Vec<Cast<'a>>,
    pub jobs: Option<NonZero<usize>>,
    pub out: Option<&'a Path>,
    pub pcap: bool,
}

impl Batch<'_> {
    /// Returns what came of each cast, in their order. One that fails does not stop the others.
    pub fn run(&self) -> Vec<Result<Outcome>> {
        let scenario = self.casts[0].scenario;
        let heaviest = self.casts.iter().map(|cast| scenario.weight(cast.variant)).max();
        let room = room().get() / heaviest.unwrap_or(1);
        let jobs = self.jobs.map_or(room, NonZero::get).clamp(1, self.casts.len());
        eprintln!(
            "{} nodes, {} × {}, {jobs} at a time",
            scenario.nodes(),
            self.casts.len(),
            humantime::format_duration(scenario.duration)
        );
        let bar = ProgressBar::new(scenario.duration.as_millis() as u64 * self.casts.len() as u64);
        let style = ProgressStyle::with_template("{spinner} {bar:40} {percent}% {elapsed}");
        bar.set_style(style.expect("the template is valid"));
        bar.enable_steady_tick(Duration::from_millis(200));

        let queue = Mutex::new(self.casts.iter().enumerate());
        let next = || queue.lock().expect("taking a cast does not panic").next();
        let work = || -> Vec<_> {
            std::iter::from_fn(next).map(|(place, cast)| (place, self.one(*cast, &bar))).collect()
        };
        let mut outcomes: Vec<_> = thread::scope(|scope| {
            let workers: Vec<_> = (0..jobs).map(|_| scope.spawn(work)).collect();
            workers.into_iter().flat_map(|worker| worker.join().expect("no run panics")).collect()
        });
        bar.finish_and_clear();
        outcomes.sort_by_key(|(place, _)| *place);
        outcomes.into_iter().map(|(_, outcome)| outcome).collect()
    }

    fn one(&self, cast: Cast, bar: &ProgressBar) -> Result<Outcome> {
        let name = format!("{}-{}", cast.variant.name, cast.seed);
        let mut files = Files::default();
        if let Some(out) = self.out {
            let logs = out.join("logs").join(&name);
            make_folder(&logs).with_context(|| format!("cannot make {}", logs.display()))?;
            files.logs = Some(logs);
            files.pcap = self.pcap.then(|| out.join(format!("{name}.pcap")));
        }
        measure::run(cast, &files, |passed| bar.inc(passed.as_millis() as u64))
            .with_context(|| format!("{}, seed {}", cast.variant.name, cast.seed))
    }
}

/// Makes a folder and its parents. Under sudo the new ones go to the user, who can then delete
/// the results.
pub fn make_folder(path: &Path) -> std::io::Result<()> {
    let is_new = |folder: &&Path| !folder.as_os_str().is_empty() && !folder.exists();
    let new: Vec<_> = path.ancestors().take_while(is_new).collect();
    std::fs::create_dir_all(path)?;
    let [user, group] = ["SUDO_UID", "SUDO_GID"].map(|name| std::env::var(name).ok()?.parse().ok());
    for folder in new {
        // Some file systems have no owners.
        let _ = std::os::unix::fs::chown(folder, user, group);
    }
    Ok(())
}
