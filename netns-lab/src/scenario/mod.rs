//! Scenario files. Whatever is wrong with one is reported with file, line and remedy.

mod attackers;
mod events;
mod hosts;
mod measured;
mod radio;
mod schedule;
mod source;
#[cfg(test)]
mod tests;
mod topology;
mod traffic;
mod units;
mod variants;

use std::collections::{BTreeMap, BTreeSet};
use std::net::Ipv4Addr;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Result, bail};
use ipnet::Ipv4Net;
use serde::Deserialize;
use toml::Spanned;

pub use attackers::Attacker;
pub use events::{Change, Event};
pub use hosts::Lan;
pub use radio::{Hardware, Radio, Standard};
pub use schedule::{FlowPlan, Kind};
use source::Source;
pub use source::suggest;
pub use traffic::Traffic;
pub use units::{LONGEST_RUN, Time};
pub use variants::{Protocol, SET_BY_THE_LAB, Variant, defenses};

use crate::world::Topology;

const BUNDLED: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/scenarios");

const DEADLINE: Duration = Duration::from_secs(1);

/// A node's number as people write it, from 1.
type Number = Spanned<usize>;
type Pair = Spanned<Vec<Number>>;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct File {
    #[serde(default)]
    description: String,
    duration: Spanned<Time>,
    #[serde(default)]
    warm_up: Time,
    deadline: Option<Time>,
    seeds: Option<Spanned<BTreeSet<u64>>>,
    variants: Option<Spanned<Vec<Spanned<String>>>>,
    overhearing: Option<Spanned<bool>>,
    overhearing_loss: Option<Spanned<units::Share>>,
    #[serde(default)]
    keyed: bool,
    #[serde(default)]
    seed_nodes: Vec<Number>,
    leased: Option<Spanned<bool>>,
    #[serde(default)]
    ns3: Vec<Number>,
    #[serde(default)]
    gateways: Vec<Number>,
    #[serde(default)]
    subnet_routers: Vec<Number>,
    radio: Option<radio::Table>,
    topology: Spanned<topology::Table>,
    #[serde(default)]
    link: Vec<topology::LinkTable>,
    #[serde(default)]
    flow: Vec<traffic::FlowTable>,
    random_flows: Option<traffic::RandomTable>,
    #[serde(default)]
    attacker: Vec<attackers::Table>,
    #[serde(default)]
    event: Vec<events::Table>,
    #[serde(default)]
    variant: BTreeMap<Spanned<String>, variants::Table>,
    config: Option<Spanned<toml::Table>>,
}

/// A scenario that has been checked.
#[derive(Clone)]
pub struct Scenario {
    pub name: String,
    pub description: String,
    pub duration: Duration,
    pub warm_up: Duration,
    /// A datagram that takes longer is late.
    pub deadline: Duration,
    pub seeds: Vec<u64>,
    pub variants: Vec<Variant>,
    pub overhearing: bool,
    pub overhearing_loss: Option<f64>,
    pub radio_rate: Option<u64>,
    /// The nodes whose certificates make them seeds of the backbone.
    pub seed_nodes: BTreeSet<usize>,
    /// Whether the honest nodes, but for the seeds, lease their addresses in a keyed mesh.
    pub leased: bool,
    /// The nodes that run ns-3's AODV.
    pub ns3: BTreeSet<usize>,
    /// By node. Its flows begin and end at the host there.
    pub lans: BTreeMap<usize, Lan>,
    /// Absent on the bridge.
    pub radio: Option<Radio>,
    pub topology: Topology,
    pub traffic: Traffic,
    pub attackers: Vec<Attacker>,
    pub events: Vec<Event>,
    pub catalog: variants::Catalog,
}

impl Scenario {
    /// Loads a file, or else the bundled scenario of that name.
    pub fn load(name: &Path) -> Result<Self> {
        let is_path = name.extension().is_some() || name.components().count() > 1;
        if is_path || name.is_file() {
            return Self::read(&Source::read(name)?);
        }
        let (name, bundled) = (name.to_string_lossy(), bundled()?);
        match bundled.get(&*name) {
            Some(path) => Self::read(&Source::read(path)?),
            None => bail!(
                "no file or bundled scenario is named `{name}`; {}",
                suggest(&name, bundled.keys().map(String::as_str))
            ),
        }
    }

    /// Reads text as if it were a file beside the bundled scenarios.
    pub fn parse(text: &str) -> Result<Self> {
        Self::read(&Source { path: Path::new(BUNDLED).join("built-in"), text: text.into() })
    }

    /// Any variant, whether or not the scenario lists it.
    pub fn variant(&self, name: &str) -> Result<Variant> {
        self.catalog.find(name)
    }

    pub fn nodes(&self) -> usize {
        self.topology.shape.nodes()
    }

    /// How many still nodes take as much processor time as one run of this variant. Moving nodes
    /// search all the time, and keyed ones check a signature for each message of that. A run on
    /// the radio needs the machine to itself.
    pub fn weight(&self, variant: &Variant) -> usize {
        match (self.topology.shape.moves(), variant.keyed) {
            _ if self.radio.is_some() => usize::MAX,
            (false, _) => self.nodes(),
            (true, false) => self.nodes() * 3 / 2,
            (true, true) => self.nodes() * 3,
        }
    }

    pub fn address(&self, node: usize) -> Ipv4Addr {
        address(self.nodes(), node)
    }

    fn read(source: &Source) -> Result<Self> {
        let file: File = source.parse()?;
        let duration = file.duration.get_ref().0;
        source.require(!duration.is_zero(), &file.duration, "give a `duration` above 0")?;
        if let Some(seeds) = &file.seeds {
            source.require(!seeds.get_ref().is_empty(), seeds, "give at least one seed")?;
        }

        let leased = file.leased.as_ref().filter(|leased| *leased.get_ref());
        if let Some(leased) = leased {
            let remedy =
                "addresses are leased from a seed; add `keyed = true` and `seed_nodes = [1]`";
            source.require(file.keyed && !file.seed_nodes.is_empty(), leased, remedy)?;
        }

        let mut topology = topology::read(source, &file.topology, &file.link)?;
        let reader = &Reader { source, nodes: topology.shape.nodes() };
        let radio = radio::read(reader, &file, &mut topology)?;
        let attackers = attackers::read(reader, &file.attacker)?;
        let is_honest = |node: &usize| attackers.iter().all(|attacker| attacker.node != *node);
        let mut ns3 = BTreeSet::new();
        for number in &file.ns3 {
            let node = reader.node(number)?;
            source.require(is_honest(&node), number, "an ns-3 node cannot attack; pick another")?;
            ns3.insert(node);
        }
        let honest = (0..reader.nodes).filter(is_honest).collect();
        let traffic = traffic::read(reader, &file, honest, &ns3)?;
        let events = events::read(reader, &file.event, &attackers, traffic.len(), duration)?;
        let lans = hosts::read(reader, &file)?;
        let catalog = variants::Catalog {
            source: source.clone(),
            custom: file.variant,
            config: file.config,
            attackers: attackers.len(),
            keyed: file.keyed,
            has_radio: radio.is_some(),
        };
        let mut scenario = Self {
            name: source.path.file_stem().unwrap_or_default().to_string_lossy().into(),
            description: file.description,
            duration,
            warm_up: file.warm_up.0,
            deadline: file.deadline.map_or(DEADLINE, |deadline| deadline.0),
            seeds: file.seeds.map_or(vec![1], |seeds| seeds.into_inner().into_iter().collect()),
            variants: catalog.read(file.variants.as_ref())?,
            overhearing: file.overhearing.is_none_or(Spanned::into_inner),
            overhearing_loss: file.overhearing_loss.map(|loss| loss.get_ref().0),
            radio_rate: file.topology.into_inner().radio_rate.map(|rate| rate.get_ref().0),
            seed_nodes: file
                .seed_nodes
                .iter()
                .map(|node| reader.node(node))
                .collect::<Result<_>>()?,
            leased: leased.is_some(),
            ns3,
            lans,
            radio,
            topology,
            traffic,
            attackers,
            events,
            catalog,
        };
        if let Some(scale) = file.radio.and_then(|radio| radio.time_scale) {
            scenario.set_time_scale(*scale.get_ref()).map_err(|why| source.error(&scale, why))?;
        }
        Ok(scenario)
    }
}

/// The bundled scenarios' files, by name.
pub fn bundled() -> Result<BTreeMap<String, PathBuf>> {
    let mut files = BTreeMap::new();
    for entry in std::fs::read_dir(BUNDLED)? {
        let entry = entry?;
        if let Some(name) = entry.file_name().to_string_lossy().strip_suffix(".toml") {
            files.insert(name.into(), entry.path());
        }
    }
    Ok(files)
}

/// The prefix of a mesh of this size. At least half of it stays unused, as bait needs.
pub fn prefix(nodes: usize) -> Ipv4Net {
    Ipv4Net::new_assert(Ipv4Addr::new(10, 77, 0, 0), if nodes < 128 { 24 } else { 16 })
}

fn address(nodes: usize, node: usize) -> Ipv4Addr {
    prefix(nodes).hosts().nth(node).expect("the prefix has room for every node")
}

/// Turns the node numbers of a file into those of the code.
struct Reader<'a> {
    source: &'a Source,
    nodes: usize,
}

impl Reader<'_> {
    fn node(&self, number: &Number) -> Result<usize> {
        let (value, nodes) = (*number.get_ref(), self.nodes);
        let remedy = format!("there is no node {value}; give a number from 1 to {nodes}");
        self.source.require((1..=nodes).contains(&value), number, remedy)?;
        Ok(value - 1)
    }

    fn pair(&self, pair: &Pair) -> Result<(usize, usize)> {
        match &pair.get_ref()[..] {
            [a, b] if a != b => Ok((self.node(a)?, self.node(b)?)),
            _ => Err(self.source.error(pair, "a link joins two different nodes, like [1, 2]")),
        }
    }
}
