//! Watches the honest daemons' blacklists.

use std::collections::BTreeMap;
use std::net::Ipv4Addr;
use std::path::PathBuf;
use std::sync::mpsc::{self, RecvTimeoutError, Sender};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use aodvd::control::{Request, ask};
use serde::Deserialize;

/// Each daemon is asked ten times a second, as far as this many questions a second allow.
const QUESTIONS_A_SECOND: u32 = 200;
const SHORTEST_ROUND: Duration = Duration::from_millis(100);

/// An entry of `aodvctl --json blacklist`.
#[derive(Deserialize)]
struct Entry {
    address: Ipv4Addr,
    detector: String,
    reason: String,
}

/// The first time that one node was seen to have blacklisted another.
#[derive(Clone, Debug)]
pub struct Verdict {
    pub time: f64,
    pub observer: usize,
    pub convict: Ipv4Addr,
    pub detector: String,
    pub reason: String,
}

pub struct Watch {
    stop: Sender<()>,
    thread: JoinHandle<Result<Vec<Verdict>>>,
}

impl Watch {
    pub fn start(sockets: Vec<(usize, PathBuf)>, begin: Instant) -> Self {
        let (stop, stopped) = mpsc::channel();
        let round = Duration::from_secs(sockets.len() as u64) / QUESTIONS_A_SECOND;
        let thread = thread::spawn(move || {
            let mut seen = BTreeMap::new();
            loop {
                let waited = stopped.recv_timeout(round.max(SHORTEST_ROUND));
                for (observer, socket) in &sockets {
                    // A node without power has no opinion.
                    let Ok(list) = ask(socket, &Request::Blacklist) else { continue };
                    let entries: Vec<Entry> =
                        serde_json::from_value(list).context("cannot read a blacklist")?;
                    for Entry { address: convict, detector, reason } in entries {
                        let (time, observer) = (begin.elapsed().as_secs_f64(), *observer);
                        let verdict = Verdict { time, observer, convict, detector, reason };
                        seen.entry((observer, convict)).or_insert(verdict);
                    }
                }
                if waited != Err(RecvTimeoutError::Timeout) {
                    return Ok(seen.into_values().collect());
                }
            }
        });
        Self { stop, thread }
    }

    /// Asks everyone once more, and returns the verdicts in order of time.
    pub fn finish(self) -> Result<Vec<Verdict>> {
        drop(self.stop);
        let mut verdicts = self.thread.join().expect("the watch does not panic")?;
        verdicts.sort_by(|a, b| a.time.total_cmp(&b.time));
        Ok(verdicts)
    }
}
