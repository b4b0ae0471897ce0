//! A run's entry in `results.json`. Other programs read it: add fields, but rename none.

use std::collections::{BTreeMap, BTreeSet};
use std::net::Ipv4Addr;

use serde::Serialize;

use super::backbone::BackboneFigures;
use super::convictions::{Conviction, Wronged, convictions};
use super::delivery::{FlowFigures, Second, delivery_after, restored, seconds};
use super::overhead::Tallies;
use super::starvation::Load;
use super::{Log, Usage, paths};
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
    pub delivered_in_time: usize,
    pub delivery_in_time: Option<f64>,
    pub cheapest_path_delivery: Option<f64>,
    pub path_stretch: Option<f64>,
    pub loss: Option<f64>,
    pub sent_without_honest_path: Option<f64>,
    pub delivery_with_honest_path: Option<f64>,
    pub throughput_bit_s: f64,
    pub mean_delay_ms: Option<f64>,
    pub median_delay_ms: Option<f64>,
    pub p95_delay_ms: Option<f64>,
    pub p99_delay_ms: Option<f64>,
    pub longest_outage_s: Option<f64>,
    pub restored_s: Option<f64>,
    pub delivery_after_conviction: Option<f64>,
    pub control_packets: u64,
    pub control_bytes: u64,
    pub arp_packets: u64,
    pub arp_bytes: u64,
    pub control_packets_per_data_packet: Option<f64>,
    pub control_bytes_per_data_packet: Option<f64>,
    pub overhead_frames: u64,
    pub overhead_bytes: u64,
    pub overhead_frames_per_packet_sent: Option<f64>,
    pub overhead_bytes_per_packet_sent: Option<f64>,
    pub control_airtime: Option<f64>,
    pub air: Tallies,
    pub attackers: Vec<Ipv4Addr>,
    pub attracted_packets: usize,
    pub attracted_by: BTreeMap<Ipv4Addr, usize>,
    pub convicted: BTreeSet<Ipv4Addr>,
    pub true_convictions: usize,
    pub false_convictions: usize,
    #[serde(flatten)]
    pub wronged: Wronged,
    pub time_to_block_s: Option<f64>,
    pub convictions: Vec<Conviction>,
    pub flows: Vec<FlowFigures>,
    pub seconds: Vec<Second>,
    pub backbone: Option<BackboneFigures>,
    pub time_scale: Option<f64>,
    pub startup_s: f64,
    pub warm_up_s: f64,
    pub usage: Usage,
    pub starved: bool,
    pub load: Load,
    pub warnings: Vec<String>,
}

impl Figures {
    pub(super) fn new(cast: &Cast, log: &Log) -> Self {
        let scenario = cast.scenario;
        let flows: Vec<_> =
            (0..log.plans.len()).map(|flow| FlowFigures::new(scenario, log, flow)).collect();
        let sent = flows.iter().map(|flow| flow.sent).sum();
        let delivered = flows.iter().map(|flow| flow.delivered).sum();
        let delivered_in_time = flows.iter().map(|flow| flow.delivered_in_time).sum();
        let bytes: usize = flows.iter().map(|flow| flow.delivered_bytes).sum();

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

        let (routing, arp) = (log.air.tallies.routing, log.air.tallies.arp);
        let overhead = log.air.tallies.overhead();
        let packets_sent = sent + log.air.other_packets_sent;
        let (control_packets, control_bytes) =
            (routing.frames + arp.frames, routing.bytes + arp.bytes);
        let convictions = convictions(cast, log);
        let true_convictions = convictions.iter().filter(|conviction| conviction.guilty).count();
        let transit = |node: &usize| Some((scenario.address(*node), *log.air.transit.get(node)?));
        let attracted_by: BTreeMap<_, _> = log.malicious.keys().filter_map(transit).collect();
        let complaint = log.load.complaint();
        Self {
            name: cast.variant.name.clone(),
            seed: cast.seed,
            keyed: cast.variant.keyed,
            sent,
            delivered,
            delivery: per(delivered as f64, sent),
            delivered_in_time,
            delivery_in_time: per(delivered_in_time as f64, sent),
            cheapest_path_delivery: paths::best_delivery(log),
            path_stretch: paths::stretch(log),
            loss: per((sent - delivered) as f64, sent),
            sent_without_honest_path: per((sent - with_path) as f64, sent),
            delivery_with_honest_path: per(delivered_with_path as f64, with_path),
            throughput_bit_s: 8.0 * bytes as f64 / cast.scenario.duration.as_secs_f64(),
            mean_delay_ms: per(delays.iter().sum(), delays.len()),
            median_delay_ms: percentile(50),
            p95_delay_ms: percentile(95),
            p99_delay_ms: percentile(99),
            longest_outage_s: flows
                .iter()
                .filter_map(|flow| flow.longest_outage_s)
                .reduce(f64::max),
            restored_s: restored(log),
            delivery_after_conviction: delivery_after(log, &convictions),
            control_packets,
            control_bytes,
            arp_packets: arp.frames,
            arp_bytes: arp.bytes,
            control_packets_per_data_packet: per(control_packets as f64, delivered),
            control_bytes_per_data_packet: per(control_bytes as f64, delivered),
            overhead_frames: overhead.frames,
            overhead_bytes: overhead.bytes,
            overhead_frames_per_packet_sent: per(overhead.frames as f64, packets_sent),
            overhead_bytes_per_packet_sent: per(overhead.bytes as f64, packets_sent),
            control_airtime: log.air.tallies.control_airtime(),
            air: log.air.tallies,
            attackers: log.malicious.keys().map(|&node| cast.scenario.address(node)).collect(),
            attracted_packets: attracted_by.values().sum(),
            attracted_by,
            convicted: convictions.iter().map(|conviction| conviction.address).collect(),
            true_convictions,
            false_convictions: convictions.len() - true_convictions,
            wronged: Wronged::new(cast, log),
            time_to_block_s: mean(convictions.iter().filter_map(|one| one.time_to_block_s)),
            convictions,
            flows,
            seconds: seconds(scenario, log),
            backbone: BackboneFigures::new(log),
            time_scale: log.time_scale,
            startup_s: log.startup.as_secs_f64(),
            warm_up_s: log.warm_up.as_secs_f64(),
            usage: log.usage.clone(),
            starved: complaint.is_some(),
            load: log.load,
            warnings: log.warnings.iter().cloned().chain(complaint).collect(),
        }
    }
}

pub(super) fn mean(values: impl Iterator<Item = f64>) -> Option<f64> {
    let (sum, count) = values.fold((0.0, 0), |(sum, count), value| (sum + value, count + 1));
    per(sum, count)
}

pub(super) fn per(amount: f64, count: usize) -> Option<f64> {
    (count > 0).then(|| amount / count as f64)
}
