//! Nodes in network namespaces, on a shared medium.
//!
//! Nothing here touches the host's network or its files, so meshes can run side by side, and
//! nothing outlives the process, however it ends. It needs root, and the tools that
//! `netns-lab/setup` installs.
//!
//! ```no_run
//! # use netns_lab::mesh::Mesh;
//! let mesh = Mesh::builder(3).line().build()?;
//! mesh.node(0).run(&format!("ping -c 1 {}", mesh.address(1)))?;
//! mesh.air().cut(0, 1)?;
//! # anyhow::Ok(())
//! ```

mod capture;
mod channel;
mod filter;
mod host;
mod medium;
mod namespace;
mod pinned;
mod process;
mod timebase;
mod tunnel;

use std::net::Ipv4Addr;
use std::ops::Deref;

use anyhow::{Context, Result, ensure};
use ipnet::Ipv4Net;
pub use nix::sys::signal::Signal;

pub use capture::{Capture, Frame};
pub(crate) use capture::{Pcap, packet_socket};
pub(crate) use channel::{Channel, Lag, Strength};
pub use medium::{Link, Links, Medium};
pub use namespace::Namespace;
pub(crate) use namespace::run_tool;
pub use process::{Process, wait_for};
pub(crate) use timebase::Timebase;

/// Every node's interface on the first medium.
pub const INTERFACE: &str = "wlan0";

/// A Linux bridge has no more ports than this.
pub const MOST_NODES: usize = 1023;

/// The length of a slow link's queue, as in ns-2's wireless examples.
const QUEUE_FRAMES: usize = 50;

/// Whether meshes can be made here. A test returns at once if not.
///
/// # Panics
///
/// In CI, where a test that cannot run must fail.
pub fn available() -> bool {
    let Err(error) = Namespace::new() else {
        return true;
    };
    assert!(std::env::var_os("CI").is_none(), "{error:#}");
    // The test harness would swallow `eprintln!`.
    let _ = std::io::Write::write_all(
        &mut std::io::stderr(),
        format!("SKIPPED: {error:#}\n").as_bytes(),
    );
    false
}

/// One machine of a mesh. It derefs to its [`Namespace`], in which to run things.
#[derive(Debug)]
pub struct Node {
    namespace: Namespace,
    index: usize,
    address: Ipv4Addr,
}

impl Node {
    /// The node's number, from 0.
    pub fn index(&self) -> usize {
        self.index
    }

    /// The address of its [`INTERFACE`].
    pub fn address(&self) -> Ipv4Addr {
        self.address
    }

    /// Limits what its radio sends, to all neighbors together, in bits a second. The queue is the
    /// node's own, so it can see its drops.
    pub fn set_rate(&self, rate: u64) -> Result<()> {
        let limit = QUEUE_FRAMES * 1514;
        self.run(&format!(
            "tc qdisc replace dev {INTERFACE} root tbf rate {rate}bit burst 3028 limit {limit}"
        ))?;
        Ok(())
    }
}

impl Deref for Node {
    type Target = Namespace;

    fn deref(&self) -> &Namespace {
        &self.namespace
    }
}

/// Nodes that share a medium. Node 0 has the first address of the prefix, 10.77.0.1 by default.
#[derive(Debug)]
pub struct Mesh {
    nodes: Vec<Node>,
    /// Each has the number of the node that it is behind.
    hosts: Vec<Node>,
    air: Medium,
    prefix: Ipv4Net,
}

impl Mesh {
    /// Starts to describe a mesh of this many nodes, none of which hears another yet.
    pub fn builder(nodes: usize) -> Builder {
        Builder {
            nodes,
            prefix: Ipv4Net::new_assert(Ipv4Addr::new(10, 77, 0, 0), 24),
            links: Links::new(),
            host_addresses: false,
            overhearing: true,
            ipv6: false,
            is_bridged: true,
        }
    }

    /// The node with this number.
    pub fn node(&self, index: usize) -> &Node {
        &self.nodes[index]
    }

    /// All nodes, in order.
    pub fn nodes(&self) -> &[Node] {
        &self.nodes
    }

    /// The address of the node with this number.
    pub fn address(&self, index: usize) -> Ipv4Addr {
        self.nodes[index].address
    }

    /// Notes the address that a node has got by other means.
    pub(crate) fn note_address(&mut self, index: usize, address: Ipv4Addr) {
        self.nodes[index].address = address;
    }

    /// The subnet from which the addresses come.
    pub fn prefix(&self) -> Ipv4Net {
        self.prefix
    }

    /// The medium, on which to change links and capture frames.
    pub fn air(&self) -> &Medium {
        &self.air
    }

    /// Makes a second medium, and gives each listed node a `wlan1` on it with that address.
    /// Nobody hears anybody there until linked.
    pub fn second_medium(&self, members: &[(usize, Ipv4Net)]) -> Result<Medium> {
        let medium = Medium::new(1, true)?;
        let members: Vec<_> =
            members.iter().map(|&(index, address)| (self.node(index), address)).collect();
        medium.attach(&members)?;
        Ok(medium)
    }
}

/// The description of a [`Mesh`].
#[derive(Clone, Debug)]
#[must_use]
pub struct Builder {
    nodes: usize,
    prefix: Ipv4Net,
    links: Links,
    host_addresses: bool,
    overhearing: bool,
    ipv6: bool,
    is_bridged: bool,
}

impl Builder {
    /// Links each node with the next.
    pub fn line(self) -> Self {
        let pairs: Vec<_> = (1..self.nodes).map(|node| (node - 1, node)).collect();
        self.links(&pairs)
    }

    /// Links these pairs, both ways.
    pub fn links(mut self, pairs: &[(usize, usize)]) -> Self {
        let both_ways = pairs.iter().flat_map(|&(a, b)| [(a, b), (b, a)]);
        self.links.extend(both_ways.map(|pair| (pair, Link::default())));
        self
    }

    /// Takes the addresses from this subnet.
    pub fn prefix(self, prefix: Ipv4Net) -> Self {
        Self { prefix, ..self }
    }

    /// Puts a /32 on each interface, so that the kernel has no route to the prefix.
    pub fn host_addresses(self) -> Self {
        Self { host_addresses: true, ..self }
    }

    /// Whether nodes hear unicast frames meant for others. They do by default.
    pub fn overhearing(self, overhearing: bool) -> Self {
        Self { overhearing, ..self }
    }

    /// Whether nodes have IPv6. By default they do not, so that an idle mesh is silent.
    pub fn ipv6(self, ipv6: bool) -> Self {
        Self { ipv6, ..self }
    }

    /// Leaves out the bridge, for a [`Channel`] to take its place.
    pub(crate) fn unbridged(self) -> Self {
        Self { is_bridged: false, ..self }
    }

    /// Makes the mesh.
    pub fn build(self) -> Result<Mesh> {
        ensure!(self.nodes <= MOST_NODES, "a mesh has at most {MOST_NODES} nodes");
        let mut addresses = self.prefix.hosts();
        let mut nodes = Vec::new();
        for index in 0..self.nodes {
            let address = addresses.next().context("the prefix has too few addresses")?;
            let namespace = Namespace::new()?;
            let setting = if self.ipv6 { ("accept_dad", "0") } else { ("disable_ipv6", "1") };
            namespace
                .set_sysctl_if_present(&format!("ipv6/conf/default/{}", setting.0), setting.1)?;
            nodes.push(Node { namespace, index, address });
        }

        let length = if self.host_addresses { 32 } else { self.prefix.prefix_len() };
        let members: Vec<_> =
            nodes.iter().map(|node| (node, Ipv4Net::new_assert(node.address, length))).collect();
        let air = Medium::new(0, self.is_bridged)?;
        if !self.overhearing {
            air.set_overhearing(false)?;
        }
        air.attach(&members)?;
        air.change(|links| *links = self.links)?;
        Ok(Mesh { nodes, hosts: Vec::new(), air, prefix: self.prefix })
    }
}
