//! Watches whom the honest daemons suspect, avoid and blacklist.

use std::collections::BTreeMap;
use std::net::Ipv4Addr;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, MutexGuard};
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result};
use aodvd::control::{Connection, Request, ask};
use serde::Deserialize;

use super::poller::Poller;
use crate::stage::Clock;

/// Events tell of suspicions and verdicts at once. What they leave out, and what a restarted daemon
/// thinks, is asked of each twice a second, as far as this many daemons a second allow.
const DAEMONS_A_SECOND: u32 = 40;
const SHORTEST_ROUND: Duration = Duration::from_millis(500);

/// An entry of `aodvctl --json blacklist`, or an event of a detector.
#[derive(Deserialize)]
struct Entry {
    address: Ipv4Addr,
    detector: String,
    #[serde(alias = "detail")]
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
    opinions: Arc<Mutex<Opinions>>,
    sockets: Vec<(usize, PathBuf)>,
    clock: Clock,
    poller: Poller,
}

impl Watch {
    pub fn start(sockets: Vec<(usize, PathBuf)>, clock: &Clock) -> Self {
        let opinions = Arc::default();
        for (observer, socket) in &sockets {
            follow(*observer, socket, clock.clone(), Arc::clone(&opinions));
        }
        let round =
            SHORTEST_ROUND.max(Duration::from_secs(sockets.len() as u64) / DAEMONS_A_SECOND);
        let (shared, asked) = (Arc::clone(&opinions), sockets.clone());
        // What goes wrong here goes wrong in the last round too, which reports it.
        let poller =
            Poller::start(clock, round, move |clock| drop(ask_all(&asked, clock, &shared)));
        Self { opinions, sockets, clock: clock.clone(), poller }
    }

    /// Asks everyone once more.
    pub fn finish(self) -> Result<Opinions> {
        drop(self.poller);
        ask_all(&self.sockets, &self.clock, &self.opinions)?;
        Ok(std::mem::take(&mut lock(&self.opinions)))
    }
}

fn lock(opinions: &Mutex<Opinions>) -> MutexGuard<'_, Opinions> {
    opinions.lock().expect("no watcher panics")
}

/// Notes a daemon's suspicions, however brief, and its verdicts, until it ends.
fn follow(observer: usize, socket: &Path, clock: Clock, opinions: Arc<Mutex<Opinions>>) {
    let Ok(mut events) = Connection::open(socket, &Request::Monitor) else { return };
    thread::spawn(move || {
        while let Ok(event) = events.next_reply() {
            let Ok(entry) = Entry::deserialize(&event) else { continue };
            if event["event"] == "suspected" {
                let doubt = Doubt { address: entry.address, link_to: None, is_avoided: false };
                lock(&opinions).note_doubt(doubt, &clock);
            } else if event["event"] == "blacklisted" {
                lock(&opinions).note_verdict(observer, entry, &clock);
            }
        }
    });
}

fn ask_all(sockets: &[(usize, PathBuf)], clock: &Clock, opinions: &Mutex<Opinions>) -> Result<()> {
    for (observer, socket) in sockets {
        // A node without power has no opinion.
        let [Ok(blacklist), Ok(suspects)] =
            [Request::Blacklist, Request::Suspects].map(|request| ask(socket, &request))
        else {
            continue;
        };
        for entry in Vec::deserialize(blacklist).context("cannot read a blacklist")? {
            lock(opinions).note_verdict(*observer, entry, clock);
        }
        for Suspect { address, link_to, standing } in
            Vec::deserialize(suspects).context("cannot read suspects")?
        {
            lock(opinions)
                .note_doubt(Doubt { address, link_to, is_avoided: standing != "clear" }, clock);
        }
    }
    Ok(())
}

impl Opinions {
    fn note_verdict(&mut self, observer: usize, entry: Entry, clock: &Clock) {
        let Entry { address: convict, detector, reason } = entry;
        if !self.verdicts.iter().any(|old| (old.observer, old.convict) == (observer, convict)) {
            let time = clock.now().as_secs_f64();
            self.verdicts.push(Verdict { time, observer, convict, detector, reason });
        }
    }

    fn note_doubt(&mut self, doubt: Doubt, clock: &Clock) {
        self.doubts.entry(doubt).or_insert(clock.now().as_secs_f64());
    }
}
