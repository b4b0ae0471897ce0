//! One node, and the part of the daemon that carries out its outputs.

use std::collections::BTreeMap;
use std::net::Ipv4Addr;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use aodvd::node::report::Snapshot;
use aodvd::node::{Input, Interceptor, Node, Output, Saved, Settings, Start, Worker, WorkerName};
use aodvd::routing::{GatewayRole, Interface, LocalConfig, Router};
use aodvd::support::Instant;
use ipnet::Ipv4Net;
use netns_lab::attack::{Attack, Attacker};
use rand::RngExt;

use super::air::{RADIO, mac};
use super::arp::NeighborTable;
use super::driver::Driver;
use super::insider::Insider;
use super::processor::Processor;
use super::stall::Backlog;
use super::trouble::Trouble;
use super::{Event, Network, PREFIX, address, keys_for};

pub(super) struct Station {
    /// `None` while it is switched off.
    node: Option<Node>,
    workers: BTreeMap<WorkerName, Box<Worker>>,
    wakes_at: Option<Instant>,
    pub settings: Settings,
    pub leases: bool,
    /// A patient attacker waits for this.
    pub was_promoted: bool,
    saved: Option<Saved>,
    pub local: LocalConfig,
    /// The kernel's table, to next hops by number.
    pub routes: BTreeMap<Ipv4Net, usize>,
    /// Its kernel forwards by routes that no daemon set.
    pub is_static: bool,
    pub neighbors: NeighborTable,
    pub driver: Driver,
    pub blocked: Vec<Ipv4Addr>,
    pub attack: Option<Attack>,
    /// Present if the attack does not begin when the node starts.
    pub cue: Option<Arc<AtomicBool>>,
    pub cued_at: Option<Instant>,
    pub insider: Option<Insider>,
    pub started: Instant,
    pub snapshot: Option<Snapshot>,
    pub saves: usize,
    pub trouble: Trouble,
    /// Present while it is stalled.
    pub backlog: Option<Backlog>,
    /// Present if it is slow.
    pub processor: Option<Processor>,
}

impl Station {
    pub fn new(node: usize, settings: &Settings) -> Self {
        let radio = Interface { id: RADIO, name: "wlan0".into(), mac: mac(node), mtu: 1500 };
        Self {
            node: None,
            workers: BTreeMap::new(),
            wakes_at: None,
            settings: Settings {
                keys: settings.keys.as_ref().map(|_| keys_for(node)),
                ..settings.clone()
            },
            leases: false,
            was_promoted: false,
            saved: None,
            local: LocalConfig {
                address: address(node),
                aliases: Vec::new(),
                prefix: PREFIX.parse().unwrap(),
                subnets: Vec::new(),
                advertised: Vec::new(),
                diverted: Vec::new(),
                gateway: GatewayRole::Off,
                interfaces: vec![radio],
            },
            routes: BTreeMap::new(),
            is_static: false,
            neighbors: NeighborTable::default(),
            driver: Driver::default(),
            blocked: Vec::new(),
            attack: None,
            cue: None,
            cued_at: None,
            insider: None,
            started: Instant::ORIGIN,
            snapshot: None,
            saves: 0,
            trouble: Trouble::default(),
            backlog: None,
            processor: None,
        }
    }

    pub fn is_on(&self) -> bool {
        self.node.is_some() || self.is_static
    }
}

impl Network {
    pub fn start(&mut self, node: usize) {
        let station = &mut self.stations[node];
        if station.leases {
            station.local.address = Ipv4Addr::UNSPECIFIED;
        }
        let start = station.saved.clone().map_or(Start::First, Start::Saved);
        let attacker = station.attack.clone().map(|attack| match station.cue.clone() {
            Some(cue) => Attacker::on_cue(attack, cue),
            None => Attacker::new(attack),
        });
        let attacker = attacker.map(|attacker| Box::new(attacker) as Box<dyn Interceptor>);
        let attacker = attacker.or_else(|| Some(Box::new(station.insider.clone()?)));
        station.node = Some(Node::new(
            self.now,
            station.settings.clone(),
            start,
            self.random.random(),
            attacker,
        ));
        station.started = self.now;
        self.switch_radio(node, true);
        self.carry_out(node);
        self.attach(node, |_| {});
    }

    /// As by SIGTERM.
    pub fn stop(&mut self, node: usize) {
        self.input(node, Input::Stop);
        assert_eq!(self.stations[node].routes, BTreeMap::new(), "routes left behind");
        self.crash(node);
    }

    /// As by pulling the plug.
    pub fn crash(&mut self, node: usize) {
        let station = &mut self.stations[node];
        (station.node, station.wakes_at, station.backlog) = (None, None, None);
        station.workers.clear();
        station.routes.clear();
        station.blocked.clear();
        (station.is_static, station.neighbors) = (false, NeighborTable::default());
        self.switch_radio(node, false);
    }

    pub(super) fn switch_radio(&mut self, node: usize, is_on: bool) {
        self.channel.iter_mut().for_each(|channel| channel.switch(node, is_on));
    }

    pub fn is_on(&self, node: usize) -> bool {
        self.stations[node].is_on()
    }

    /// Restarts the node cleanly, after a change to what it has stored.
    pub fn restart_with(&mut self, node: usize, change: impl FnOnce(&mut Option<Saved>)) {
        self.stop(node);
        change(&mut self.stations[node].saved);
        self.start(node);
    }

    pub fn configure(&mut self, node: usize, change: impl FnOnce(&mut Settings)) {
        change(&mut self.stations[node].settings);
        self.input(node, Input::Configure(Box::new(self.stations[node].settings.clone())));
    }

    pub fn attach(&mut self, node: usize, change: impl FnOnce(&mut LocalConfig)) {
        change(&mut self.stations[node].local);
        self.input(node, Input::Attach(Some(self.stations[node].local.clone())));
    }

    pub fn inspect<T>(&self, node: usize, look: impl FnOnce(&Router) -> T) -> T {
        self.stations[node].node.as_ref().expect("the node is running").inspect(look)
    }

    pub fn saves(&self, node: usize) -> usize {
        self.stations[node].saves
    }

    pub fn signature_checks(&self, node: usize) -> u64 {
        self.stations[node].node.as_ref().map_or(0, Node::signature_checks)
    }

    pub fn input(&mut self, node: usize, input: Input) {
        if let Some(input) = self.enqueue(node, input) {
            self.handle(node, input);
        }
    }

    pub(super) fn handle(&mut self, node: usize, input: Input) {
        if let Some(backlog) = &mut self.stations[node].backlog {
            backlog.push(input);
        } else if let Some(running) = &mut self.stations[node].node {
            running.handle(self.now, input);
            self.carry_out(node);
        }
    }

    pub(super) fn wake(&mut self, node: usize) {
        let station = &mut self.stations[node];
        if station.backlog.is_none()
            && station.wakes_at.take_if(|at| *at <= self.now).is_some()
            && let Some(running) = &mut station.node
        {
            running.tick(self.now);
            self.carry_out(node);
        }
    }

    fn carry_out(&mut self, node: usize) {
        // What the kernel makes of a packet comes back as input, after the outputs have run dry.
        let mut released = Vec::new();
        let mut lease = None;
        loop {
            let station = &mut self.stations[node];
            let running = station.node.as_mut().unwrap();
            let Some(output) = running.poll() else { break };
            match output {
                Output::Spawn(worker) => drop(station.workers.insert(worker.name(), worker)),
                Output::Stop(name) => drop(station.workers.remove(name)),
                Output::Job(job) => {
                    running.complete(station.workers.get_mut(job.worker()).unwrap().run(job))
                }
                Output::Send { neighbor, ttl, bytes, .. } => self.send_control(
                    node,
                    neighbor.map(|address| self.holder_of(address)),
                    ttl,
                    bytes,
                ),
                Output::SendFrame { bytes, .. } => self.send_frame(node, bytes),
                Output::SetRoute { destination, next_hop } => {
                    let next_hop = self.holder_of(next_hop.address);
                    self.stations[node].routes.insert(destination, next_hop);
                    self.assert_no_loop(node, destination);
                }
                Output::RemoveRoute(destination) => drop(station.routes.remove(&destination)),
                Output::Reinject { packet, .. } => released.push(packet),
                Output::Deliver(error) => self.take_icmp_error(&error),
                Output::Save(_) if station.trouble.is_disk_full => running.confirm_save(false),
                Output::Save(saved) => {
                    (station.saved, station.saves) = (Some(*saved), station.saves + 1);
                    running.confirm_save(true);
                }
                Output::Status(snapshot) => station.snapshot = Some(*snapshot),
                Output::Activity(activity) => {
                    station.was_promoted |= activity.event == "role";
                    self.activity.push((self.now, node, activity));
                }
                Output::Lease(address) => lease = Some(address.unwrap_or(Ipv4Addr::UNSPECIFIED)),
                Output::Block(nodes) => station.blocked = nodes,
                Output::Pin { neighbor, mac } => {
                    let neighbor = self.holder_of(neighbor.address);
                    let pinned = &mut self.stations[node].neighbors.pinned;
                    pinned.remove(&neighbor);
                    pinned.extend(mac.map(|_| neighbor));
                }
                Output::Sample(_) | Output::Discovered { .. } => {}
            }
        }
        let station = &mut self.stations[node];
        if let Some(deadline) = station.node.as_ref().unwrap().deadline()
            && station.wakes_at.is_none_or(|planned| deadline < planned)
        {
            station.wakes_at = Some(deadline);
            self.schedule(deadline, Event::Wake(node));
        }
        if let Some(address) = lease {
            self.attach(node, |local| local.address = address);
        }
        for packet in released {
            self.route(node, packet);
        }
    }

    /// A path that reaches an attacker ends there, as it can send packets wherever it likes.
    fn assert_no_loop(&mut self, from: usize, destination: Ipv4Net) {
        let mut path = vec![from];
        while let station = &self.stations[*path.last().unwrap()]
            && station.attack.is_none()
            && let Some(&next) = station.routes.get(&destination)
            && next < self.size()
        {
            if let Some(loops) = self.loops.as_mut().filter(|_| path.contains(&next)) {
                return *loops += 1;
            }
            assert!(
                !path.contains(&next),
                "seed {}: loop to {destination} at {:?}: {path:?}",
                self.seed,
                self.now
            );
            path.push(next);
        }
    }
}
