//! The keys `gateways` and `subnet_routers`: nodes with a network behind them.

use std::collections::BTreeMap;
use std::net::Ipv4Addr;

use anyhow::Result;
use ipnet::Ipv4Net;

use super::{File, Reader, Scenario};

const SUBNETS: &str = "192.168.0.0/16";

/// The network behind a node. It has one host.
#[derive(Clone, Copy, Debug)]
pub struct Lan {
    pub network: Ipv4Net,
    /// The node is a gateway, and this stands for the Internet.
    pub is_uplink: bool,
}

pub fn read(reader: &Reader, file: &File) -> Result<BTreeMap<usize, Lan>> {
    let mut lans = BTreeMap::new();
    for (numbers, is_uplink) in [(&file.gateways, true), (&file.subnet_routers, false)] {
        for number in numbers {
            let node = reader.node(number)?;
            let third = u8::try_from(node + 1)
                .map_err(|_| reader.source.error(number, "pick a node up to 255"))?;
            let [first, second] = if is_uplink { [198, 18] } else { [192, 168] };
            let network = Ipv4Net::new_assert(Ipv4Addr::new(first, second, third, 0), 24);
            let is_new = lans.insert(node, Lan { network, is_uplink }).is_none();
            reader.source.require(
                is_new,
                number,
                "this node has a network already; name it once",
            )?;
        }
    }
    Ok(lans)
}

impl Scenario {
    /// What a node's daemon must be told of those networks.
    pub fn lan_settings(&self, node: usize) -> toml::Table {
        let (mut settings, own) = (toml::Table::new(), self.lans.get(&node));
        if self.lans.values().any(|lan| lan.is_uplink) {
            let role = if own.is_some_and(|lan| lan.is_uplink) { "offer" } else { "use" };
            settings.insert("gateway".into(), role.into());
        }
        if self.lans.values().any(|lan| !lan.is_uplink) {
            settings.insert("subnets".into(), vec![SUBNETS].into());
        }
        if let Some(lan) = own.filter(|lan| !lan.is_uplink) {
            settings.insert("advertise".into(), vec![lan.network.to_string()].into());
        }
        settings
    }
}
