//! The `[[flow]]` and `[random_flows]` tables.

use std::time::Duration;

use anyhow::Result;
use rand::rngs::StdRng;
use rand::seq::SliceRandom;
use rand::{RngExt, SeedableRng};
use serde::Deserialize;
use toml::Spanned;

use super::units::{Positive, Time};
use super::{Number, Reader};
use crate::flow::SMALLEST_DATAGRAM;

/// What fits a 1500-byte frame, so that a datagram and a packet are the same thing.
const LARGEST_DATAGRAM: usize = 1472;

/// Each datagram's fate is kept in memory, and sent by a thread of the lab.
const HIGHEST_RATE: f64 = 10_000.0;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct FlowTable {
    from: Number,
    to: Number,
    rate: Option<Spanned<Positive>>,
    size: Option<Number>,
    #[serde(default)]
    start: Time,
    stop: Option<Spanned<Time>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct RandomTable {
    count: Number,
    rate: Option<Spanned<Positive>>,
    size: Option<Number>,
    #[serde(default)]
    start_within: Time,
}

/// One constant-rate flow.
#[derive(Clone, Debug, PartialEq)]
pub struct FlowPlan {
    pub from: usize,
    pub to: usize,
    pub rate: f64,
    pub size: usize,
    pub start: Duration,
    pub stop: Option<Duration>,
}

impl FlowPlan {
    /// How many datagrams are due in a run of this length.
    pub fn count(&self, duration: Duration) -> usize {
        let span = self.stop.unwrap_or(duration).min(duration).saturating_sub(self.start);
        // Rounding must not add a datagram that is due at the very end.
        (span.as_secs_f64() * self.rate - 1e-6).ceil() as usize
    }
}

/// A scenario's flows, before a seed is chosen.
#[derive(Clone, Debug)]
pub struct Traffic {
    listed: Vec<FlowPlan>,
    random: Option<Random>,
}

#[derive(Clone, Debug)]
struct Random {
    count: usize,
    candidates: Vec<usize>,
    rate: f64,
    size: usize,
    start_within: Duration,
}

impl Traffic {
    pub fn len(&self) -> usize {
        self.listed.len() + self.random.as_ref().map_or(0, |random| random.count)
    }

    /// The listed flows, then random ones between distinct nodes.
    pub fn flows(&self, seed: u64) -> Vec<FlowPlan> {
        let mut flows = self.listed.clone();
        if let Some(Random { count, mut candidates, rate, size, start_within }) =
            self.random.clone()
        {
            // Inverted, so as not to repeat the numbers that placed the nodes.
            let mut random = StdRng::seed_from_u64(!seed);
            candidates.shuffle(&mut random);
            for &[from, to] in candidates.as_chunks().0.iter().take(count) {
                let start = start_within.mul_f64(random.random());
                flows.push(FlowPlan { from, to, rate, size, start, stop: None });
            }
        }
        flows
    }
}

/// `honest` lists the nodes that a random flow may start or end at.
pub fn read(
    reader: &Reader,
    listed: &[FlowTable],
    random: Option<&RandomTable>,
    honest: Vec<usize>,
    duration: Duration,
) -> Result<Traffic> {
    let listed = listed.iter().map(|table| flow(reader, table, duration)).collect::<Result<_>>()?;
    let Some(table) = random else { return Ok(Traffic { listed, random: None }) };
    let (count, most) = (*table.count.get_ref(), honest.len() / 2);
    reader.source.require(
        count <= most,
        &table.count,
        format!("each flow takes two honest nodes of its own; lower `count` to {most}"),
    )?;
    let (rate, size) = pace(reader, table.rate.as_ref(), table.size.as_ref())?;
    let start_within = table.start_within.0;
    let random = Some(Random { count, candidates: honest, rate, size, start_within });
    Ok(Traffic { listed, random })
}

fn flow(reader: &Reader, table: &FlowTable, duration: Duration) -> Result<FlowPlan> {
    let (from, to) = (reader.node(&table.from)?, reader.node(&table.to)?);
    let (source, start) = (reader.source, table.start.0);
    source.require(from != to, &table.to, "the flow ends where it starts; name another node")?;
    let remedy = "this flow starts when the run is over; lower `start` or raise `duration`";
    source.require(start < duration, &table.from, remedy)?;
    if let Some(stop) = &table.stop {
        source.require(stop.get_ref().0 > start, stop, "put `stop` after `start`")?;
    }
    let (rate, size) = pace(reader, table.rate.as_ref(), table.size.as_ref())?;
    let stop = table.stop.as_ref().map(|stop| stop.get_ref().0);
    Ok(FlowPlan { from, to, rate, size, start, stop })
}

fn pace(
    reader: &Reader,
    rate: Option<&Spanned<Positive>>,
    size: Option<&Number>,
) -> Result<(f64, usize)> {
    if let Some(rate) = rate {
        let remedy = format!("`rate` is in datagrams a second; give at most {HIGHEST_RATE}");
        reader.source.require(rate.get_ref().0 <= HIGHEST_RATE, rate, remedy)?;
    }
    if let Some(size) = size {
        let fits = (SMALLEST_DATAGRAM..=LARGEST_DATAGRAM).contains(size.get_ref());
        let remedy = format!("give a `size` from {SMALLEST_DATAGRAM} to {LARGEST_DATAGRAM} bytes");
        reader.source.require(fits, size, remedy)?;
    }
    Ok((rate.map_or(50.0, |rate| rate.get_ref().0), size.map_or(512, |size| *size.get_ref())))
}
