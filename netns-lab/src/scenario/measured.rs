//! The links of a real mesh, from a table of measurements or a NetJSON `NetworkGraph`.

use std::collections::BTreeMap;

use anyhow::{Result, anyhow, bail, ensure};
use serde::Deserialize;
use serde_json::Value;

use super::source::Source;
use crate::mesh::MOST_NODES;
use crate::world::Shape;

const COLUMNS: [&str; 4] = ["a", "b", "a_to_b", "b_to_a"];
const SEPARATORS: [char; 4] = [',', ';', '\t', '|'];

/// The share of the frames that arrive, by `(sender, hearer)`.
type Chances = BTreeMap<(usize, usize), f64>;

pub fn read(file: &Source) -> Result<Shape> {
    let is_json = file.text.trim_start().starts_with(['{', '[']);
    let path = file.path.display();
    let (nodes, chances) = if is_json { netjson(&file.text) } else { table(&file.text) }
        .map_err(|error| anyhow!("{path}:{error}"))?;
    ensure!(!chances.is_empty(), "{path}: the file has no links; add at least one");
    ensure!(nodes <= MOST_NODES, "{path}: that makes {nodes} nodes; keep at most {MOST_NODES}");
    let pairs = chances.keys().copied().filter(|(a, b)| a < b).collect();
    let losses = chances.into_iter().map(|(pair, chance)| (pair, 1.0 - chance)).collect();
    Ok(Shape::Graph { nodes, pairs, losses })
}

/// Errors start with the line.
fn table(text: &str) -> Result<(usize, Chances)> {
    let mut lines = (1..).zip(text.lines()).filter(|(_, line)| !line.trim().starts_with('#'));
    let Some((separator, places, width)) = lines.find_map(|(_, line)| header(line)) else {
        bail!("1: no line names the columns; start the file with `{}`", COLUMNS.join(","));
    };
    let mut chances = Chances::new();
    for (number, line) in lines {
        let cells = cells(line, separator);
        if cells.is_empty() || header(line).is_some() {
            continue;
        }
        ensure!(
            cells.len() <= width,
            "{number}: the line has more values than there are columns; write decimals with a point"
        );
        let [a, b, forth, back] = places.map(|place| cells.get(place).map_or("", String::as_str));
        ensure!(
            ![a, b, forth, back].contains(&""),
            "{number}: a value is missing; fill it in, or remove this line"
        );
        let link = || Ok((node(a)?, node(b)?, chance(forth)?, chance(back)?));
        let (a, b, forth, back) =
            link().map_err(|why: anyhow::Error| anyhow!("{number}: {why}"))?;
        ensure!(a != b, "{number}: a link joins two different nodes; remove this line");
        ensure!(
            !chances.contains_key(&(a, b)),
            "{number}: nodes {} and {} have a line already; keep one",
            a + 1,
            b + 1
        );
        chances.extend([((a, b), forth), ((b, a), back)]);
    }
    Ok((chances.keys().map(|pair| pair.0 + 1).max().unwrap_or(0), chances))
}

/// If this is the line of headings: its separator, where our columns are, and how many there are.
fn header(line: &str) -> Option<(char, [usize; 4], usize)> {
    SEPARATORS.into_iter().find_map(|separator| {
        let headings = cells(&line.to_lowercase(), separator);
        let place = |name| headings.iter().position(|cell| cell.replace([' ', '-'], "_") == name);
        let [a, b, forth, back] = COLUMNS.map(place);
        Some((separator, [a?, b?, forth?, back?], headings.len()))
    })
}

/// Without quotes, spaces around them, and empty ones at the end.
fn cells(line: &str, separator: char) -> Vec<String> {
    let mut is_quoted = false;
    let cells = line.split(|letter| {
        is_quoted ^= letter == '"';
        letter == separator && !is_quoted
    });
    let mut cells: Vec<String> = cells.map(|cell| cell.replace('"', "").trim().into()).collect();
    while cells.pop_if(|cell| cell.is_empty()).is_some() {}
    cells
}

fn number(cell: &str) -> Option<f64> {
    cell.trim().replace(',', ".").parse().ok()
}

fn node(cell: &str) -> Result<usize> {
    let is_node = |n: &f64| n.fract() == 0.0 && (1.0..=MOST_NODES as f64).contains(n);
    let node = number(cell).filter(is_node).map(|number| number as usize - 1);
    node.ok_or_else(|| anyhow!("`{cell}` is not a node; number them from 1 to {MOST_NODES}"))
}

fn chance(cell: &str) -> Result<f64> {
    let (text, whole) = cell.strip_suffix('%').map_or((cell, 1.0), |rest| (rest, 100.0));
    let chance = number(text).map(|number| number / whole);
    chance.filter(|chance| (0.0..=1.0).contains(chance)).ok_or_else(|| {
        anyhow!("`{cell}` is not a share of the frames that arrive; write 80% as 0.8 or 80%")
    })
}

#[derive(Deserialize)]
struct Graph {
    metric: Option<String>,
    nodes: Vec<Node>,
    links: Vec<Link>,
}

#[derive(Deserialize)]
struct Node {
    id: Value,
}

#[derive(Deserialize)]
struct Link {
    source: Value,
    target: Value,
    cost: Option<f64>,
    #[serde(default)]
    properties: Value,
}

/// Nodes are numbered in the order of their list. Errors start with the line, or with a space.
fn netjson(text: &str) -> Result<(usize, Chances)> {
    let graph: Graph = serde_json::from_str(text).map_err(|error| {
        anyhow!("{}: {error}; give a NetJSON NetworkGraph, with `nodes` and `links`", error.line())
    })?;
    let metric = graph.metric.as_deref().unwrap_or_default().to_lowercase();
    let mut listed = Vec::new();
    for (link, number) in graph.links.iter().zip(1..) {
        let node = |id: &Value| {
            let place = graph.nodes.iter().position(|node| node.id == *id);
            place.ok_or_else(|| anyhow!(" link {number}: {id} is not in `nodes`; add it there"))
        };
        let (a, b) = (node(&link.source)?, node(&link.target)?);
        ensure!(a != b, " link {number}: a link joins two different nodes; remove this one");
        let chances = link.chances(&metric).filter(|chances| {
            [chances.0, chances.1].iter().all(|chance| (0.0..=1.0).contains(chance))
        });
        let (forth, back) = chances.ok_or_else(|| {
            anyhow!(
                " link {number}: its loss is unknown; give it the `properties` `lq` and `nlq`, from \
                 0 to 1, or a `cost` of 1 or more under `\"metric\": \"etx\"`"
            )
        })?;
        listed.push((a, b, forth, back));
    }
    // Where a link is listed from both ends, each entry speaks for its own direction.
    let backward = listed.iter().map(|&(a, b, _, back)| ((b, a), back));
    let forward = listed.iter().map(|&(a, b, forth, _)| ((a, b), forth));
    Ok((graph.nodes.len(), backward.chain(forward).collect()))
}

impl Link {
    /// From the source to the target, and back.
    fn chances(&self, metric: &str) -> Option<(f64, f64)> {
        let property = |names: [&str; 2]| names.iter().find_map(|n| self.properties[n].as_f64());
        // As in OLSR, link quality is of what the source receives.
        let back = property(["lq", "link_quality"]);
        if let Some(both) = property(["nlq", "neighbor_link_quality"]).zip(back) {
            return Some(both);
        }
        match self.cost.unwrap_or(1.0) {
            1.0 => Some((1.0, 1.0)),
            cost if metric.contains("etx") => Some((cost.powf(-0.5), cost.powf(-0.5))),
            _ => None,
        }
    }
}
