//! Runs one case, and measures it.

use std::net::Ipv4Addr;
use std::time::Duration;

use aodvd::node::Settings;
use aodvd::routing::GatewayRole;
use aodvd::support::Instant;
use netns_lab::attack::Attack;

use super::sites;
use crate::network::*;

/// A host beyond the gateway, and one in the subnet.
pub const OUTSIDE: Ipv4Addr = Ipv4Addr::new(198, 51, 100, 7);
pub const IN_SUBNET: Ipv4Addr = Ipv4Addr::new(192, 168, 5, 10);

const DEADLINE: Duration = Duration::from_secs(1);
/// The daemons run this long before any traffic.
const START_UP: Duration = Duration::from_secs(2);
/// A packet that has not come this long after the last one was sent counts as lost.
const LINGER: Duration = Duration::from_secs(3);

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Medium {
    Ideal,
    Channel(Standard),
}

#[derive(Clone, Debug)]
pub struct Setup {
    pub medium: Medium,
    pub settings: Settings,
    /// The nodes take these in turn. On the ideal medium a `Pi` overhears nothing.
    pub hardware: &'static [Hardware],
    pub seed: u64,
}

#[derive(Clone, Debug)]
pub struct Case {
    pub places: Vec<[f64; 2]>,
    pub attacks: Vec<(usize, Attack)>,
    /// The figures are about these.
    pub measured: Vec<Stream>,
    pub background: Vec<Stream>,
    /// For how many seconds the traffic runs before the attack, and under it.
    pub lead: u64,
    pub seconds: u64,
    /// The traffic runs for so long and pauses as long, by turns, so that its routes expire.
    pub session: Option<Duration>,
}

/// Of the measured packets that were sent since the attack began. Shares are in percent.
#[derive(Clone, Debug)]
pub struct Outcome {
    pub sent: usize,
    /// They never arrived intact.
    pub lost: usize,
    /// They arrived after more than a second.
    pub late: usize,
    pub duplicates: usize,
    /// Of the second half's packets, those that arrived within a second.
    pub second_half: f64,
    /// Of the second half's packets, those that an attacker was handed.
    pub crossing: f64,
    /// If there is a TCP connection, the seconds until its first data was acknowledged.
    pub connected: Option<f64>,
    /// Honest nodes that an honest node ever suspected, and blacklisted.
    pub suspected: usize,
    pub blacklisted: usize,
    /// How many packets the attackers harmed. A run with none shows nothing.
    pub harmed: usize,
}

impl Outcome {
    /// The packets that did not arrive within a second.
    pub fn missed(&self) -> usize {
        self.lost + self.late
    }
}

impl Case {
    /// The same nodes and traffic, and nobody attacks.
    pub fn without_attack(&self) -> Self {
        Self { attacks: Vec::new(), ..self.clone() }
    }

    pub fn run(&self, setup: &Setup) -> Outcome {
        let mut network = self.build(setup);
        let start = network.now + START_UP;
        let onset = start + secs(self.lead);
        let end = onset + secs(self.seconds);
        let session = self.session.unwrap_or(end - start);
        let starts = std::iter::successors(Some(start), |start| Some(*start + session * 2));
        let spans: Vec<_> = starts
            .take_while(|start| *start < end)
            .map(|start| start..end.min(start + session))
            .collect();
        let mut plan = |streams: &[Stream]| -> Vec<_> {
            let all =
                spans.iter().flat_map(|span| streams.iter().map(move |stream| (stream, span)));
            all.map(|(stream, span)| network.plan(*stream, span.clone())).collect()
        };
        let (flows, _) = (plan(&self.measured), plan(&self.background));
        network.run(onset - network.now);
        network.cue_attackers();
        network.run(end - onset + LINGER);
        if !self.attacks.is_empty() {
            network.trace(onset);
        }
        self.measure(&network, &flows, onset)
    }

    fn build(&self, Setup { medium, settings, hardware, seed }: &Setup) -> Network {
        let hardware = |node: usize| hardware[node % hardware.len()];
        let mut network = match medium {
            Medium::Ideal => Network::new(self.places.len(), settings, *seed),
            Medium::Channel(standard) => {
                let layout = Layout::Placed { places: self.places.clone(), fading: None };
                Network::on_channel(layout, *standard, settings, *seed)
            }
        };
        if *medium == Medium::Ideal {
            for (from, to) in sites::links(&self.places).flat_map(|(a, b)| [(a, b), (b, a)]) {
                let overhearing_loss = f64::from(hardware(to) == Hardware::Pi);
                network.link_one_way(from, to, Link { overhearing_loss, ..Link::default() });
            }
        } else {
            (0..network.size()).for_each(|node| network.equip(node, hardware(node)));
        }
        let mut hosts = self.measured.iter().flat_map(|stream| [stream.from, stream.to]);
        if let Some(host) = hosts.find(|host| host.address != address(host.node)) {
            connect_to_mesh(&mut network, host);
        }
        for (node, attack) in &self.attacks {
            network.plant(*node, attack.clone());
        }
        network
    }

    fn measure(&self, network: &Network, flows: &[FlowId], onset: Instant) -> Outcome {
        // Each packet's time of sending, its delay, and whether it crossed an attacker.
        let mut packets = Vec::new();
        for flow in flows.iter().map(|flow| network.result(*flow)) {
            for (number, &(sent, arrival)) in flow.packets.iter().enumerate() {
                let crossed = flow.crossed_an_attacker.contains(&number);
                packets
                    .extend((sent >= onset).then(|| (sent, arrival.map(|at| at - sent), crossed)));
            }
        }
        let middle = onset + secs(self.seconds) / 2;
        let half: Vec<_> = packets.iter().filter(|(sent, ..)| *sent >= middle).collect();
        let percent = |count: usize| 100.0 * count as f64 / half.len() as f64;
        let is_timely = |delay: &Option<Duration>| delay.is_some_and(|delay| delay <= DEADLINE);
        let mut streams = self.measured.iter().zip(flows);
        let connection = streams.find(|(stream, _)| stream.transport == Transport::Connection);
        Outcome {
            sent: packets.len(),
            lost: packets.iter().filter(|(_, delay, _)| delay.is_none()).count(),
            late: packets.iter().filter(|(_, delay, _)| *delay > Some(DEADLINE)).count(),
            duplicates: flows.iter().map(|flow| network.result(*flow).duplicates).sum(),
            second_half: percent(half.iter().filter(|(_, delay, _)| is_timely(delay)).count()),
            crossing: percent(half.iter().filter(|(.., crossed)| *crossed).count()),
            connected: connection.map(|(_, flow)| {
                network.time_to_connect(*flow).map_or(f64::INFINITY, |time| time.as_secs_f64())
            }),
            suspected: network.wrongly_suspected().len(),
            blacklisted: network.wrongly_convicted().len(),
            harmed: network.harmed,
        }
    }
}

/// Makes the host's node the gateway, or the router for its subnet.
fn connect_to_mesh(network: &mut Network, host: Host) {
    let subnet = ipnet::Ipv4Net::new(host.address, 24).unwrap().trunc();
    for node in 0..network.size() {
        network.attach(node, |local| match (host.address == OUTSIDE, node == host.node) {
            (true, true) => local.gateway = GatewayRole::Gateway,
            (true, false) => local.gateway = GatewayRole::Client,
            (false, is_router) => {
                local.subnets = vec![subnet];
                local.advertised.extend(is_router.then_some(subnet));
            }
        });
    }
    network.certify_router(host.node);
}
