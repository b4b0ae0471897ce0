//! Putting a leased address on the mesh interfaces.

use ipnet::Ipv4Net;

use super::host::Host;
use crate::linux::netlink::{REMEDY, Snapshot};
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
        let lease = self.desired.lease.filter(|lease| prefix.contains(lease)).map(Ipv4Net::from);
        let mut has_changed = false;
        for link in kernel.links.iter().filter(|link| interfaces.contains(&link.name)) {
            let action = format!("change the address of {}", link.name);
            let is_lease =
                |address: &&Ipv4Net| address.prefix_len() == 32 && prefix.contains(*address);
            for &stale in
                link.addresses.iter().filter(is_lease).filter(|&&held| Some(held) != lease)
            {
                self.netlink.delete_address(link.index, stale).await.cannot(&action, REMEDY)?;
                has_changed = true;
            }
            if let Some(lease) = lease.map(|lease| lease.addr())
                && link.addresses.iter().all(|held| held.addr() != lease)
            {
                self.netlink.add_host_address(link.index, lease).await.cannot(&action, REMEDY)?;
                has_changed = true;
            }
        }
        Ok(has_changed)
    }
}
