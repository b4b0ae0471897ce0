//! What a defense can see and do.

use std::any::Any;
use std::collections::BTreeMap;
use std::net::Ipv4Addr;

use ipnet::Ipv4Net;
use rand::RngExt;
use rand::rngs::StdRng;

use crate::auth::Verified;
use crate::observe::{CaptureEvent, Forwarding, Observation, PacketLog, Rating, Transfer};
use crate::routing::{self, Command, InterfaceId, NeighborId, Outgoing, Router};
use crate::support::{Discard, Instant};
use crate::trust::keys::Keyring;
use crate::trust::{Finding, Ledger, Severity, Verdict};
use crate::wire::backbone::Role;
use crate::wire::keyed::PublicKey;
use crate::wire::sampling::SampledFlow;
use crate::wire::{Message, frame};

/// The router, the ledger and the packet log can be read here. They change only by [`Action`]s.
pub struct Context<'a> {
    pub now: Instant,
    pub router: &'a Router,
    pub ledger: &'a Ledger,
    pub log: &'a PacketLog,
    /// Present in keyed mode.
    pub keyring: Option<&'a Keyring>,
    pub random: &'a mut StdRng,
    pub actions: Vec<Action>,
}

#[derive(Debug)]
pub enum Action {
    Pass(Verified),
    Send(Outgoing),
    SendEndToEnd(Ipv4Addr, Message),
    SendFrame(InterfaceId, Vec<u8>),
    Command(Command),
    Report(Finding),
    Discarded(Discard),
    Publish(Event),
    /// Sample a flow of this node's as its destination does.
    SampleAs(SampledFlow),
    /// This key holds this address.
    Identify(Ipv4Addr, PublicKey),
}

impl Context<'_> {
    /// Lets a message that was held go on toward the router.
    pub fn pass(&mut self, received: Verified) {
        self.actions.push(Action::Pass(received));
    }

    /// The message passes only the defenses between this one and the wire.
    pub fn send(&mut self, outgoing: Outgoing) {
        self.actions.push(Action::Send(outgoing));
    }

    /// Sends a message to any node of the mesh, where it comes out as an [`Event::EndToEnd`].
    pub fn send_end_to_end(&mut self, destination: Ipv4Addr, message: Message) {
        self.actions.push(Action::SendEndToEnd(destination, message));
    }

    /// Hands an IP packet to a neighbor, whatever the routes say. The capture does not see it.
    pub fn hand_over(&mut self, neighbor: NeighborId, packet: &[u8]) {
        if let Some(interface) = self.router.local().interface(neighbor.interface)
            && let Some(mac) = self.router.neighbors().get(neighbor).and_then(|known| known.mac)
        {
            let frame = frame::ethernet(interface.mac, mac, packet);
            self.actions.push(Action::SendFrame(interface.id, frame));
        }
    }

    pub fn command(&mut self, command: Command) {
        self.actions.push(Action::Command(command));
    }

    /// Repeats share one record and lengthen the avoidance. Suspicions alone never blacklist.
    pub fn report(&mut self, finding: Finding) {
        self.actions.push(Action::Report(finding));
    }

    /// Tells every defense, this one too.
    pub fn publish(&mut self, event: Event) {
        self.actions.push(Action::Publish(event));
    }

    /// Records what another node says, unless it is nonsense or known already.
    pub fn report_hearsay(
        &mut self,
        detector: &'static str,
        accuser: Ipv4Addr,
        accused: Ipv4Addr,
        charge: &str,
    ) {
        let local = self.router.local();
        if local.is_peer(accuser)
            && local.is_peer(accused)
            && !self.ledger.has_heard(accuser, accused)
        {
            let reason = format!("{accuser} says that it {charge}");
            // A keyed node lets no accusation in without its accuser's signature.
            let is_signed = self.is_authenticated();
            let severity = if is_signed {
                Severity::Accusation { accuser }
            } else {
                Severity::Hearsay { accuser }
            };
            self.report(Finding::new(accused, detector, severity, reason));
        }
    }

    /// Whether only authentic messages get in.
    pub fn is_authenticated(&self) -> bool {
        self.keyring.is_some_and(|keyring| !keyring.accepts_open())
    }

    /// Whether a routed answer from `sender` counts as that of `asked`. A node answers from its
    /// main address, and only a signature can show which node that is.
    pub fn speaks_for(&self, sender: Ipv4Addr, asked: Ipv4Addr) -> bool {
        sender == asked || self.keyring.is_none()
    }

    /// Has the prober test every neighbor, as soon as the RREQ rate limit allows.
    pub fn probe(&mut self, probe: Probe) {
        self.publish(Event::Probe(ProbeEvent::Wanted(probe)));
    }

    /// Whether a test can ask for this address, with no honest reply about it on the way to us.
    pub fn can_ask_for(&self, address: Ipv4Addr) -> bool {
        let local = self.router.local();
        local.is_peer(address)
            && address != local.prefix.network()
            && local.advertised_subnet(address).is_none()
            && !self.router.may_get_relayed_replies(self.now, address)
            && !self.router.is_blacklisted(address)
    }

    /// A random address that a test can ask for and that nobody is known to have.
    pub fn unused_address(&mut self, is_free: impl Fn(Ipv4Addr) -> bool) -> Option<Ipv4Addr> {
        const TRIES: usize = 32;
        let prefix = self.router.local().prefix;
        // In a wide prefix, an address far from those in use would stand out.
        let nearby = Ipv4Net::new(self.router.address(), prefix.prefix_len().max(24)).ok()?;
        [nearby, prefix].into_iter().flat_map(|range| [range; TRIES]).find_map(|range| {
            let bits = range.network().to_bits()..=range.broadcast().to_bits();
            let address = Ipv4Addr::from(self.random.random_range(bits));
            let is_unused = self.router.entry_for(address).is_none();
            (is_unused && self.can_ask_for(address) && is_free(address)).then_some(address)
        })
    }

    /// Counts a dropped message. The `None` is for [`screen`](super::Defense::screen) to return.
    pub fn discard<T>(&mut self, reason: Discard) -> Option<T> {
        self.actions.push(Action::Discarded(reason));
        None
    }
}

#[derive(Clone, Debug)]
pub enum Event {
    /// Any but the coming and going of routes.
    Routing(routing::Event),
    Verdict(Verdict),
    /// The node's addresses, interfaces or keys have changed.
    Attached,
    Probe(ProbeEvent),
    Data(Observation),
    Overheard(Transfer),
    Capture(CaptureEvent),
    /// A neighbor's monitoring trust value, about once a second while it is handed data.
    Rated(Ipv4Addr, Rating),
    /// A message from a node that need not be a neighbor.
    EndToEnd {
        sender: Ipv4Addr,
        message: Message,
    },
    /// Comes when the readings change, and after every reload.
    Sensed(super::Readings),
    /// This node has a new role in the backbone.
    Seated {
        role: Role,
        cluster: Ipv4Addr,
        term: u32,
    },
    /// A neighbor passed something on with its content changed.
    Mismatch {
        neighbor: Ipv4Addr,
        /// What it was, such as "a data packet".
        what: &'static str,
    },
}

impl Event {
    /// Whether it goes only to the defenses that [watch data](super::Defense::watches_data).
    pub fn is_about_data(&self) -> bool {
        matches!(self, Self::Data(_) | Self::Overheard(_) | Self::Capture(_))
    }
}

/// A request with TTL 1 that no honest neighbor keeps answering.
#[derive(Clone, Copy, Debug)]
pub struct Probe {
    pub detector: &'static str,
    pub kind: ProbeKind,
    /// The neighbor that gave cause, if one did.
    pub suspect: Option<Ipv4Addr>,
}

impl Probe {
    pub fn unused_address(detector: &'static str) -> Self {
        Self { detector, kind: ProbeKind::Unused, suspect: None }
    }
}

/// What a probe asks for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum ProbeKind {
    /// An address that nobody is known to have.
    Unused,
    /// This address or an unused one, with the D flag.
    DestinationOnly(Option<Ipv4Addr>),
    /// A real node's, for an attacker that ignores the others.
    Known,
}

#[derive(Clone, Copy, Debug)]
pub enum ProbeEvent {
    Wanted(Probe),
    Sent(ProbeKind),
    /// One answer may be innocent, so the prober asks again.
    Answered {
        neighbor: Ipv4Addr,
        kind: ProbeKind,
        asks_again_at: Instant,
    },
    /// The neighbor has answered again, as no route table could.
    Forged(Ipv4Addr),
}

/// What the defenses have to show for `aodvctl`.
#[derive(Default)]
pub struct Status {
    pub forwarding: BTreeMap<Ipv4Addr, Forwarding>,
    sections: Vec<Box<dyn Any>>,
}

impl Status {
    /// Adds figures of a type that is the defense's own.
    pub fn add(&mut self, section: impl Any) {
        self.sections.push(Box::new(section));
    }

    pub fn get<T: Any>(&self) -> Option<&T> {
        self.sections.iter().find_map(|section| section.downcast_ref())
    }
}
