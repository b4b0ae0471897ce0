//! A mesh in virtual time, which jumps from one event to the next.

mod air;
mod arp;
mod attackers;
mod channel;
mod cheapest;
mod checksum;
mod choices;
mod driver;
mod field;
mod flow;
mod insider;
mod kernel;
mod keys;
mod leases;
mod legacy;
mod processor;
mod script;
mod stall;
mod station;
mod tcp;
mod trouble;

use std::collections::{BTreeMap, BTreeSet};
use std::net::Ipv4Addr;
use std::ops::Range;
use std::time::Duration;

use aodvd::node::report::{Activity, Snapshot};
use aodvd::node::{Input, Settings};
use aodvd::support::Instant;
use rand::SeedableRng;
use rand::rngs::StdRng;

use self::air::Transmission;
pub use self::air::{Link, RADIO, Sent};
use self::channel::Channel;
pub use self::channel::{Kind, Layout, Standard, Usage};
pub use self::choices::{chosen, pick, variants};
pub use self::driver::Hardware;
pub use self::field::Field;
pub use self::flow::{Flow, FlowId, Host, Stream, Transport};
pub use self::keys::{authority, both_modes, keyed, keys_for, keys_from};
pub use self::legacy::{LegacyPeer, long_form, signed_request};
pub use self::script::{reply, request};
use self::station::Station;
use self::tcp::{Transfer, TransferId};
pub use self::trouble::Queue;

pub const PREFIX: &str = "10.77.0.0/24";

pub fn address(node: usize) -> Ipv4Addr {
    Ipv4Addr::new(10, 77, 0, u8::try_from(node + 1).unwrap())
}

pub fn node_at(address: Ipv4Addr) -> usize {
    usize::from(address.octets()[3]).wrapping_sub(1)
}

pub fn ms(count: u64) -> Duration {
    Duration::from_millis(count)
}

pub fn secs(count: u64) -> Duration {
    Duration::from_secs(count)
}

/// Settings from the `[defense]` table of a config file.
pub fn defenses(table: &str) -> Settings {
    Settings { defense: toml::from_str(table).unwrap(), ..Settings::default() }
}

pub fn undefended() -> Settings {
    defenses("enabled = []")
}

enum Event {
    Wake(usize),
    /// A stall ends.
    Resume(usize),
    /// A slow daemon is ready for its next message.
    Read(usize),
    Arrive(usize, Transmission),
    /// A frame comes out of a wormhole.
    Tunneled(usize, Transmission),
    /// A data packet has waited its turn in a node's queue.
    Depart(usize, usize, Vec<u8>),
    NextPacket(FlowId),
    TransferTimer(TransferId),
    /// A node's capture sees an Ethernet frame leave for the channel.
    Leave(usize, Vec<u8>),
    /// A node's kernel may have to ask for a neighbor's MAC.
    Solicit(usize, usize),
    ReadCounters(usize),
    /// Never scheduled, as the channel keeps its own timers.
    Channel,
}

pub struct Network {
    pub now: Instant,
    pub random: StdRng,
    /// Every AODV message so far.
    pub sent: Vec<Sent>,
    /// Every event that a node has published.
    pub activity: Vec<(Instant, usize, Activity)>,
    /// Link probes so far.
    pub probes: usize,
    /// The flows' packets that attackers have harmed so far.
    pub harmed: usize,
    /// While this is set, a routing loop is counted here and does not fail the test.
    pub loops: Option<usize>,
    seed: u64,
    stations: Vec<Station>,
    /// For each transmitter, who hears it.
    links: Vec<BTreeMap<usize, Link>>,
    /// Takes the place of the links.
    channel: Option<Channel>,
    flows: Vec<Flow>,
    transfers: Vec<Transfer>,
    events: BTreeMap<(Instant, u64), Event>,
    scheduled: u64,
}

impl Network {
    /// Running nodes that do not yet hear each other.
    pub fn new(size: usize, settings: &Settings, seed: u64) -> Self {
        let mut network = Self::switched_off(size, settings, seed);
        (0..size).for_each(|node| network.start(node));
        network
    }

    fn switched_off(size: usize, settings: &Settings, seed: u64) -> Self {
        Self {
            now: Instant::ORIGIN,
            random: StdRng::seed_from_u64(seed),
            sent: Vec::new(),
            activity: Vec::new(),
            probes: 0,
            harmed: 0,
            loops: None,
            seed,
            stations: (0..size).map(|node| Station::new(node, settings)).collect(),
            links: vec![BTreeMap::new(); size],
            channel: None,
            flows: Vec::new(),
            transfers: Vec::new(),
            events: BTreeMap::new(),
            scheduled: 0,
        }
    }

    /// Nodes joined along each of the paths.
    pub fn with_paths(paths: &[&[usize]], settings: &Settings, seed: u64) -> Self {
        let size = paths.iter().copied().flatten().max().unwrap() + 1;
        let mut network = Self::new(size, settings, seed);
        for pair in paths.iter().flat_map(|path| path.windows(2)) {
            network.link(pair[0], pair[1], Link::default());
        }
        network
    }

    pub fn line(size: usize, settings: &Settings) -> Self {
        Self::with_paths(&[&(0..size).collect::<Vec<_>>()], settings, 1)
    }

    pub fn size(&self) -> usize {
        self.stations.len()
    }

    #[track_caller]
    pub fn run_until(
        &mut self,
        limit: Duration,
        step: Duration,
        what: &str,
        mut holds: impl FnMut(&mut Self) -> bool,
    ) {
        let end = self.now + limit;
        while !holds(self) {
            assert!(self.now < end, "{what} did not come within {limit:?}");
            self.run(step);
        }
    }

    pub fn await_suspicion(&mut self, limit: Duration) {
        self.run_until(limit, ms(1), "a suspicion", |network| !network.suspected().is_empty());
    }

    pub fn run(&mut self, span: Duration) {
        let end = self.now + span;
        let mut at_one_instant = 0;
        while let Some((at, event)) = self.next_event(end) {
            at_one_instant = if at == self.now { at_one_instant + 1 } else { 0 };
            assert!(at_one_instant < 100_000, "seed {}: time stands still", self.seed);
            self.now = at;
            match event {
                Event::Wake(node) => self.wake(node),
                Event::Resume(node) => self.resume(node),
                Event::Read(node) => self.read_socket(node),
                Event::Arrive(node, transmission) => self.arrive(node, transmission),
                Event::Tunneled(node, transmission) => match self.channel {
                    Some(_) => self.take_in(node, &transmission),
                    None => self.arrive(node, transmission),
                },
                Event::Depart(from, to, packet) => self.depart(from, to, packet),
                Event::NextPacket(flow) => self.send_next_packet(flow),
                Event::TransferTimer(transfer) => self.check_transfer_timers(transfer),
                Event::Leave(node, bytes) => self.capture(node, true, bytes),
                Event::Solicit(node, neighbor) => self.solicit(node, neighbor),
                Event::ReadCounters(node) => self.read_counters(node),
                Event::Channel => self.step_channel(),
            }
        }
        self.now = end;
    }

    fn next_event(&mut self, end: Instant) -> Option<(Instant, Event)> {
        let on_channel = self.channel.as_ref().and_then(Channel::deadline).filter(|at| *at <= end);
        match self.events.first_entry() {
            Some(entry) if entry.key().0 <= on_channel.unwrap_or(end) => {
                Some((entry.key().0, entry.remove()))
            }
            _ => on_channel.map(|at| (at, Event::Channel)),
        }
    }

    /// What `aodvctl` would show.
    pub fn describe(&mut self, node: usize) -> Snapshot {
        self.input(node, Input::Status);
        self.stations[node].snapshot.take().expect("the node is running")
    }

    pub fn dropped(&mut self, node: usize, reason: &str) -> u64 {
        self.describe(node).stats.dropped[reason]
    }

    /// When which node published `event`, and about whom.
    pub fn events(&self, event: &str) -> Vec<(Instant, usize, usize)> {
        let matching = self.activity.iter().filter(|(.., activity)| activity.event == event);
        matching.map(|(at, node, activity)| (*at, *node, node_at(activity.address))).collect()
    }

    /// The nodes that an honest node has ever blacklisted.
    pub fn convicted(&self) -> Vec<usize> {
        self.named_by_honest_nodes("blacklisted")
    }

    /// The nodes that an honest node has ever suspected.
    pub fn suspected(&self) -> Vec<usize> {
        self.named_by_honest_nodes("suspected")
    }

    /// The honest nodes that an honest node has ever suspected, alone or as an end of a link
    /// between two such. An attacker's links deserve the suspicion.
    pub fn wrongly_suspected(&self) -> BTreeSet<usize> {
        let events = self.activity.iter().filter(|(_, judge, activity)| {
            activity.event == "link_suspected" && self.is_honest(*judge)
        });
        let links = events.map(|(.., activity)| {
            let other = activity.detail.split([' ', ':']).find_map(|word| word.parse().ok());
            [activity.address, other.expect("the detail names the other end")].map(node_at)
        });
        let ends = links.filter(|ends| ends.iter().all(|end| self.is_honest(*end))).flatten();
        ends.chain(self.suspected()).filter(|node| self.is_honest(*node)).collect()
    }

    pub fn wrongly_convicted(&self) -> BTreeSet<usize> {
        self.convicted().into_iter().filter(|node| self.is_honest(*node)).collect()
    }

    /// If `AODV_EVENTS` is set, prints what each node's `aodvctl monitor` would, timed from `start`.
    pub fn trace(&self, start: Instant) {
        if std::env::var_os("AODV_EVENTS").is_some() {
            for (at, node, activity) in &self.activity {
                let at = (*at - start).as_secs_f64() - (start - *at).as_secs_f64();
                let about = node_at(activity.address);
                println!("{at:.3} node {node}: {} {about}: {}", activity.event, activity.detail);
            }
        }
    }

    fn named_by_honest_nodes(&self, event: &str) -> Vec<usize> {
        let events = self.events(event).into_iter();
        let honest = events.filter(|(_, judge, _)| self.is_honest(*judge));
        let mut named: Vec<_> = honest.map(|(.., named)| named).collect();
        named.sort_unstable();
        named.dedup();
        named
    }

    fn schedule(&mut self, at: Instant, event: Event) {
        self.scheduled += 1;
        self.events.insert((at.max(self.now), self.scheduled), event);
    }
}

pub fn for_seeds(count: u64, test: impl Fn(u64)) {
    seeds(count).for_each(test);
}

/// The first `count`. `AODV_SEEDS=FIRST..END` picks others, for a wider sweep or to repeat a
/// failure.
pub fn seeds(count: u64) -> Range<u64> {
    let chosen = std::env::var("AODV_SEEDS").ok().map(|range| {
        let (first, end) = range.split_once("..").expect("AODV_SEEDS looks like 0..1000");
        first.parse().unwrap()..end.parse().unwrap()
    });
    chosen.unwrap_or(0..count)
}
