//! The `[topology]` and `[[link]]` tables.

use std::collections::BTreeMap;
use std::path::PathBuf;

use anyhow::{Result, anyhow};
use serde::Deserialize;
use toml::Spanned;

use super::measured;
use super::source::Source;
use super::units::{BitRate, Positive, Share, Time};
use super::{Number, Pair, Reader};
use crate::mesh::{Link, MOST_NODES};
use crate::world::{Point, SPACING, Shape, Topology, Track, Waypoint, setdest};

/// ns-2's default radio range, in metres.
const RANGE: f64 = 250.0;

/// A node that drew a speed near 0 would stand still for the rest of the run.
const SLOWEST: f64 = 0.1;

/// mac80211's limit for long frames.
const ATTEMPTS_ON_MEASURED_LINKS: usize = 4;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Table {
    line: Option<usize>,
    grid: Option<Spanned<Vec<usize>>>,
    links: Option<Vec<Pair>>,
    nodes: Option<Number>,
    file: Option<Spanned<PathBuf>>,
    spacing: Option<Spanned<Positive>>,
    waypoint: Option<Spanned<WaypointTable>>,
    setdest: Option<Spanned<PathBuf>>,
    positions: Option<Vec<Spanned<Vec<f64>>>>,
    range: Option<Spanned<Positive>>,
    loss: Option<Share>,
    pub attempts: Option<Number>,
    pub radio_rate: Option<Spanned<BitRate>>,
}

impl Table {
    pub fn range(&self) -> f64 {
        self.range.as_ref().map_or(RANGE, |range| range.get_ref().0)
    }
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct WaypointTable {
    nodes: usize,
    area: Spanned<Vec<f64>>,
    min_speed: Option<Positive>,
    max_speed: Positive,
    #[serde(default)]
    pause: Time,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct LinkTable {
    between: Pair,
    loss: Option<Share>,
    pub rate: Option<Spanned<BitRate>>,
    #[serde(default)]
    one_way: bool,
}

pub fn read(source: &Source, table: &Spanned<Table>, links: &[LinkTable]) -> Result<Topology> {
    let shape = shape(source, table)?;
    let reader = Reader { source, nodes: shape.nodes() };
    let quality = Link::lossy(table.get_ref().loss.map_or(0.0, |loss| loss.0));
    let mut special = BTreeMap::new();
    for link in links {
        let (a, b) = reader.pair(&link.between)?;
        let loss = link.loss.map_or(quality.loss, |loss| loss.0);
        let forth = Some(Link { loss, rate: link.rate.as_ref().map(|rate| rate.get_ref().0) });
        special.insert((a, b), forth);
        if link.one_way {
            // Two one-way tables make a link that differs by direction.
            special.entry((b, a)).or_insert(None);
        } else {
            special.insert((b, a), forth);
        }
    }
    let attempts = match table.get_ref() {
        Table { attempts: Some(attempts), .. } => {
            let remedy = "give `attempts` from 1 to 16";
            source.require((1..=16).contains(attempts.get_ref()), attempts, remedy)?;
            *attempts.get_ref()
        }
        Table { file: Some(_), .. } => ATTEMPTS_ON_MEASURED_LINKS,
        _ => 1,
    };
    Ok(Topology { shape, quality, special, attempts: attempts as u8, propagation: None })
}

fn shape(source: &Source, spanned: &Spanned<Table>) -> Result<Shape> {
    let table = spanned.get_ref();
    let in_field = table.waypoint.is_some() || table.setdest.is_some() || table.positions.is_some();
    let (is_line, is_grid) = (table.line.is_some(), table.grid.is_some());
    let shapes = [is_line, is_grid, table.links.is_some(), table.file.is_some(), in_field];
    source.require(
        shapes.iter().filter(|&&given| given).count() == 1,
        spanned,
        "give one shape: `line`, `grid`, `links`, `file`, or any of `waypoint`, `setdest` and `positions`",
    )?;
    if let Some(range) = &table.range {
        let remedy = "`range` needs `waypoint`, `setdest` or `positions`; remove it";
        source.require(in_field, range, remedy)?;
    }
    if let Some(spacing) = &table.spacing {
        source.require(
            is_line || is_grid,
            spacing,
            "`spacing` needs `line` or `grid`; remove it",
        )?;
    }
    let spacing = table.spacing.as_ref().map_or(SPACING, |spacing| spacing.get_ref().0);
    if let Some(nodes) = &table.nodes {
        let remedy = "`nodes` goes with `links`; other shapes know their size, so remove it";
        source.require(table.links.is_some(), nodes, remedy)?;
    }
    let sized = |nodes: usize| {
        let remedy = format!("that makes {nodes} nodes; a mesh has from 2 to {MOST_NODES}");
        source.require((2..=MOST_NODES).contains(&nodes), spanned, remedy).map(|()| nodes)
    };

    if let Some(nodes) = table.line {
        return Ok(Shape::grid(sized(nodes)?, 1, spacing, RANGE));
    }
    if let Some(grid) = &table.grid {
        let [columns, rows] = grid.get_ref()[..] else {
            return Err(source.error(grid, "write the grid as [columns, rows]"));
        };
        sized(columns.saturating_mul(rows))?;
        return Ok(Shape::grid(columns, rows, spacing, RANGE));
    }
    if let Some(links) = &table.links {
        let named = links.iter().flat_map(Spanned::get_ref).map(|node| *node.get_ref());
        let nodes = table.nodes.as_ref().map(|nodes| *nodes.get_ref()).or(named.max());
        let reader = Reader { source, nodes: sized(nodes.unwrap_or(0))? };
        let pairs = links.iter().map(|pair| reader.pair(pair)).collect::<Result<_>>()?;
        return Ok(Shape::Graph { nodes: reader.nodes, pairs, losses: BTreeMap::new() });
    }
    if let Some(name) = &table.file {
        return measured::read(&source.beside(name)?);
    }
    let field = field(source, table)?;
    sized(field.nodes())?;
    Ok(field)
}

fn field(source: &Source, table: &Table) -> Result<Shape> {
    let mut tracks = Vec::new();
    if let Some(name) = &table.setdest {
        let file = source.beside(name)?;
        tracks = setdest::parse(&file.text).map_err(|fault| {
            anyhow!("{}:{}: {}", file.path.display(), fault.line, fault.message)
        })?;
    }
    for position in table.positions.iter().flatten() {
        tracks.push(Track::still(point(source, position)?));
    }
    Ok(Shape::Field {
        waypoint: table.waypoint.as_ref().map(|table| waypoint(source, table)).transpose()?,
        tracks,
        range: table.range(),
    })
}

fn waypoint(source: &Source, spanned: &Spanned<WaypointTable>) -> Result<Waypoint> {
    let table = spanned.get_ref();
    let area = point(source, &table.area)?;
    source.require(area[0] > 0.0 && area[1] > 0.0, &table.area, "give both sides above 0")?;
    let fastest = table.max_speed.0;
    let slowest = table.min_speed.map_or(SLOWEST.min(fastest), |speed| speed.0);
    source.require(slowest <= fastest, spanned, "`min_speed` is above `max_speed`; swap them")?;
    let pause = table.pause.0.as_secs_f64();
    Ok(Waypoint { nodes: table.nodes, area, speeds: slowest..=fastest, pause })
}

fn point(source: &Source, value: &Spanned<Vec<f64>>) -> Result<Point> {
    match value.get_ref()[..] {
        [x, y] if x.abs() <= 1e6 && y.abs() <= 1e6 => Ok([x, y]),
        _ => Err(source.error(value, "write this as [x, y], in metres up to a million")),
    }
}
