//! One run on the channel: its set-up, its traffic, and the measuring.

use std::collections::BTreeMap;
use std::ops::Range;
use std::time::Duration;

use aodvd::node::Settings;
use aodvd::support::Instant;

use super::figures::{Figure, Figures};
use crate::network::*;

/// Of each datagram's payload.
pub const SIZE: u16 = 512;
const DEADLINE: Duration = Duration::from_secs(1);
/// The daemons run this long before any traffic.
const START_UP: Duration = Duration::from_secs(2);
/// Datagrams of the first seconds do not count, as they wait for the first routes.
const WARM_UP: Duration = Duration::from_secs(3);
/// Static routes follow moving nodes this often.
const STEP: Duration = Duration::from_millis(200);
const STEPS_PER_SAMPLE: usize = 5;
/// The stretch of a flow that could have a path and has none, and the most that any counts for.
const WORST_STRETCH: f64 = 3.0;

#[derive(Clone, Debug)]
pub struct Setup {
    /// `None` for static routes over the cheapest paths, which follow every change by magic.
    pub settings: Option<Settings>,
    /// The nodes take these in turn.
    pub hardware: &'static [Hardware],
    pub standard: Standard,
    pub seed: u64,
    /// A routing loop is a figure, and does not fail the test.
    pub counts_loops: bool,
}

impl Setup {
    pub fn new(
        settings: Settings,
        hardware: &'static [Hardware],
        standard: Standard,
        seed: u64,
    ) -> Self {
        Self { settings: Some(settings), hardware, standard, seed, counts_loops: false }
    }

    pub fn static_routes(standard: Standard, seed: u64) -> Self {
        Self { settings: None, hardware: &[Hardware::Pi], standard, seed, counts_loops: false }
    }

    /// The same run with static routes.
    pub fn reference(&self) -> Self {
        Self::static_routes(self.standard, self.seed)
    }
}

pub struct Run {
    pub network: Network,
    /// When the traffic starts.
    pub start: Instant,
    pub field: Option<Field>,
    /// The sources and destinations whose paths are sampled, and when their traffic starts.
    pub pairs: BTreeMap<(usize, usize), Instant>,
    is_static: bool,
    flows: Vec<FlowId>,
    stretches: Vec<f64>,
    steps: usize,
}

impl Run {
    pub fn new(setup: &Setup, layout: Layout) -> Self {
        let settings = setup.settings.clone().unwrap_or_default();
        let mut network = Network::on_channel(layout, setup.standard, &settings, setup.seed);
        network.loops = setup.counts_loops.then_some(0);
        for node in 0..network.size() {
            network.equip(node, setup.hardware[node % setup.hardware.len()]);
        }
        let mut run = Self {
            start: network.now + START_UP,
            network,
            field: None,
            pairs: BTreeMap::new(),
            is_static: setup.settings.is_none(),
            flows: Vec::new(),
            stretches: Vec::new(),
            steps: 0,
        };
        run.renew_static_routes();
        run
    }

    pub fn at(&self, second: u64) -> Instant {
        self.start + secs(second)
    }

    /// Plans a flow between each pair, for these seconds of the run.
    pub fn send(&mut self, pairs: &[(usize, usize)], per_second: f64, seconds: Range<u64>) {
        let during = self.at(seconds.start)..self.at(seconds.end);
        for &pair in pairs {
            self.flows.push(self.network.stream(pair, per_second, SIZE, during.clone()));
            self.pairs.entry(pair).or_insert(during.start);
        }
    }

    pub fn advance_to(&mut self, second: u64) {
        while self.network.now < self.at(second) {
            if let Some(field) = &mut self.field {
                field.run(&mut self.network, STEP);
                self.renew_static_routes();
            } else {
                self.network.run(STEP);
            }
            if self.network.now <= self.start {
                self.network.forget_usage();
            }
            self.steps += 1;
            if self.steps.is_multiple_of(STEPS_PER_SAMPLE) {
                self.sample_paths();
            }
        }
    }

    pub fn renew_static_routes(&mut self) {
        if self.is_static {
            self.network.route_statically();
        }
    }

    /// When each datagram was sent, and when it arrived.
    pub fn packets(&self) -> impl Iterator<Item = (Instant, Option<Instant>)> {
        self.flows.iter().flat_map(|flow| self.network.result(*flow).packets.iter().copied())
    }

    /// Of the datagrams sent in that time, the percentage that arrived within the deadline.
    pub fn delivery(&self, during: Range<Instant>) -> f64 {
        let packets: Vec<_> = self.packets().filter(|(sent, _)| during.contains(sent)).collect();
        assert!(!packets.is_empty(), "no datagram was sent in that time");
        let timely =
            packets.iter().filter(|(sent, at)| at.is_some_and(|at| at - *sent <= DEADLINE));
        100.0 * timely.count() as f64 / packets.len() as f64
    }

    /// The kbit/s that arrived in these seconds, however late.
    pub fn goodput(&self, seconds: Range<u64>) -> f64 {
        let during = self.at(seconds.start)..self.at(seconds.end);
        let arrived = self.packets().filter(|(_, at)| at.is_some_and(|at| during.contains(&at)));
        kilobits_per_second(arrived.count() * usize::from(SIZE), during.end - during.start)
    }

    /// Of the datagrams sent since then, how many never arrived.
    pub fn lost_since(&self, then: Instant) -> f64 {
        self.packets().filter(|(sent, arrival)| *sent >= then && arrival.is_none()).count() as f64
    }

    /// Runs to the end of the traffic and the deadline after it.
    pub fn finish(&mut self, second: u64) -> Figures {
        self.advance_to(second);
        self.network.run(DEADLINE);
        let network = &self.network;
        if !self.is_static {
            network.trace(self.start);
        }
        let usage = network.channel().usage.clone();
        let mut values = vec![
            (Figure::Overhead, 100.0 * usage.overhead()),
            (Figure::Stretch, self.stretches.iter().sum::<f64>() / self.stretches.len() as f64),
            (Figure::Suspected, network.wrongly_suspected().len() as f64),
            (Figure::Blacklisted, network.wrongly_convicted().len() as f64),
            (Figure::Bypassed, network.events("bypassed").len() as f64),
            (Figure::Loops, network.loops.unwrap_or(0) as f64),
            (Figure::QueueDrops, network.channel().queue_drops() as f64),
        ];
        if !self.flows.is_empty() {
            values.push((Figure::Delivery, self.delivery(self.start + WARM_UP..Instant::NEVER)));
        }
        Figures { values: values.into_iter().collect(), usage }
    }

    fn sample_paths(&mut self) {
        let now = self.network.now;
        for (&(from, to), _) in self.pairs.iter().filter(|(_, since)| now - **since >= WARM_UP) {
            let Some(cheapest) = self.network.cheapest_path(from, to) else { continue };
            let path = self.network.path(from, to);
            self.stretches.push(match path.last() == Some(&to) {
                true => {
                    (self.network.cost(&path) / self.network.cost(&cheapest)).min(WORST_STRETCH)
                }
                false => WORST_STRETCH,
            });
        }
    }
}

pub fn kilobits_per_second(bytes: usize, span: Duration) -> f64 {
    bytes as f64 * 8.0 / 1000.0 / span.as_secs_f64()
}
