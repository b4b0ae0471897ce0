//! Hosts that run no daemon, each on a cable to one node.

use anyhow::Result;
use ipnet::Ipv4Net;

use super::{Mesh, Namespace, Node};

const CABLE: &str = "eth0";

impl Mesh {
    /// Puts a host behind a node. The node gets the network's first address, and the host the second.
    /// With `is_uplink` the node's default route leads to the host.
    pub(crate) fn add_host(
        &mut self,
        node: usize,
        network: Ipv4Net,
        is_uplink: bool,
    ) -> Result<()> {
        let [near, far] = [1, 2].map(|place| (network.network().to_bits() + place).into());
        let namespace = Namespace::new()?;
        namespace.set_sysctl_if_present("ipv6/conf/default/disable_ipv6", "1")?;
        let router = self.node(node);
        router.run(&format!(
            "ip link add {CABLE} type veth peer name {CABLE} netns {}",
            namespace.path()
        ))?;
        for (end, address) in [(&router.namespace, near), (&namespace, far)] {
            end.run(&format!("ethtool -K {CABLE} tx off tso off gso off"))?;
            let address = Ipv4Net::new_assert(address, network.prefix_len());
            let script = format!("address add {address} dev {CABLE}\nlink set {CABLE} up\n");
            end.feed("ip -batch -", &script)?;
        }
        namespace.run(&format!("ip route add default via {near}"))?;
        if is_uplink {
            router.run(&format!("ip route add default via {far}"))?;
        }
        router.set_sysctl(&format!("ipv4/conf/{CABLE}/forwarding"), "1")?;
        self.hosts.push(Node { namespace, index: node, address: far });
        Ok(())
    }

    /// Where a flow from or to this node ends: at the host behind it, if there is one.
    pub(crate) fn endpoint(&self, node: usize) -> &Node {
        self.hosts.iter().find(|host| host.index == node).unwrap_or(self.node(node))
    }
}
