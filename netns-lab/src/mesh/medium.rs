//! The air: a bridge that floods every frame, and a filter that says who hears whom.

use std::collections::BTreeMap;
use std::fmt::Write;
use std::sync::Mutex;
use std::time::Duration;

use anyhow::{Context, Result};
use aodvd::wire::frame::Mac;
use ipnet::Ipv4Net;

use super::filter::{self, Filter, LOSS_STEPS, port};
use super::{Capture, Namespace, Node};

const BRIDGE: &str = "air";

/// How well one node hears another. The default is a perfect link.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Link {
    /// The chance, from 0 to 1, that one attempt to send a frame fails.
    pub loss: f64,
    /// Bits a second; frames beyond that wait in a queue.
    pub rate: Option<u64>,
}

impl Link {
    /// A link that loses this share of its frames.
    pub fn lossy(loss: f64) -> Self {
        Self { loss, rate: None }
    }
}

/// Who hears whom, keyed by `(sender, hearer)`.
pub type Links = BTreeMap<(usize, usize), Link>;

/// One radio channel, in a namespace of its own.
#[derive(Debug)]
pub struct Medium {
    namespace: Namespace,
    channel: u8,
    is_bridged: bool,
    state: Mutex<Filter>,
}

impl Medium {
    /// Without a bridge, the nodes' ports lead nowhere until a [`super::Channel`] serves them.
    pub(super) fn new(channel: u8, is_bridged: bool) -> Result<Self> {
        let namespace = Namespace::new()?;
        namespace.set_sysctl_if_present("ipv6/conf/default/disable_ipv6", "1")?;
        if is_bridged {
            // A promiscuous bridge hands each frame up once, which is what a capture wants.
            namespace.feed(
                "ip -batch -",
                &format!(
                    "link add {BRIDGE} type bridge ageing_time 0 mcast_snooping 0\n\
                     link set {BRIDGE} promisc on arp off up\n"
                ),
            )?;
            for family in ["iptables", "ip6tables", "arptables"] {
                namespace.set_sysctl_if_present(&format!("bridge/bridge-nf-call-{family}"), "0")?;
            }
            namespace.feed("nft -f -", filter::TABLE)?;
        }
        Ok(Self { namespace, channel, is_bridged, state: Mutex::default() })
    }

    pub(super) fn namespace(&self) -> &Namespace {
        &self.namespace
    }

    /// The name of the nodes' interfaces on this medium.
    pub fn interface(&self) -> String {
        format!("wlan{}", self.channel)
    }

    /// The hardware address of a node's interface on this medium.
    pub fn mac(&self, node: usize) -> [u8; 6] {
        let [.., high, low] = (node + 1).to_be_bytes();
        [0x02, 0x77, 0, self.channel, high, low]
    }

    /// Gives each node an interface on this medium, with that address. An interface that was
    /// deleted can be made again, and has its old links.
    pub fn attach(&self, members: &[(&Node, Ipv4Net)]) -> Result<()> {
        let interface = self.interface();
        let master = if self.is_bridged { format!("master {BRIDGE}") } else { String::new() };
        let mut script = String::new();
        for (node, _) in members {
            let port = port(node.index());
            let mac = self.mac(node.index()).map(|byte| format!("{byte:02x}")).join(":");
            writeln!(
                script,
                "link add {port} up {master} type veth \
                 peer name {interface} address {mac} netns {}",
                node.path()
            )?;
        }
        self.namespace.feed("ip -batch -", &script)?;
        for (node, address) in members {
            // Frames on the air have real checksums and fit the MTU.
            node.run(&format!("ethtool -K {interface} tx off tso off gso off"))?;
            node.feed(
                "ip -batch -",
                &format!(
                    "link set lo up\n\
                     address add {address} broadcast + dev {interface}\n\
                     link set {interface} up\n"
                ),
            )?;
        }
        self.await_ports()
    }

    /// The kernel tells the bridge of a port's carrier up to a second late, and until then the
    /// port is deaf.
    fn await_ports(&self) -> Result<()> {
        // Asking for one link by name makes the kernel deliver its pending carrier event.
        let ready = super::wait_for(Duration::from_secs(30), || {
            let ports = self.namespace.run("bridge link show").ok()?;
            let late: String = ports
                .lines()
                .filter(|line| line.contains("LOWER_UP") && !line.contains("state forwarding"))
                .filter_map(|line| line.split([' ', '@', ':']).nth(2))
                .map(|port| format!("link show dev {port}\n"))
                .collect();
            if late.is_empty() {
                return Some(());
            }
            let _ = self.namespace.feed("ip -batch -", &late);
            None
        });
        ready.context("the medium's ports did not come up")
    }

    /// With overhearing off, a unicast frame reaches only its addressee, as with a blind radio.
    pub fn set_overhearing(&self, on: bool) -> Result<()> {
        let centiseconds = if on { 0 } else { 8_640_000 };
        self.namespace
            .run(&format!("ip link set {BRIDGE} type bridge ageing_time {centiseconds}"))?;
        Ok(())
    }

    /// Has each of the first `nodes` nodes miss this share of the unicast frames that are for
    /// others. A radio repeats a frame only until its addressee has it.
    pub fn set_overhearing_loss(&self, nodes: usize, loss: f64) -> Result<()> {
        let owners = self.owners(nodes);
        let heard = ((1.0 - loss) * LOSS_STEPS).round() - 1.0;
        let spare = if heard < 0.0 {
            String::new()
        } else {
            format!("numgen random mod {LOSS_STEPS} <= {heard} accept")
        };
        let script = format!(
            "table bridge earshot
             delete table bridge earshot
             table bridge earshot {{
                 chain forward {{
                     type filter hook forward priority 1;
                     ether daddr & 01:00:00:00:00:00 == 01:00:00:00:00:00 accept
                     oifname . ether daddr {{ {owners} }} accept
                     {spare}
                     drop
                 }}
             }}\n"
        );
        self.namespace.feed("nft -f -", &script).map(drop)
    }

    /// Gives a unicast frame to any of the first `nodes` nodes this many attempts to cross each link
    /// that is made from now on. Bystanders get one chance to overhear it.
    pub fn set_attempts(&self, nodes: usize, attempts: u8) -> Result<()> {
        let script = format!("add element bridge air owners {{ {} }}", self.owners(nodes));
        self.namespace.feed("nft -f -", &script)?;
        self.state.lock().expect("no edit of the links panicked").retries = attempts - 1;
        Ok(())
    }

    /// Each port with its node's MAC address, as the elements of a set.
    fn owners(&self, nodes: usize) -> String {
        let owner = |node| format!("\"{}\" . {}", port(node), Mac(self.mac(node)));
        (0..nodes).map(owner).collect::<Vec<_>>().join(", ")
    }

    /// Lets two nodes hear each other perfectly.
    pub fn link(&self, a: usize, b: usize) -> Result<()> {
        self.link_with(a, b, Link::default())
    }

    /// Lets two nodes hear each other with this quality.
    pub fn link_with(&self, a: usize, b: usize, link: Link) -> Result<()> {
        self.change(|links| links.extend([((a, b), link), ((b, a), link)]))
    }

    /// Lets `hearer` hear `sender`, and leaves the other direction as it is.
    pub fn link_one_way(&self, sender: usize, hearer: usize, link: Link) -> Result<()> {
        self.change(|links| links.extend([((sender, hearer), link)]))
    }

    /// Takes two nodes out of each other's range. Neither is told.
    pub fn cut(&self, a: usize, b: usize) -> Result<()> {
        self.change(|links| links.retain(|&pair, _| pair != (a, b) && pair != (b, a)))
    }

    /// Makes any number of changes to the links, which take effect at one instant.
    pub fn change(&self, edit: impl FnOnce(&mut Links)) -> Result<()> {
        let mut state = self.state.lock().expect("no edit of the links panicked");
        let mut wanted = state.links.clone();
        edit(&mut wanted);
        for (tool, script) in state.scripts_for(&wanted)? {
            if !script.is_empty() {
                self.namespace.feed(tool, &script)?;
            }
        }
        state.links = wanted;
        Ok(())
    }

    /// Starts to record every frame that any node sends, whether or not another hears it.
    pub fn capture(&self) -> Result<Capture> {
        Capture::start(&self.namespace, BRIDGE)
    }
}
