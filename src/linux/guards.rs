//! What keyed mode puts into the kernel: permanent neighbor entries, which ARP cannot overwrite,
//! and rules that stop forwarding for blacklisted nodes. Both carry our protocol number, so the
//! leftovers of a killed daemon can be told from an administrator's.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::net::Ipv4Addr;

use futures_util::TryStreamExt;
use netlink_packet_route::AddressFamily;
use netlink_packet_route::neighbour::{
    NeighbourAddress, NeighbourAttribute, NeighbourMessage, NeighbourState,
};
use netlink_packet_route::rule::{RuleAction, RuleAttribute, RuleMessage};
use rtnetlink::{Handle, IpVersion};

use super::netlink::{Netlink, PROTOCOL, io_error};

/// Ahead of the main table, and behind the local one, so that the node itself stays reachable.
const RULE_PRIORITY: u32 = 165;

/// An interface index and an address on it.
type Neighbor = (u32, Ipv4Addr);

pub(crate) struct Guards {
    handle: Handle,
    pins: BTreeMap<Neighbor, [u8; 6]>,
    blocked: BTreeSet<Ipv4Addr>,
    /// Neighbors with a permanent entry of the administrator's, which we leave alone.
    fixed: BTreeSet<Neighbor>,
}

impl Guards {
    pub(crate) fn new(netlink: &Netlink) -> Self {
        Self {
            handle: netlink.handle.clone(),
            pins: BTreeMap::new(),
            blocked: BTreeSet::new(),
            fixed: BTreeSet::new(),
        }
    }

    pub(crate) async fn pin(&mut self, neighbor: Neighbor, mac: Option<[u8; 6]>) -> io::Result<()> {
        match mac {
            Some(mac) => {
                self.pins.insert(neighbor, mac);
                self.add_pin(neighbor, mac).await
            }
            None => {
                self.pins.remove(&neighbor);
                self.reconcile_pins().await
            }
        }
    }

    pub(crate) async fn block(&mut self, nodes: Vec<Ipv4Addr>) -> io::Result<()> {
        self.blocked = nodes.into_iter().collect();
        self.reconcile_rules().await
    }

    /// Makes the kernel hold what is wanted. It drops neighbor entries when a link goes down.
    pub(crate) async fn reconcile(&mut self) -> io::Result<()> {
        self.reconcile_pins().await.and(self.reconcile_rules().await)
    }

    pub(crate) async fn remove_all(&mut self) -> io::Result<()> {
        self.pins.clear();
        self.blocked.clear();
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

    async fn reconcile_pins(&mut self) -> io::Result<()> {
        let dump = self.handle.neighbours().get().set_address_family(AddressFamily::Inet).execute();
        let entries: Vec<NeighbourMessage> = dump.try_collect().await.map_err(io_error)?;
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

    async fn reconcile_rules(&self) -> io::Result<()> {
        let dump = self.handle.rule().get(IpVersion::V4).execute();
        let rules: Vec<RuleMessage> = match dump.try_collect().await.map_err(io_error) {
            // A kernel without policy routing has no rules of ours.
            Err(_) if self.blocked.is_empty() => return Ok(()),
            outcome => outcome?,
        };
        let mut missing = self.blocked.clone();
        for rule in rules {
            let is_ours = rule.attributes.contains(&RuleAttribute::Protocol(PROTOCOL.into()));
            let names =
                |node: &Ipv4Addr| rule.attributes.contains(&RuleAttribute::Source((*node).into()));
            match missing.iter().copied().find(names) {
                _ if !is_ours => {}
                Some(node) => drop(missing.remove(&node)),
                None => self.handle.rule().del(rule).execute().await.map_err(io_error)?,
            }
        }
        for node in missing {
            let request = self.handle.rule().add().v4().source_prefix(node, 32).table_id(0);
            let mut request = request.action(RuleAction::Blackhole).priority(RULE_PRIORITY);
            request.message_mut().attributes.push(RuleAttribute::Protocol(PROTOCOL.into()));
            request.execute().await.map_err(io_error)?;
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
