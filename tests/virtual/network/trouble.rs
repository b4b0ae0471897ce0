//! The innocent reasons for which a node's packets go missing.

use std::net::Ipv4Addr;
use std::time::Duration;

use aodvd::node::Input;
use aodvd::routing::InterfaceId;
use aodvd::support::Instant;
use aodvd::wire::Message;
use aodvd::wire::frame::LinkType;
use rand::RngExt;

use super::Network;
use super::air::RADIO;

#[derive(Clone, Copy, Debug)]
pub struct Queue {
    airtime: Duration,
    room: u32,
    busy_until: Instant,
}

impl Queue {
    /// The radio takes `airtime` for each packet, and `room` of them can wait.
    pub fn new(airtime: Duration, room: u32) -> Option<Self> {
        Some(Self { airtime, room, busy_until: Instant::ORIGIN })
    }

    /// When the radio will have sent one more packet, or `None` if the queue is full.
    pub(super) fn admit(queue: &mut Option<Self>, now: Instant) -> Option<Instant> {
        let Some(Self { airtime, room, busy_until }) = queue else { return Some(now) };
        (*busy_until - now < *airtime * *room).then(|| {
            *busy_until = (*busy_until).max(now) + *airtime;
            *busy_until
        })
    }
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Trouble {
    /// All that its kernel routes waits here, before its capture sees it leave.
    pub queue: Option<Queue>,
    /// The flows' packets wait here, after its capture has seen them, and others pass them by.
    /// That is how mac80211 treats a heavy flow.
    pub flow_queue: Option<Queue>,
    /// Its kernel forwards nothing, and says nothing.
    pub is_stuck: bool,
    /// Its state file cannot be written.
    pub is_disk_full: bool,
    /// It forwards no longer packet, and tells the source.
    pub mtu: Option<usize>,
    /// Its flows' packets are longer by so many bytes.
    pub padding: u16,
    /// Its flows start with this TTL.
    pub ttl: Option<u8>,
    /// The share of frames for which its capture has no room.
    pub capture_loss: f64,
    /// Its capture keeps no more of a frame than this.
    pub snap_length: Option<usize>,
    /// It runs another implementation, on which the port for routed messages is closed.
    pub is_foreign: bool,
    /// It sends false data frames under the MAC of this node.
    pub frames_up: Option<usize>,
    /// It answers the echo requests that it overhears, in the name of whoever they are for.
    pub forges_echoes: bool,
    /// Its flows bear this source address.
    pub source: Option<Ipv4Addr>,
    /// It has no default route, so its kernel refuses packets from outside the mesh.
    pub filters_sources: bool,
    /// A second interface, on which it hears every message once more.
    pub also_hears_on: Option<InterfaceId>,
    /// A flood crowds out the routed messages that are for it.
    pub is_swamped: bool,
    /// Which of its messages reach nobody.
    pub loses: Option<fn(&Message) -> bool>,
}

impl Network {
    pub fn trouble(&mut self, node: usize) -> &mut Trouble {
        &mut self.stations[node].trouble
    }

    pub(super) fn capture(&mut self, node: usize, outgoing: bool, bytes: Vec<u8>) {
        self.capture_as(node, LinkType::Ethernet, outgoing, bytes);
    }

    pub(super) fn capture_as(
        &mut self,
        node: usize,
        link_type: LinkType,
        outgoing: bool,
        mut bytes: Vec<u8>,
    ) {
        bytes.truncate(self.trouble(node).snap_length.unwrap_or(usize::MAX));
        let loss = self.trouble(node).capture_loss;
        let input = match loss > 0.0 && self.random.random_bool(loss) {
            true => Input::FramesMissed(1),
            false => Input::Frame { interface: RADIO, link_type, outgoing, bytes },
        };
        self.input(node, input);
    }
}
