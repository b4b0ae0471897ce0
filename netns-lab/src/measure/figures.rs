//! A run's entry in `results.json`. Other programs read it: add fields, but rename none.

use std::collections::BTreeSet;
use std::net::Ipv4Addr;

use serde::Serialize;

use super::backbone::BackboneFigures;
use super::starvation::Load;
use super::{Log, Usage, Verdict};
use crate::attack::Fate;
use crate::flow::Record;
use crate::scenario::{Attacker, FlowPlan};
use crate::stage::Cast;

/// Shares run from 0 to 1. A figure that has no meaning in a run, such as the delay when nothing
/// arrived, is null.
#[derive(Debug, Serialize)]
pub struct Figures {
    pub name: String,
    pub seed: u64,
    pub keyed: bool,
    pub sent: usize,
    pub delivered: usize,
    pub delivery: Option<f64>,
    pub loss: Option<f64>,
    pub sent_without_honest_path: Option<f64>,
    pub delivery_with_honest_path: Option<f64>,
    pub throughput_bit_s: f64,
    pub mean_delay_ms: Option<f64>,
    pub median_delay_ms: Option<f64>,
    pub p95_delay_ms: Option<f64>,
    pub longest_outage_s: Option<f64>,
    pub restored_s: Option<f64>,
    pub delivery_after_conviction: Option<f64>,
    pub control_packets: u64,
    pub control_bytes: u64,
    pub arp_packets: u64,
    pub arp_bytes: u64,
    pub control_packets_per_data_packet: Option<f64>,
    pub control_bytes_per_data_packet: Option<f64>,
    pub attackers: Vec<Ipv4Addr>,
    pub attracted_packets: usize,
    pub convicted: BTreeSet<Ipv4Addr>,
    pub true_convictions: usize,
    pub false_convictions: usize,
    pub time_to_block_s: Option<f64>,
    pub convictions: Vec<Conviction>,
    pub flows: Vec<FlowFigures>,
    pub backbone: Option<BackboneFigures>,
    pub startup_s: f64,
    pub warm_up_s: f64,
    pub usage: Usage,
    pub starved: bool,
    pub load: Load,
    pub warnings: Vec<String>,
}

/// The first verdict on a node.
#[derive(Debug, Serialize)]
pub struct Conviction {
    pub address: Ipv4Addr,
    /// Whether it had turned malicious by then.
    pub guilty: bool,
    pub at_s: f64,
    pub time_to_block_s: Option<f64>,
    pub by: Ipv4Addr,
    pub detector: String,
    pub reason: String,
    /// How many honest nodes blacklisted it in the end.
    pub observers: usize,
    /// Like `time_to_block_s`, until the last of them did.
    pub time_to_spread_s: Option<f64>,
}

#[derive(Debug, Serialize)]
pub struct FlowFigures {
    pub from: Ipv4Addr,
    pub to: Ipv4Addr,
    pub sent: usize,
    pub delivered: usize,
    pub first_delivery_s: Option<f64>,
    pub longest_outage_s: Option<f64>,
}

impl Figures {
    pub(super) fn new(cast: &Cast, log: &Log) -> Self {
        let flows: Vec<_> = (log.plans.iter().zip(&log.records))
            .map(|(plan, record)| FlowFigures::new(log, plan, record))
            .collect();
        let sent = flows.iter().map(|flow| flow.sent).sum();
        let delivered = flows.iter().map(|flow| flow.delivered).sum();
        let bytes: usize =
            flows.iter().zip(&log.plans).map(|(flow, plan)| flow.delivered * plan.size).sum();

        let (mut with_path, mut delivered_with_path, mut delays) = (0, 0, Vec::new());
        for (flow, time, datagram) in log.datagrams() {
            if log.honest_paths.holds(flow, time) {
                with_path += 1;
                delivered_with_path += usize::from(datagram.delay.is_some());
            }
            delays.extend(datagram.delay.map(|delay| delay.as_secs_f64() * 1e3));
        }
        delays.sort_by(f64::total_cmp);
        let percentile = |percent: usize| delays.get(delays.len() * percent / 100).copied();

        let (routing, arp) = (log.air.routing, log.air.arp);
        let (control_packets, control_bytes) =
            (routing.packets + arp.packets, routing.bytes + arp.bytes);
        let convictions = convictions(cast, log);
        let true_convictions = convictions.iter().filter(|conviction| conviction.guilty).count();
        let blocks: Vec<_> = convictions.iter().filter_map(|one| one.time_to_block_s).collect();
        let complaint = log.load.complaint();
        Self {
            name: cast.variant.name.clone(),
            seed: cast.seed,
            keyed: cast.variant.keyed,
            sent,
            delivered,
            delivery: per(delivered as f64, sent),
            loss: per((sent - delivered) as f64, sent),
            sent_without_honest_path: per((sent - with_path) as f64, sent),
            delivery_with_honest_path: per(delivered_with_path as f64, with_path),
            throughput_bit_s: 8.0 * bytes as f64 / cast.scenario.duration.as_secs_f64(),
            mean_delay_ms: per(delays.iter().sum(), delays.len()),
            median_delay_ms: percentile(50),
            p95_delay_ms: percentile(95),
            longest_outage_s: flows
                .iter()
                .filter_map(|flow| flow.longest_outage_s)
                .reduce(f64::max),
            restored_s: restored(log),
            delivery_after_conviction: delivery_after(log, &convictions),
            control_packets,
            control_bytes,
            arp_packets: arp.packets,
            arp_bytes: arp.bytes,
            control_packets_per_data_packet: per(control_packets as f64, delivered),
            control_bytes_per_data_packet: per(control_bytes as f64, delivered),
            attackers: log.malicious.keys().map(|&node| cast.scenario.address(node)).collect(),
            attracted_packets: log
                .malicious
                .keys()
                .filter_map(|node| log.air.transit.get(node))
                .sum(),
            convicted: convictions.iter().map(|conviction| conviction.address).collect(),
            true_convictions,
            false_convictions: convictions.len() - true_convictions,
            time_to_block_s: per(blocks.iter().sum(), blocks.len()),
            convictions,
            flows,
            backbone: BackboneFigures::new(log),
            startup_s: log.startup.as_secs_f64(),
            warm_up_s: log.warm_up.as_secs_f64(),
            usage: log.usage.clone(),
            starved: complaint.is_some(),
            load: log.load,
            warnings: log.warnings.iter().cloned().chain(complaint).collect(),
        }
    }
}

impl FlowFigures {
    fn new(log: &Log, plan: &FlowPlan, record: &Record) -> Self {
        let datagrams = record.datagrams.iter();
        let first_arrival = datagrams.filter_map(|one| Some(one.sent + one.delay?)).min();
        Self {
            from: log.addresses[plan.from],
            to: log.addresses[plan.to],
            sent: record.sent(),
            delivered: record.delivered(),
            first_delivery_s: first_arrival
                .map(|arrival| (arrival - record.datagrams[0].sent).as_secs_f64()),
            longest_outage_s: first_arrival
                .or(record.datagrams.first().map(|first| first.sent))
                .map(|since| record.longest_outage_after(since).as_secs_f64()),
        }
    }
}

fn per(amount: f64, count: usize) -> Option<f64> {
    (count > 0).then(|| amount / count as f64)
}

/// The last loss that ends a window in which too few datagrams arrived, unless the run ends so.
fn restored(log: &Log) -> Option<f64> {
    const WINDOW_S: f64 = 2.0;
    const ENOUGH: f64 = 0.95;
    let mut datagrams: Vec<_> =
        log.datagrams().map(|(_, time, one)| (time, one.delay.is_some())).collect();
    datagrams.sort_by(|one, other| one.0.total_cmp(&other.0));
    let falls_short = |end: &usize| {
        let start = datagrams.partition_point(|(time, _)| *time <= datagrams[*end].0 - WINDOW_S);
        let window = &datagrams[start..=*end];
        (window.iter().filter(|(_, arrived)| *arrived).count() as f64)
            < ENOUGH * window.len() as f64
    };
    let last_bad =
        (0..datagrams.len()).rev().filter(|index| !datagrams[*index].1).find(falls_short);
    let restored = last_bad.map_or(0.0, |index| datagrams[index].0);
    (last_bad.is_none() || restored + WINDOW_S <= datagrams.last()?.0).then_some(restored)
}

fn delivery_after(log: &Log, convictions: &[Conviction]) -> Option<f64> {
    let guilty = convictions.iter().filter(|conviction| conviction.guilty);
    let since = guilty.map(|conviction| conviction.at_s).reduce(f64::max)?;
    let later: Vec<_> = log.datagrams().filter(|(_, time, _)| *time >= since).collect();
    per(later.iter().filter(|(.., one)| one.delay.is_some()).count() as f64, later.len())
}

fn convictions(cast: &Cast, log: &Log) -> Vec<Conviction> {
    let mut convictions: Vec<Conviction> = Vec::new();
    for verdict in &log.verdicts {
        match convictions.iter_mut().find(|known| known.address == verdict.convict) {
            Some(known) => {
                known.observers += 1;
                let later = verdict.time - known.at_s;
                known.time_to_spread_s = known.time_to_block_s.map(|block| block + later);
            }
            None => convictions.push(conviction(cast, log, verdict)),
        }
    }
    convictions
}

fn conviction(cast: &Cast, log: &Log, verdict: &Verdict) -> Conviction {
    let culprit = cast.attackers().iter().find(|attacker| {
        let turned = log.malicious.get(&attacker.node);
        // Roles are read less often than blacklists, so any seat that it ever had counts.
        let has_begun = !attacker.attack.is_patient
            || log.rolls.iter().any(|roll| roll.is_seated(attacker.node));
        cast.scenario.address(attacker.node) == verdict.convict
            && has_begun
            && turned.is_some_and(|turned| turned.as_secs_f64() <= verdict.time)
    });
    let struck = culprit.and_then(|attacker| first_misdeed(log, attacker));
    let time_to_block_s = struck.map(|struck| (verdict.time - struck).max(0.0));
    Conviction {
        address: verdict.convict,
        guilty: culprit.is_some(),
        at_s: verdict.time,
        time_to_block_s,
        by: log.addresses[verdict.observer],
        detector: verdict.detector.clone(),
        reason: verdict.reason.clone(),
        observers: 1,
        time_to_spread_s: time_to_block_s,
    }
}

/// The first moment at which an attacker could have done harm. If it held back then, the time to
/// block it comes out longer, never shorter.
fn first_misdeed(log: &Log, Attacker { node, attack, .. }: &Attacker) -> Option<f64> {
    let lies = attack.forgery.is_some() || attack.tamper.is_some();
    let lied = log.air.first_reply.get(node).filter(|_| lies);
    let harmed = log.air.first_transit.get(node).filter(|_| attack.data.fate != Fate::Forward);
    lied.into_iter().chain(harmed).copied().reduce(f64::min)
}
