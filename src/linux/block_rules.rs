//! The policy rules that stop forwarding for blacklisted nodes in keyed mode.

use std::collections::BTreeSet;
use std::io;
use std::net::Ipv4Addr;

use netlink_packet_route::rule::{RuleAction, RuleAttribute};
use rtnetlink::IpVersion;

use super::netlink::{Netlink, PROTOCOL, dump, io_error};

/// Ahead of the main table, and behind the local one, so that the node itself stays reachable.
const PRIORITY: u32 = 165;

/// Leaves one rule under our protocol number for each of `blocked`, and no other.
pub(crate) async fn reconcile(netlink: &Netlink, blocked: &[Ipv4Addr]) -> io::Result<()> {
    let (handle, ours) = (&netlink.handle, RuleAttribute::Protocol(PROTOCOL.into()));
    let rules = match dump(handle.rule().get(IpVersion::V4).execute()).await {
        // A kernel without policy routing has no rules of ours.
        Err(_) if blocked.is_empty() => return Ok(()),
        outcome => outcome?,
    };
    let mut missing: BTreeSet<_> = blocked.iter().copied().collect();
    for rule in rules.into_iter().filter(|rule| rule.attributes.contains(&ours)) {
        let names =
            |node: &Ipv4Addr| rule.attributes.contains(&RuleAttribute::Source((*node).into()));
        match missing.iter().copied().find(names) {
            Some(node) => drop(missing.remove(&node)),
            None => handle.rule().del(rule).execute().await.map_err(io_error)?,
        }
    }
    for node in missing {
        let request = handle.rule().add().v4().source_prefix(node, 32).table_id(0);
        let mut request = request.action(RuleAction::Blackhole).priority(PRIORITY);
        request.message_mut().attributes.push(ours.clone());
        request.execute().await.map_err(io_error)?;
    }
    Ok(())
}
