//! What arrived, flow by flow and second by second.

use std::net::Ipv4Addr;

use serde::Serialize;

use super::Log;
use super::convictions::Conviction;
use super::figures::per;
use crate::scenario::{Kind, Scenario};

#[derive(Debug, Serialize)]
pub struct FlowFigures {
    pub from: Ipv4Addr,
    pub to: Ipv4Addr,
    pub sent: usize,
    pub delivered: usize,
    pub delivered_in_time: usize,
    /// Of the datagrams that were sent in the second half of the run.
    pub second_half_sent: usize,
    pub second_half_in_time: usize,
    pub delivered_bytes: usize,
    /// Over the time for which the flow ran.
    pub goodput_bit_s: Option<f64>,
    /// From the start of a TCP transfer until all its `bytes` had arrived.
    pub completed_s: Option<f64>,
    pub first_delivery_s: Option<f64>,
    pub longest_outage_s: Option<f64>,
}

impl FlowFigures {
    pub(super) fn new(scenario: &Scenario, log: &Log, flow: usize) -> Self {
        let (plan, record, arrivals) = (&log.plans[flow], &log.records[flow], &log.arrivals[flow]);
        let first_arrival = arrivals.iter().map(|(instant, _)| *instant).min();
        let first_sent = record.datagrams.first().map(|first| first.sent);
        let since_start = |instant| log.seconds(instant) - plan.start.as_secs_f64();
        let delivered_bytes = arrivals.iter().map(|(_, bytes)| bytes).sum();
        let is_complete = plan.kind == Kind::Tcp { bytes: Some(delivered_bytes as u64) };
        let completed_s = arrivals.last().filter(|_| is_complete).map(|last| since_start(last.0));
        let planned_s = plan.end(scenario.duration).saturating_sub(plan.start).as_secs_f64();
        let ran_s = completed_s.unwrap_or(planned_s);
        let second_half = record.since(log.clock.begin + scenario.duration / 2);
        Self {
            from: log.addresses[plan.from],
            to: log.addresses[plan.to],
            sent: record.sent(),
            delivered: record.delivered(),
            delivered_in_time: record.delivered_within(scenario.deadline),
            second_half_sent: second_half.sent(),
            second_half_in_time: second_half.delivered_within(scenario.deadline),
            delivered_bytes,
            goodput_bit_s: (ran_s > 0.0).then(|| 8.0 * delivered_bytes as f64 / ran_s),
            completed_s,
            first_delivery_s: first_arrival.map(|arrival| match first_sent {
                Some(sent) => (arrival - sent).as_secs_f64(),
                None => since_start(arrival),
            }),
            longest_outage_s: first_sent.map(|sent| {
                record.longest_outage_after(first_arrival.unwrap_or(sent)).as_secs_f64()
            }),
        }
    }
}

/// One second of a run.
#[derive(Clone, Copy, Debug, Default, Serialize)]
pub struct Second {
    /// The datagrams sent in it, and how many of those arrived in time.
    pub sent: usize,
    pub delivered_in_time: usize,
    /// The payload that arrived in it.
    pub goodput_bits: usize,
}

pub(super) fn seconds(scenario: &Scenario, log: &Log) -> Vec<Second> {
    let mut seconds = vec![Second::default(); scenario.duration.as_secs_f64().ceil() as usize];
    let last = seconds.len() - 1;
    for (_, time, datagram) in log.datagrams() {
        let second = &mut seconds[last.min(time as usize)];
        second.sent += 1;
        second.delivered_in_time += usize::from(datagram.arrived_within(scenario.deadline));
    }
    for &(instant, bytes) in log.arrivals.iter().flatten() {
        if let Some(second) = seconds.get_mut(log.seconds(instant) as usize) {
            second.goodput_bits += 8 * bytes;
        }
    }
    seconds
}

/// The last loss that ends a window in which too few datagrams arrived, unless the run ends so.
pub(super) fn restored(log: &Log) -> Option<f64> {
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

pub(super) fn delivery_after(log: &Log, convictions: &[Conviction]) -> Option<f64> {
    let guilty = convictions.iter().filter(|conviction| conviction.guilty);
    let since = guilty.map(|conviction| conviction.at_s).reduce(f64::max)?;
    let later: Vec<_> = log.datagrams().filter(|(_, time, _)| *time >= since).collect();
    per(later.iter().filter(|(.., one)| one.delay.is_some()).count() as f64, later.len())
}
