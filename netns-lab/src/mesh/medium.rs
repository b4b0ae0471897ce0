//! The air: a bridge that floods every frame, and a filter that says who hears whom.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Write;
use std::sync::Mutex;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use aodvd::wire::frame::Mac;
use ipnet::Ipv4Net;

use super::{Capture, Namespace, Node};

const BRIDGE: &str = "air";

const FILTER: &str = "
table bridge air {
    map hears { type ifname . ifname : verdict; }
    chain forward {
        type filter hook forward priority 0; policy drop;
        iifname . oifname vmap @hears
    }
}";

/// Loss is drawn in steps of one part in this many.
const LOSS_STEPS: f64 = 10_000.0;

/// How well one node hears another. The default is a perfect link.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Link {
    /// The chance, from 0 to 1, that a frame is lost. Nothing is sent again.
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
    state: Mutex<State>,
}

#[derive(Debug, Default)]
struct State {
    links: Links,
    chains: BTreeSet<String>,
    shaped_ports: BTreeSet<usize>,
}

impl Medium {
    pub(super) fn new(channel: u8) -> Result<Self> {
        let namespace = Namespace::new()?;
        namespace.set_sysctl_if_present("ipv6/conf/default/disable_ipv6", "1")?;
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
        namespace.feed("nft -f -", FILTER)?;
        Ok(Self { namespace, channel, state: Mutex::default() })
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
        let mut script = String::new();
        for (node, _) in members {
            let port = port(node.index());
            let mac = self.mac(node.index()).map(|byte| format!("{byte:02x}")).join(":");
            writeln!(
                script,
                "link add {port} up master {BRIDGE} type veth \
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
        let owner = |node| format!("\"{}\" . {}", port(node), Mac(self.mac(node)));
        let owners = (0..nodes).map(owner).collect::<Vec<_>>().join(", ");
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

        let (mut filter, mut shaping) = (String::new(), String::new());
        for (&pair, link) in &state.links {
            if wanted.get(&pair) != Some(link) {
                writeln!(filter, "delete element bridge air hears {{ {} }}", key(pair))?;
            }
        }
        let mut added = Vec::new();
        for (&pair, link) in &wanted {
            if state.links.get(&pair) != Some(link) {
                ensure!((0.0..=1.0).contains(&link.loss), "loss must be from 0 to 1");
                let verdict = state.verdict(pair.0, link, &mut filter)?;
                state.shape(pair, link, &mut shaping)?;
                added.push(format!("{} : {verdict}", key(pair)));
            }
        }
        if !added.is_empty() {
            writeln!(filter, "add element bridge air hears {{ {} }}", added.join(", "))?;
        }
        for (tool, script) in [("tc -batch -", shaping), ("nft -f -", filter)] {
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

impl State {
    /// The filter's verdict for a link, after adding to `script` the chain that it needs.
    fn verdict(&mut self, sender: usize, link: &Link, script: &mut String) -> Result<String> {
        if *link == Link::default() {
            return Ok("accept".into());
        }
        let lost = (link.loss * LOSS_STEPS).round();
        let class = link.rate.map_or(0, |_| sender + 1);
        let chain = format!("loss_{lost}_class_{class}");
        if self.chains.insert(chain.clone()) {
            let rule = format!("add rule bridge air {chain}");
            writeln!(script, "add chain bridge air {chain}")?;
            if lost < LOSS_STEPS {
                writeln!(
                    script,
                    "{rule} numgen random mod {LOSS_STEPS} >= {lost} \
                     meta priority set 1:{class:x} accept"
                )?;
            }
            writeln!(script, "{rule} drop")?;
        }
        Ok(format!("goto {chain}"))
    }

    /// A slow link is a class, named after the sender, in the queue toward the hearer.
    fn shape(&mut self, pair: (usize, usize), link: &Link, script: &mut String) -> Result<()> {
        let Some(rate) = link.rate else { return Ok(()) };
        let (class, port) = (pair.0 + 1, port(pair.1));
        if self.shaped_ports.insert(pair.1) {
            writeln!(script, "qdisc add dev {port} root handle 1: htb")?;
        }
        writeln!(
            script,
            "class replace dev {port} parent 1: classid 1:{class:x} htb rate {rate}bit quantum 1514\n\
             qdisc replace dev {port} parent 1:{class:x} pfifo limit {}",
            super::QUEUE_FRAMES
        )?;
        Ok(())
    }
}

fn port(node: usize) -> String {
    format!("node{node}")
}

fn key((sender, hearer): (usize, usize)) -> String {
    format!("\"{}\" . \"{}\"", port(sender), port(hearer))
}
