//! Putting a leased address on the mesh interfaces.

use ipnet::Ipv4Net;

use super::host::{Host, NETLINK_REMEDY};
use crate::linux::netlink::Snapshot;
use crate::linux::{Context, SystemError};

impl Host {
    /// Makes the lease the only /32 of the prefix on each interface, which also clears away what a
    /// crash has left. Returns whether anything changed.
    pub(super) async fn apply_lease(
        &self,
        interfaces: &[String],
        prefix: Ipv4Net,
        kernel: &Snapshot,
    ) -> Result<bool, SystemError> {
        let lease = self.plan.lease.filter(|lease| prefix.contains(lease)).map(Ipv4Net::from);
        let mut has_changed = false;
        for link in kernel.links.iter().filter(|link| interfaces.contains(&link.name)) {
            let action = format!("change the address of {}", link.name);
            for &address in &link.addresses {
                if address.prefix_len() == 32 && prefix.contains(&address) && Some(address) != lease
                {
                    self.netlink
                        .delete_address(link.index, address)
                        .await
                        .cannot(&action, NETLINK_REMEDY)?;
                    has_changed = true;
                }
            }
            if let Some(lease) =
                lease.filter(|lease| link.addresses.iter().all(|held| held.addr() != lease.addr()))
            {
                self.netlink
                    .add_host_address(link.index, lease.addr())
                    .await
                    .cannot(&action, NETLINK_REMEDY)?;
                has_changed = true;
            }
        }
        Ok(has_changed)
    }
}
