//! Watches whom the honest daemons suspect, avoid and blacklist.

use std::collections::BTreeMap;
use std::net::Ipv4Addr;
use std::path::{Path, PathBuf};
use std::sync::mpsc::{self, RecvTimeoutError, Sender};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use anyhow::{Context, Result};
use aodvd::control::{Connection, Request, ask};
use serde::Deserialize;

use crate::stage::Clock;

/// Each daemon is asked ten times a second, as far as this many questions a second allow.
const QUESTIONS_A_SECOND: u32 = 200;
const SHORTEST_ROUND: Duration = Duration::from_millis(100);
/// Suspicions also come as events, so their list is read less often.
const ROUNDS_BETWEEN_SUSPECTS: u32 = 5;

/// An entry of `aodvctl --json blacklist`.
#[derive(Deserialize)]
struct Entry {
    address: Ipv4Addr,
    detector: String,
    reason: String,
}

/// An entry of `aodvctl --json suspects`.
#[derive(Deserialize)]
struct Suspect {
    address: Ipv4Addr,
    link_to: Option<Ipv4Addr>,
    standing: String,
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

/// Something that any honest node held against a node, or against a link of it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Doubt {
    pub address: Ipv4Addr,
    pub link_to: Option<Ipv4Addr>,
    pub is_avoided: bool,
}

#[derive(Default)]
pub struct Opinions {
    /// In order of time.
    pub verdicts: Vec<Verdict>,
    /// With the time at which each was first seen.
    pub doubts: BTreeMap<Doubt, f64>,
}

pub struct Watch {
    stop: Sender<()>,
    thread: JoinHandle<Result<Opinions>>,
}

impl Watch {
    pub fn start(sockets: Vec<(usize, PathBuf)>, clock: Clock) -> Self {
        let (stop, stopped) = mpsc::channel();
        let (tell, events) = mpsc::channel();
        for (_, socket) in &sockets {
            follow(socket, clock, tell.clone());
        }
        // The machine's effort is counted on the wall clock, and the need on the scenario's.
        let round = Duration::from_secs(sockets.len() as u64) / QUESTIONS_A_SECOND;
        let round = round.max(SHORTEST_ROUND.mul_f64(clock.scale));
        let thread = thread::spawn(move || {
            let mut opinions = Opinions::default();
            for count in 1.. {
                let is_last = stopped.recv_timeout(round) != Err(RecvTimeoutError::Timeout);
                for (observer, socket) in &sockets {
                    opinions.read_blacklist(*observer, socket, clock)?;
                    if is_last || count % ROUNDS_BETWEEN_SUSPECTS == 0 {
                        opinions.read_suspects(socket, clock)?;
                    }
                }
                events.try_iter().for_each(|(doubt, time)| opinions.note(doubt, time));
                if is_last {
                    break;
                }
            }
            Ok(opinions)
        });
        Self { stop, thread }
    }

    /// Asks everyone once more.
    pub fn finish(self) -> Result<Opinions> {
        drop(self.stop);
        self.thread.join().expect("the watch does not panic")
    }
}

/// Passes on a daemon's suspicions, however brief, until it ends.
fn follow(socket: &Path, clock: Clock, tell: Sender<(Doubt, f64)>) {
    let Ok(mut events) = Connection::open(socket, &Request::Monitor) else { return };
    thread::spawn(move || {
        while let Ok(event) = events.next_reply() {
            let address = event["address"].as_str().and_then(|address| address.parse().ok());
            if let Some(address) = address.filter(|_| event["event"] == "suspected") {
                let doubt = Doubt { address, link_to: None, is_avoided: false };
                let _ = tell.send((doubt, clock.now().as_secs_f64()));
            }
        }
    });
}

impl Opinions {
    fn read_blacklist(&mut self, observer: usize, socket: &Path, clock: Clock) -> Result<()> {
        // A node without power has no opinion.
        let Ok(list) = ask(socket, &Request::Blacklist) else { return Ok(()) };
        let entries: Vec<Entry> =
            serde_json::from_value(list).context("cannot read a blacklist")?;
        let time = clock.now().as_secs_f64();
        for Entry { address: convict, detector, reason } in entries {
            if !self.verdicts.iter().any(|old| (old.observer, old.convict) == (observer, convict)) {
                self.verdicts.push(Verdict { time, observer, convict, detector, reason });
            }
        }
        Ok(())
    }

    fn read_suspects(&mut self, socket: &Path, clock: Clock) -> Result<()> {
        let Ok(list) = ask(socket, &Request::Suspects) else { return Ok(()) };
        let suspects: Vec<Suspect> =
            serde_json::from_value(list).context("cannot read suspects")?;
        for Suspect { address, link_to, standing } in suspects {
            let doubt = Doubt { address, link_to, is_avoided: standing != "clear" };
            self.note(doubt, clock.now().as_secs_f64());
        }
        Ok(())
    }

    fn note(&mut self, doubt: Doubt, time: f64) {
        let first = self.doubts.entry(doubt).or_insert(time);
        *first = first.min(time);
    }
}
