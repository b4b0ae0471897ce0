//! The cases. Each is a small mesh of its own, so that many fit into one run.

use std::fmt::Write;

use crate::stage::flow_port;

/// The attackers that wait begin at this second.
const ONSET: u32 = 4;

/// Cases that share a run.
pub struct Group {
    pub name: &'static str,
    pub seconds: u64,
    pub islands: Vec<Island>,
}

/// The source is node 1, and the destination node 2.
#[derive(Clone, Copy)]
struct Shape {
    paths: &'static [&'static [usize]],
    attackers: &'static [usize],
    /// The attackers' keys.
    keys: &'static str,
}

/// The attacker's honest neighbors, 3 and 4, are on every path.
const RELAY: Shape =
    Shape { paths: &[&[1, 3, 5, 4, 2], &[3, 6, 7, 4]], attackers: &[5], keys: "kind = 'dropper'" };
const CHAIN: Shape = Shape {
    paths: &[&[1, 3, 5, 6, 7, 4, 2], &[3, 8, 9, 10, 11, 4]],
    attackers: &[5, 6, 7],
    keys: "kind = 'chain'\nforge = 'nothing'\ntoward = [DESTINATION]",
};
/// The tunnel saves two hops.
const WORMHOLE: Shape = Shape {
    paths: &[&[1, 3, 7, 8, 9, 10, 4, 2], &[3, 5], &[6, 4]],
    attackers: &[5, 6],
    keys: "kind = 'wormhole'",
};
/// It is on the longer path.
const RUSHER: Shape = Shape {
    paths: &[&[1, 3, 6, 5, 7, 4, 2], &[3, 8, 9, 4]],
    attackers: &[5],
    keys: "kind = 'rusher'",
};

const FAST: &str = "rate = 25\nsize = 160";
const SLOW: &str = "rate = 1\nsize = 160";
const TCP: &str = "transport = 'tcp'\nbytes = 4000";
/// A twentieth of a fast flow, and the rest.
const MOST: &str = "rate = 23.75\nsize = 160";
const FEW: &str = "rate = 1.25\nsize = 600";

const FORTH: [usize; 2] = [1, 2];
const BACK: [usize; 2] = [2, 1];

#[derive(Clone)]
pub struct Island {
    pub name: String,
    shape: Shape,
    /// More keys for the attackers, or `None` if nobody attacks.
    harm: Option<&'static str>,
    waits: bool,
    /// The ends and the keys of each flow that is measured.
    flows: Vec<([usize; 2], &'static str)>,
    /// The ends of a fast flow that is not.
    background: Option<[usize; 2]>,
    /// The scenario's list that has the destination, if a host behind it is the flows' end.
    lan: Option<&'static str>,
}

/// Where an island's parts are in the whole scenario, counted from 0.
pub struct Place {
    pub flows: std::ops::Range<usize>,
    pub attackers: Vec<usize>,
}

impl Island {
    fn new(name: &str, shape: Shape, harm: &'static str, flow: &'static str) -> Self {
        let (name, harm, flows) = (name.into(), Some(harm), vec![(FORTH, flow)]);
        Self { name, shape, harm, waits: false, flows, background: None, lan: None }
    }

    fn in_mid_flow(self) -> Self {
        Self { name: self.name + "-mid", waits: true, ..self }
    }
}

/// No attack, and this harm toward and from hosts, and by each gang or cheat.
fn usual(harm: &'static str, flow: &'static str) -> Vec<Island> {
    let plain = |name: &str| Island::new(name, RELAY, harm, flow);
    let mut islands = vec![Island { harm: None, ..plain("no-attack") }, plain("drop")];
    for (name, lan) in [("gateway", "gateways"), ("subnet", "subnet_routers")] {
        let ways = [("to", FORTH), ("from", BACK)];
        // A connection goes both ways by itself.
        for (way, ends) in &ways[..if flow == TCP { 1 } else { 2 }] {
            let (lan, flows) = (Some(lan), vec![(*ends, flow)]);
            islands.push(Island { lan, flows, ..plain(&format!("{way}-{name}")) });
        }
    }
    let gangs = [("chain", CHAIN), ("wormhole", WORMHOLE), ("rusher", RUSHER)];
    islands.extend(gangs.map(|(name, shape)| Island::new(name, shape, harm, flow)));
    islands
}

pub fn groups() -> [Group; 3] {
    let relay = |name, harm, flow| Island::new(name, RELAY, harm, flow);
    let mut total = usual("", FAST);
    total.extend([
        relay("everything", "messages = 'harmed'", FAST).in_mid_flow(),
        relay("alter", "harm = 'alter'", FAST).in_mid_flow(),
        relay("checksum", "harm = 'checksum'", FAST).in_mid_flow(),
        relay("ttl", "harm = 'ttl'", FAST).in_mid_flow(),
        relay("slow", "", SLOW),
        relay("slow", "", SLOW).in_mid_flow(),
    ]);
    let mixed =
        |name, harm| Island { flows: vec![(FORTH, MOST), (FORTH, FEW)], ..relay(name, harm, FAST) };
    let beside = |name, harm, ends| Island { background: Some(ends), ..relay(name, harm, FAST) };
    let mut part = usual("chance = '5%'", FAST);
    part.extend([
        mixed("size", "sizes = [600, 1500]"),
        mixed("port", "port = LAST_PORT"),
        beside("direction", "chance = '5%'\ntoward = [DESTINATION]", BACK),
        beside("victim", "chance = '5%'\nvictims = [SOURCE]", [3, 2]),
        relay("bursts", "on = '100ms'\noff = '1900ms'", FAST),
    ]);
    let mut tcp = usual("protocol = 'tcp'", TCP);
    tcp.extend([
        relay("everything", "messages = 'harmed'", TCP),
        relay("checksum", "harm = 'checksum'", TCP),
    ]);
    [
        Group { name: "total", seconds: 14, islands: total },
        Group { name: "part", seconds: 40, islands: part },
        Group { name: "tcp", seconds: 6, islands: tcp },
    ]
}

/// The text of a scenario with all of these islands, in which `medium` chooses the medium.
pub fn scenario(islands: &[Island], medium: &str) -> Result<(String, Vec<Place>), std::fmt::Error> {
    let (mut links, mut tables, mut places) = (Vec::new(), String::new(), Vec::new());
    let mut lans = [("gateways", Vec::new()), ("subnet_routers", Vec::new())];
    let (mut nodes, mut flows) = (0, 0);
    for island in islands {
        let Shape { paths, attackers, keys } = island.shape;
        let pairs = paths.iter().flat_map(|path| path.windows(2));
        links.extend(pairs.map(|pair| [nodes + pair[0], nodes + pair[1]]));
        for (_, routers) in lans.iter_mut().filter(|(list, _)| island.lan == Some(list)) {
            routers.push(nodes + 2);
        }
        let background = island.background.map(|ends| (ends, FAST));
        for ([from, to], keys) in island.flows.iter().chain(&background) {
            writeln!(tables, "[[flow]]\nfrom = {}\nto = {}\n{keys}", nodes + from, nodes + to)?;
        }
        let measured = flows..flows + island.flows.len();
        let attackers: Vec<_> =
            attackers.iter().filter(|_| island.harm.is_some()).map(|node| nodes + node).collect();
        if let Some(harm) = island.harm {
            let spares = if harm.contains("messages") { "" } else { "messages = 'spared'" };
            let keys = format!("{keys}\n{harm}\n{spares}")
                .replace("SOURCE", &(nodes + 1).to_string())
                .replace("DESTINATION", &(nodes + 2).to_string())
                .replace("LAST_PORT", &flow_port(measured.end - 1).to_string());
            writeln!(tables, "[[attacker]]\nnodes = {attackers:?}\n{keys}")?;
        }
        for node in attackers.iter().filter(|_| island.waits) {
            writeln!(tables, "[[event]]\nat = {ONSET}\nturn_malicious = {node}")?;
        }
        nodes += paths.iter().copied().flatten().max().unwrap_or(&0);
        flows = measured.end + background.iter().len();
        places.push(Place {
            flows: measured,
            attackers: attackers.iter().map(|node| node - 1).collect(),
        });
    }
    let lans = lans.map(|(list, routers)| format!("{list} = {routers:?}")).join("\n");
    let head = format!("duration = {}\n{medium}\n{lans}\ntopology.links = {links:?}", ONSET + 1);
    Ok((format!("{head}\n{tables}"), places))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::scenario::Scenario;

    #[test]
    fn every_group_is_a_scenario_whose_flows_stay_on_their_islands() {
        for Group { islands, .. } in groups() {
            let (text, places) = scenario(&islands, "overhearing = false").unwrap();
            let scenario = Scenario::parse(&text).unwrap();
            let flows = scenario.traffic.flows(1);
            for Place { flows: measured, attackers } in places {
                let first = flows[measured.start].from.min(flows[measured.start].to);
                assert!(attackers.iter().all(|node| (first + 4..first + 7).contains(node)));
            }
        }
    }
}
