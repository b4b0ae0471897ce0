//! Sends a scenario's flows, and collects what became of them.

use std::net::Ipv4Addr;

use anyhow::Result;

use crate::flow::tcp::{self, Arrivals, Transfer};
use crate::flow::{self, Flow, Record};
use crate::scenario::{FlowPlan, Kind};
use crate::stage::{Cast, Clock, Software, Stage, flow_port};

pub enum Running {
    Udp(flow::Running),
    Tcp(tcp::Running),
}

impl Running {
    pub fn start(
        cast: &Cast,
        stage: &Stage,
        clock: &Clock,
        index: usize,
        plan: &FlowPlan,
    ) -> Result<Self> {
        let (&FlowPlan { from, to, .. }, port) = (plan, flow_port(index));
        let duration = cast.scenario.duration;
        if let Kind::Tcp { bytes } = plan.kind {
            let [begin, end] = [plan.start, plan.end(duration)].map(|time| clock.begin + time);
            return Transfer { from, to, port, bytes, begin, end }
                .start(stage.mesh())
                .map(Self::Tcp);
        }
        let times = plan.schedule(duration, cast.seed.rotate_left(32) ^ index as u64);
        let mut flow =
            Flow::new(from, to).size(plan.size).port(port).begin(clock.begin).schedule(times);
        flow = flow.timebase(clock.timebase.clone());
        if let Kind::Request { response } = plan.kind {
            flow = flow.response(response);
        }
        if stage.software(from) == Software::Ns3 {
            flow = flow.target(Ipv4Addr::LOCALHOST);
        }
        flow.start(stage.mesh()).map(Self::Udp)
    }

    /// Whether nothing is left to wait for, once the duration is over.
    pub fn has_arrived(&self) -> bool {
        match self {
            Self::Udp(flow) => flow.is_sent() && flow.so_far().lost() == 0,
            Self::Tcp(_) => true,
        }
    }

    /// A flow's datagrams, and when how many bytes of payload arrived.
    pub fn finish(self, plan: &FlowPlan) -> (Record, Arrivals) {
        let record = match self {
            Self::Tcp(transfer) => return (Record::default(), transfer.finish()),
            Self::Udp(flow) => flow.so_far(),
        };
        let arrival = |one: &flow::Datagram| Some((one.sent + one.delay?, plan.size));
        let arrivals = record.datagrams.iter().filter_map(arrival).collect();
        (record, arrivals)
    }
}
