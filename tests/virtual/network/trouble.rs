//! The innocent reasons for which a node's packets go missing.

use std::net::Ipv4Addr;
use std::time::Duration;

use aodvd::daemon::node::Input;
use aodvd::support::Instant;
use aodvd::wire::Message;
use aodvd::wire::frame::LinkType;
use rand::RngExt;

use super::Network;
use super::air::RADIO;

#[derive(Clone, Copy, Debug, Default)]
pub struct Trouble {
    /// The radio takes this long for each data packet, and its queue holds so many.
    pub queue: Option<(Duration, u32)>,
    /// It forwards no longer packet, and tells the source.
    pub mtu: Option<usize>,
    /// Its flows start with this TTL.
    pub ttl: Option<u8>,
    /// The share of frames for which its capture has no room.
    pub capture_loss: f64,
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
    /// A flood crowds out the routed messages that are for it.
    pub is_swamped: bool,
    /// Which of its messages reach nobody.
    pub loses: Option<fn(&Message) -> bool>,
    pub(super) busy_until: Instant,
}

impl Network {
    pub fn trouble(&mut self, node: usize) -> &mut Trouble {
        &mut self.stations[node].trouble
    }

    /// When the radio will have sent one more packet, or `None` if its queue is full.
    pub(super) fn enqueue(&mut self, node: usize) -> Option<Instant> {
        let (now, trouble) = (self.now, self.trouble(node));
        let Some((airtime, room)) = trouble.queue else { return Some(now) };
        (trouble.busy_until - now < airtime * room).then(|| {
            trouble.busy_until = trouble.busy_until.max(now) + airtime;
            trouble.busy_until
        })
    }

    pub(super) fn capture(&mut self, node: usize, outgoing: bool, bytes: Vec<u8>) {
        let loss = self.trouble(node).capture_loss;
        let input = match loss > 0.0 && self.random.random_bool(loss) {
            true => Input::FramesMissed(1),
            false => {
                Input::Frame { interface: RADIO, link_type: LinkType::Ethernet, outgoing, bytes }
            }
        };
        self.input(node, input);
    }
}
