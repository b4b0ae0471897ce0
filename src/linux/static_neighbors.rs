//! Keyed mode's permanent neighbor entries, which ARP cannot overwrite. They carry our protocol
//! number, so the leftovers of a killed daemon can be told from an administrator's.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::net::Ipv4Addr;

use netlink_packet_route::AddressFamily;
use netlink_packet_route::neighbour::{
    NeighbourAddress, NeighbourAttribute, NeighbourMessage, NeighbourState,
};

use rtnetlink::Handle;

use super::netlink::{Netlink, PROTOCOL, dump, io_error};

/// An interface index and an address on it.
type Neighbor = (u32, Ipv4Addr);

pub(crate) struct StaticNeighbors {
    handle: Handle,
    pins: BTreeMap<Neighbor, [u8; 6]>,

    /// Neighbors with a permanent entry of the administrator's, which we leave alone.
    fixed: BTreeSet<Neighbor>,
}

impl StaticNeighbors {
    pub(crate) fn new(netlink: &Netlink) -> Self {
        Self { handle: netlink.handle.clone(), pins: BTreeMap::new(), fixed: BTreeSet::new() }
    }

    pub(crate) async fn pin(&mut self, neighbor: Neighbor, mac: Option<[u8; 6]>) -> io::Result<()> {
        match mac {
            Some(mac) => {
                self.pins.insert(neighbor, mac);
                self.add_pin(neighbor, mac).await
            }
            None => {
                self.pins.remove(&neighbor);
                self.reconcile().await
            }
        }
    }

    pub(crate) async fn remove_all(&mut self) -> io::Result<()> {
        self.pins.clear();

        self.reconcile().await
    }

    async fn add_pin(&self, neighbor: Neighbor, mac: [u8; 6]) -> io::Result<()> {
        if self.fixed.contains(&neighbor) {
            return Ok(());
        }
        let request = self.handle.neighbours().add(neighbor.0, neighbor.1.into());
        let mut request =
            request.link_layer_address(&mac).state(NeighbourState::Permanent).replace();
        request.message_mut().attributes.push(NeighbourAttribute::Protocol(PROTOCOL.into()));
        match request.execute().await.map_err(io_error) {
            // The interface has gone. If it comes back, it has another index.
            Err(error) if error.raw_os_error() == Some(nix::libc::ENODEV) => Ok(()),
            outcome => outcome,
        }
    }

    /// Makes the kernel hold what is wanted. It drops neighbor entries when a link goes down.
    pub(crate) async fn reconcile(&mut self) -> io::Result<()> {
        let request = self.handle.neighbours().get().set_address_family(AddressFamily::Inet);
        let entries = dump(request.execute()).await?;
        let mut missing = self.pins.clone();
        self.fixed.clear();
        for entry in
            entries.into_iter().filter(|entry| entry.header.state == NeighbourState::Permanent)
        {
            let Some(neighbor) = neighbor_of(&entry) else { continue };
            let has = |attribute| entry.attributes.contains(&attribute);
            if !has(NeighbourAttribute::Protocol(PROTOCOL.into())) {
                self.fixed.insert(neighbor);
            } else if let Some(mac) = self.pins.get(&neighbor) {
                if has(NeighbourAttribute::LinkLayerAddress(mac.to_vec())) {
                    missing.remove(&neighbor);
                }
            } else {
                self.handle.neighbours().del(entry).execute().await.map_err(io_error)?;
            }
        }
        for (neighbor, mac) in missing {
            self.add_pin(neighbor, mac).await?;
        }
        Ok(())
    }
}

fn neighbor_of(entry: &NeighbourMessage) -> Option<Neighbor> {
    entry.attributes.iter().find_map(|attribute| match attribute {
        NeighbourAttribute::Destination(NeighbourAddress::Inet(address)) => {
            Some((entry.header.ifindex, *address))
        }
        _ => None,
    })
}
