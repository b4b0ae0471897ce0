//! The `[[flow]]` and `[random_flows]` tables.

use std::collections::BTreeSet;
use std::time::Duration;

use anyhow::Result;
use rand::rngs::StdRng;
use rand::seq::SliceRandom;
use rand::{RngExt, SeedableRng};
use serde::Deserialize;
use toml::Spanned;

use super::units::{Positive, Share, Time};
use super::{File, FlowPlan, Kind, Number, Reader};
use crate::flow::SMALLEST_DATAGRAM;

/// What fits a 1500-byte frame, so that a datagram and a packet are the same thing.
const LARGEST_DATAGRAM: usize = 1472;

/// Each datagram's fate is kept in memory, and sent by a thread of the lab.
const HIGHEST_RATE: f64 = 10_000.0;
const MOST_RANDOM_FLOWS: usize = 1000;

/// Without it, flows on a radio would collide in step.
const JITTER_ON_A_RADIO: f64 = 0.25;

#[derive(Clone, Copy, Default, Deserialize, PartialEq)]
#[serde(rename_all = "lowercase")]
enum Transport {
    #[default]
    Udp,
    Tcp,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct FlowTable {
    from: Number,
    to: Number,
    #[serde(default)]
    transport: Transport,
    bytes: Option<Spanned<u64>>,
    rate: Option<Spanned<Positive>>,
    steps: Option<Spanned<Vec<Step>>>,
    jitter: Option<Spanned<Share>>,
    size: Option<Number>,
    response: Option<Number>,
    #[serde(default)]
    start: Time,
    stop: Option<Spanned<Time>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Step {
    at: Spanned<Time>,
    rate: Spanned<Positive>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct RandomTable {
    count: Number,
    rate: Option<Spanned<Positive>>,
    jitter: Option<Spanned<Share>>,
    size: Option<Number>,
    response: Option<Number>,
    #[serde(default)]
    start_within: Time,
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
    /// Its ends mean nothing, and its start is the latest.
    model: FlowPlan,
}

impl Traffic {
    pub fn of(listed: Vec<FlowPlan>) -> Self {
        Self { listed, random: None }
    }

    pub fn len(&self) -> usize {
        self.listed.len() + self.random.as_ref().map_or(0, |random| random.count)
    }

    /// The listed flows, then random ones. Those share no node until the nodes run out.
    pub fn flows(&self, seed: u64) -> Vec<FlowPlan> {
        let mut flows = self.listed.clone();
        let Some(Random { mut candidates, model, .. }) = self.random.clone() else { return flows };
        // Inverted, so as not to repeat the numbers that placed the nodes.
        let mut random = StdRng::seed_from_u64(!seed);
        while flows.len() < self.len() {
            candidates.shuffle(&mut random);
            for &[from, to] in candidates.as_chunks().0.iter().take(self.len() - flows.len()) {
                let start = model.start.mul_f64(random.random());
                flows.push(FlowPlan { from, to, start, ..model.clone() });
            }
        }
        flows
    }
}

/// `honest` lists the nodes that a random flow may start or end at.
pub fn read(
    reader: &Reader,
    file: &File,
    honest: Vec<usize>,
    ns3: &BTreeSet<usize>,
) -> Result<Traffic> {
    let (source, mut listed) = (reader.source, Vec::new());
    let ns3_remedy = "an `ns3` node sends and receives only one-way UDP; pick other ends";
    for table in &file.flow {
        let plan = flow(reader, file, table)?;
        let has_ns3_end = ns3.contains(&plan.from) || ns3.contains(&plan.to);
        source.require(plan.kind == Kind::Udp || !has_ns3_end, &table.from, ns3_remedy)?;
        listed.push(plan);
    }
    let Some(table) = &file.random_flows else { return Ok(Traffic::of(listed)) };
    let count = *table.count.get_ref();
    let remedy = "each flow takes two honest nodes; add nodes, or remove [random_flows]";
    source.require(count == 0 || honest.len() >= 2, &table.count, remedy)?;
    let remedy = format!("lower `count` to {MOST_RANDOM_FLOWS}");
    source.require(count <= MOST_RANDOM_FLOWS, &table.count, remedy)?;
    let mut model = udp(reader, file, &table.rate, &table.jitter, &table.size, &table.response)?;
    source.require(model.kind == Kind::Udp || ns3.is_empty(), &table.count, ns3_remedy)?;
    model.start = table.start_within.0;
    Ok(Traffic { listed, random: Some(Random { count, candidates: honest, model }) })
}

fn flow(reader: &Reader, file: &File, table: &FlowTable) -> Result<FlowPlan> {
    let (from, to) = (reader.node(&table.from)?, reader.node(&table.to)?);
    let (source, start) = (reader.source, table.start.0);
    source.require(from != to, &table.to, "the flow ends where it starts; name another node")?;
    let remedy = "this flow starts when the run is over; lower `start` or raise `duration`";
    source.require(start < file.duration.get_ref().0, &table.from, remedy)?;
    if let Some(stop) = &table.stop {
        source.require(stop.get_ref().0 > start, stop, "put `stop` after `start`")?;
    }
    let mut plan = udp(reader, file, &table.rate, &table.jitter, &table.size, &table.response)?;
    for step in table.steps.iter().flat_map(Spanned::get_ref) {
        let (at, before) = (step.at.get_ref().0, plan.steps.last().map_or(start, |step| step.0));
        source.require(at > before, &step.at, "put each step after the start and the last step")?;
        plan.steps.push((at, rate(reader, &step.rate)?));
    }
    if let Some(bytes) = &table.bytes {
        let remedy = "`bytes` is the length of a TCP transfer; add `transport = \"tcp\"`";
        source.require(table.transport == Transport::Tcp, bytes, remedy)?;
        source.require(*bytes.get_ref() > 0, bytes, "give `bytes` above 0")?;
    }
    if table.transport == Transport::Tcp {
        let paces = [table.rate.is_some(), table.steps.is_some(), table.jitter.is_some()];
        source.require(
            !paces.contains(&true) && table.size.is_none() && table.response.is_none(),
            &table.from,
            "TCP sets its own pace; remove `rate`, `steps`, `jitter`, `size` and `response`",
        )?;
        plan.kind = Kind::Tcp { bytes: table.bytes.as_ref().map(|bytes| *bytes.get_ref()) };
    }
    let stop = table.stop.as_ref().map(|stop| stop.get_ref().0);
    Ok(FlowPlan { from, to, start, stop, ..plan })
}

/// A flow that still lacks its ends and its times.
fn udp(
    reader: &Reader,
    file: &File,
    pace: &Option<Spanned<Positive>>,
    jitter: &Option<Spanned<Share>>,
    size: &Option<Number>,
    response: &Option<Number>,
) -> Result<FlowPlan> {
    for size in [size, response].into_iter().flatten() {
        let fits = (SMALLEST_DATAGRAM..=LARGEST_DATAGRAM).contains(size.get_ref());
        let remedy = format!("give a size from {SMALLEST_DATAGRAM} to {LARGEST_DATAGRAM} bytes");
        reader.source.require(fits, size, remedy)?;
    }
    let usual_jitter = if file.radio.is_some() { JITTER_ON_A_RADIO } else { 0.0 };
    Ok(FlowPlan {
        from: 0,
        to: 0,
        kind: response
            .as_ref()
            .map_or(Kind::Udp, |size| Kind::Request { response: *size.get_ref() }),
        rate: pace.as_ref().map_or(Ok(50.0), |pace| rate(reader, pace))?,
        steps: Vec::new(),
        jitter: jitter.as_ref().map_or(usual_jitter, |jitter| jitter.get_ref().0),
        size: size.as_ref().map_or(512, |size| *size.get_ref()),
        start: Duration::ZERO,
        stop: None,
    })
}

fn rate(reader: &Reader, rate: &Spanned<Positive>) -> Result<f64> {
    let remedy = format!("`rate` is in datagrams a second; give at most {HIGHEST_RATE}");
    reader.source.require(rate.get_ref().0 <= HIGHEST_RATE, rate, remedy)?;
    Ok(rate.get_ref().0)
}
