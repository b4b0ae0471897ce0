//! A private link between two nodes, over which they seem to their own daemons to be neighbors.

use anyhow::{Context, Result};
use aodvd::wire::frame::Mac;

use super::{INTERFACE, Mesh};

const TUNNEL: &str = "tunnel0";

impl Mesh {
    /// Joins two nodes by a veth pair. Each one's frames for the other take it in place of the air,
    /// and its broadcasts take both. What comes out of it arrives on [`INTERFACE`].
    pub(crate) fn add_tunnel(&self, one: usize, other: usize) -> Result<()> {
        let mac = |node| Mac(self.air.mac(node));
        self.node(one).run(&format!(
            "ip link add {TUNNEL} address {} type veth peer name {TUNNEL} address {} netns {}",
            mac(one),
            mac(other),
            self.node(other).path()
        ))?;
        for (near, far) in [(one, other), (other, one)] {
            let on_the_way_out = format!("filter add dev {INTERFACE} egress u32 match ether dst");
            let script = format!(
                "qdisc add dev {INTERFACE} clsact\n\
                 {on_the_way_out} {} action mirred egress redirect dev {TUNNEL}\n\
                 {on_the_way_out} {} action mirred egress mirror dev {TUNNEL}\n\
                 qdisc add dev {TUNNEL} clsact\n\
                 filter add dev {TUNNEL} ingress u32 match u32 0 0 \
                 action mirred ingress redirect dev {INTERFACE}\n",
                mac(far),
                Mac::BROADCAST
            );
            let node = self.node(near);
            node.run(&format!("ip link set {TUNNEL} up"))?;
            node.feed("tc -batch -", &script)
                .context("a wormhole needs the kernel's sch_ingress, cls_u32 and act_mirred")?;
        }
        Ok(())
    }
}
