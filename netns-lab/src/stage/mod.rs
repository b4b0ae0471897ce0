//! One variant of a scenario, alive: its mesh, its routers, and the passing of its time.

mod cast;
mod clock;
mod gpsd;
mod identities;
mod native;
mod neighbor_timers;
mod programs;
mod radio;
mod router;
mod static_routes;

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use tempfile::TempDir;

pub use cast::{Cast, Software, flow_of_port, flow_port};
pub use clock::Clock;
use gpsd::Gpsd;
use neighbor_timers::NeighborTimers;
pub use programs::Programs;
use router::Router;

use crate::mesh::{Capture, Channel, Lag, Links, Mesh, Timebase};
use crate::scenario::{self, Change, FlowPlan, Protocol};
use crate::world::{self, World};

/// How often links follow the movement. At 20 m/s a node goes 2 m in that time.
pub const TICK: Duration = Duration::from_millis(100);

const START_PATIENCE: Duration = Duration::from_secs(120);
const BABEL_PATIENCE: Duration = Duration::from_secs(60);

pub struct Stage<'a> {
    cast: Cast<'a>,
    // Fields drop in order, and the routers must end before their folder goes.
    routers: Vec<Router>,
    channel: Option<Channel>,
    neighbor_timers: Option<NeighborTimers>,
    folder: TempDir,
    gpsd: Vec<Gpsd>,
    mesh: Mesh,
    world: World,
    links: Links,
    built: Clock,
    /// When each attacker turned malicious.
    malicious: BTreeMap<usize, Duration>,
    /// Attackers that are to be woken as soon as they listen.
    to_wake: BTreeSet<usize>,
    /// Whether each attacker among other routers is harming data.
    harming: BTreeMap<usize, bool>,
}

impl<'a> Stage<'a> {
    /// Builds the mesh and waits until its routers are up. Nodes can move for `duration`. Their
    /// logs go to `logs`, or else vanish with the stage.
    pub fn build(cast: Cast<'a>, duration: Duration, logs: Option<&Path>) -> Result<Self> {
        cast.carry_on()?;
        let scenario = cast.scenario;
        let mut builder = Mesh::builder(scenario.nodes())
            .prefix(scenario::prefix(scenario.nodes()))
            .overhearing(scenario.overhearing);
        match cast.variant.protocol {
            Protocol::Babeld | Protocol::BabeldTuned => {
                builder = builder.host_addresses().ipv6(true)
            }
            Protocol::Static => builder = builder.host_addresses(),
            Protocol::Aodvd | Protocol::Ns3Aodv => {}
        }
        if scenario.radio.is_some() {
            builder = builder.unbridged();
        }
        let mut stage = Self {
            cast,
            routers: Vec::new(),
            channel: None,
            neighbor_timers: None,
            folder: tempfile::Builder::new().prefix("netns-lab-").tempdir()?,
            gpsd: Vec::new(),
            mesh: builder.build()?,
            world: World::new(&scenario.topology, cast.seed, duration.as_secs_f64()),
            links: Links::new(),
            built: Clock::start(&Timebase::default(), Duration::ZERO),
            malicious: BTreeMap::new(),
            to_wake: BTreeSet::new(),
            harming: BTreeMap::new(),
        };
        for (&node, lan) in &scenario.lans {
            stage.mesh.add_host(node, lan.network, lan.is_uplink)?;
        }
        for (one, other) in cast.tunnels() {
            stage.mesh.add_tunnel(one, other)?;
        }
        if let Some(loss) = scenario.overhearing_loss {
            stage.mesh().air().set_overhearing_loss(scenario.nodes(), loss)?;
        }
        if let Some(radio) = &scenario.radio {
            let timers = radio.time_scale.map(|scale| NeighborTimers::open(&stage.mesh, scale));
            stage.neighbor_timers = timers.transpose()?;
            let channel = radio::start(&cast, radio, &stage.mesh, stage.folder.path())?;
            stage.built = Clock::start(channel.timebase(), Duration::ZERO);
            stage.channel = Some(channel);
        } else if scenario.topology.attempts > 1 {
            stage.mesh.air().set_attempts(scenario.nodes(), scenario.topology.attempts)?;
        }
        stage.follow_world(Duration::ZERO)?;
        if cast.variant.protocol == Protocol::Static {
            static_routes::install(&stage.mesh, &stage.links)?;
        }
        let folder = stage.folder.path();
        if cast.variant.keyed {
            identities::init(&cast.programs.aodvctl, folder)?;
        }
        for node in stage.mesh.nodes() {
            if let Some(rate) = scenario.radio_rate {
                node.set_rate(rate)?;
            }
            if stage.world.has_positions() {
                stage.gpsd.push(Gpsd::listen(node)?);
            }
            let mut router = Router::new(&cast, node, folder, logs.unwrap_or(folder))?;
            router.start(&cast, node)?;
            stage.routers.push(router);
        }
        for node in 0..scenario.nodes() {
            let is_up = stage.wait(START_PATIENCE, |stage| stage.routers[node].is_ready())?;
            ensure!(is_up, "node {} did not come up in {START_PATIENCE:?}", node + 1);
        }
        stage.await_leases()?;
        Ok(stage)
    }

    /// Flows need their ends' addresses, so the run starts only when every node has one.
    fn await_leases(&mut self) -> Result<()> {
        let leasing = (0..self.routers.len()).filter(|&node| self.routers[node].leases);
        for node in leasing.collect::<Vec<_>>() {
            self.wait(START_PATIENCE, |stage| stage.routers[node].address().is_some())?;
            let address = self.routers[node].address().with_context(|| {
                format!(
                    "node {} got no address in {START_PATIENCE:?}; give it a path to a seed",
                    node + 1
                )
            })?;
            self.mesh.note_address(node, address);
        }
        Ok(())
    }

    /// Lets the scenario's warm-up pass, and then sets loose the attackers that wait for no event.
    pub fn warm_up(&mut self) -> Result<()> {
        if self.cast.variant.protocol.is_babel() {
            self.await_babel_routes()?;
        }
        self.wait(self.cast.scenario.warm_up, |_| false)?;
        for attacker in self.cast.attackers() {
            let turn = Change::TurnMalicious(attacker.node);
            if self.cast.scenario.events.iter().all(|event| event.change != turn) {
                self.apply(turn, Duration::ZERO)?;
            }
        }
        self.advance(Duration::ZERO)
    }

    /// A proactive protocol is measured once it has converged, as it would have in the field.
    fn await_babel_routes(&mut self) -> Result<()> {
        let deadline = self.built.now() + BABEL_PATIENCE;
        for FlowPlan { from, to, .. } in self.cast.flows() {
            if world::path_exists(&self.links, from, to, &BTreeSet::new()) {
                let ask = format!("ip route get {}", self.mesh.address(to));
                let patience = deadline.saturating_sub(self.built.now());
                self.wait(patience, |stage| stage.mesh.node(from).run(&ask).is_ok())?;
            }
        }
        Ok(())
    }

    /// Keeps the nodes at their start until `is_done`, and says whether that came in time.
    fn wait(&mut self, patience: Duration, is_done: impl Fn(&Self) -> bool) -> Result<bool> {
        let deadline = self.built.now() + patience;
        while !is_done(self) {
            self.tend(Duration::ZERO)?;
            if self.built.now() >= deadline {
                return Ok(false);
            }
            self.built.nap_until(self.built.now() + TICK / 2);
        }
        Ok(true)
    }

    /// Brings everything up to `time` after the start. To be called every [`TICK`].
    pub fn advance(&mut self, time: Duration) -> Result<()> {
        self.tend(time)?;
        if self.world.moves() {
            self.follow_world(time)?;
        }
        for node in self.to_wake.clone() {
            if self.routers[node].is_ready() {
                self.routers[node].wake()?;
                self.to_wake.remove(&node);
            }
        }
        for (&node, &since) in &self.malicious {
            let router = &self.routers[node];
            let on = router.attack.as_ref().is_some_and(|attack| attack.is_on(time - since));
            if !router.software.is_aodvd() && self.harming.insert(node, on) != Some(on) {
                router.set_data_plane(self.mesh.node(node), on)?;
            }
        }
        Ok(())
    }

    /// Makes an event happen. Only a caller that watches the run can act on `CutFlow` and `KillHead`.
    pub fn apply(&mut self, change: Change, time: Duration) -> Result<()> {
        match change {
            Change::Cut(a, b) => self.world.force_link(a, b, false),
            Change::Link(a, b) => self.world.force_link(a, b, true),
            Change::CutFlow(_) | Change::KillHead => {}
            Change::Kill(node) => {
                self.routers[node].stop();
                self.world.set_power(node, false);
            }
            Change::Restart(node) => {
                self.routers[node].stop();
                self.routers[node].start(&self.cast, self.mesh.node(node))?;
                self.world.set_power(node, true);
                self.to_wake.extend(self.malicious.contains_key(&node).then_some(node));
            }
            Change::TurnMalicious(node) if self.routers[node].attack.is_some() => {
                self.malicious.entry(node).or_insert(time);
                self.to_wake.insert(node);
            }
            Change::TurnMalicious(_) => {}
        }
        self.follow_world(time)
    }

    fn tend(&mut self, time: Duration) -> Result<()> {
        self.cast.carry_on()?;
        for (router, number) in self.routers.iter_mut().zip(1..) {
            router.check().with_context(|| format!("node {number}"))?;
        }
        self.channel.as_mut().map(Channel::check).transpose()?;
        self.neighbor_timers.as_mut().map(|timers| timers.follow(self.built.now())).transpose()?;
        for (gpsd, track) in self.gpsd.iter_mut().zip(self.world.tracks()) {
            gpsd.serve(track, time.as_secs_f64(), self.built.now().as_secs_f64());
        }
        Ok(())
    }

    fn follow_world(&mut self, time: Duration) -> Result<()> {
        let links = self.world.links_at(time.as_secs_f64());
        let propagation = self.cast.scenario.topology.propagation;
        if let Some((channel, propagation)) = self.channel.as_mut().zip(propagation) {
            channel.set_strengths(&self.world.strengths_at(propagation, time.as_secs_f64()))?;
        } else if links != self.links {
            self.mesh.air().change(|on_air| on_air.clone_from(&links))?;
        }
        self.links = links;
        Ok(())
    }

    /// A clock in the mesh's time, which starts after `lead`.
    pub fn clock(&self, lead: Duration) -> Clock {
        Clock::start(&self.built.timebase, lead)
    }

    /// Starts to record every frame that any node sends.
    pub fn capture(&self) -> Result<Capture> {
        self.channel.as_ref().map_or_else(|| self.mesh.air().capture(), |air| Ok(air.capture()))
    }

    /// The radio channel's lag since the last call.
    pub fn take_lag(&self) -> Lag {
        self.channel.as_ref().map(Channel::take_lag).unwrap_or_default()
    }

    pub fn mesh(&self) -> &Mesh {
        &self.mesh
    }

    pub fn world(&self) -> &World {
        &self.world
    }

    /// Who hears whom now.
    pub fn links(&self) -> &Links {
        &self.links
    }

    /// The nodes that have turned malicious so far, and when.
    pub fn malicious(&self) -> &BTreeMap<usize, Duration> {
        &self.malicious
    }

    /// A scratch folder, in which node 1 has the folder `1`.
    pub fn folder(&self) -> &Path {
        self.folder.path()
    }

    pub fn software(&self, node: usize) -> Software {
        self.routers[node].software
    }

    /// The control sockets of the honest daemons.
    pub fn honest_sockets(&self) -> Vec<(usize, PathBuf)> {
        let routers = self.routers.iter().enumerate();
        let honest = routers.filter(|(_, router)| router.software == Software::Aodvd);
        honest.map(|(node, router)| (node, router.socket())).collect()
    }

    pub fn process_ids(&self) -> Vec<u32> {
        self.routers.iter().filter_map(Router::process_id).collect()
    }
}
