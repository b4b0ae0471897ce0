//! `aodvctl backbone`, worded for people.

use std::net::Ipv4Addr;

use super::table::{columns, table};
use crate::backbone::view::{Member, View};

pub(super) fn show(view: &View) -> String {
    let mut text = summary(view);
    if !view.members.is_empty() {
        text += "\n";
        text += &tree(&view.members);
    }
    if !view.suspicious.is_empty() {
        let list = |nodes: &[Ipv4Addr]| nodes.iter().map(Ipv4Addr::to_string).collect::<Vec<_>>();
        text += "\n";
        text += &table(
            &view.suspicious,
            [
                ("SUSPICIOUS", &|suspect| suspect.address.to_string()),
                ("MTV", &|suspect| suspect.mtv.map_or("-".into(), |mtv| format!("{mtv:.2}"))),
                ("COMBINED TRUST", &|suspect| format!("{:.2}", suspect.combined_trust)),
                ("WITNESSES", &|suspect| list(&suspect.witnesses).join(", ")),
            ],
        );
    }
    text
}

fn summary(view: &View) -> String {
    let or_none = |node: Option<Ipv4Addr>| node.map_or("none".into(), |node| node.to_string());
    let role = match view.level.zip(view.trust) {
        Some((level, trust)) => format!("{}, level {level}, trust {trust:.2}", view.role.name()),
        None if view.covered => format!("{}, beside a member", view.role.name()),
        None => format!("{}, beside no member", view.role.name()),
    };
    let mut rows = vec![("role", role), ("head", or_none(view.head)), ("vice", or_none(view.vice))];
    if let Some((covered, nodes)) = view.cluster_covered.zip(view.cluster_nodes) {
        rows.push(("coverage", format!("{covered} of the cluster's {nodes} nodes")));
    }
    rows.extend(view.pools.iter().map(|pool| {
        let room = if pool.has_room { "" } else { ", all given out" };
        ("pool", format!("{} to {}, of the seed {}{room}", pool.first, pool.last, pool.seed))
    }));
    rows.push(("leases", view.leases.to_string()));
    rows.extend(view.waiting_for.clone().map(|what| ("waiting for", what)));
    columns(rows.into_iter().map(|(name, value)| [name.into(), value]))
}

/// Each cluster from its seed down, indented by level.
fn tree(members: &[Member]) -> String {
    let mut members: Vec<&Member> = members.iter().collect();
    members.sort_by_key(|member| (member.cluster, member.level, member.address));
    let indent = |member: &Member| " ".repeat(member.level.saturating_sub(1).into());
    let appointer = |member: &&Member| match member.level {
        1 => "its certificate".into(),
        _ if member.appointed_by == member.address => "took over as vice".into(),
        _ => member.appointed_by.to_string(),
    };
    table(
        &members,
        [
            ("MEMBER", &|member| format!("{}{}", indent(member), member.address)),
            ("ROLE", &|member| member.role.name().into()),
            ("LEVEL", &|member| member.level.to_string()),
            ("TRUST", &|member| format!("{:.2}", member.trust)),
            ("APPOINTED BY", &appointer),
        ],
    )
}
