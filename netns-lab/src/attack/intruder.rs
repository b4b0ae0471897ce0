//! Attacks that need no key and no daemon, only a radio: frames go in, and frames come out.

use std::net::Ipv4Addr;
use std::time::Duration;

use aodvd::support::{Instant, TimedMap, TokenBucket, earliest};
use aodvd::wire::frame::{Arp, Frame, Mac, Payload};
use aodvd::wire::keyed::{AuthTrailer, ShortTrailer};
use aodvd::wire::private::Alert;
use aodvd::wire::{Body, Message, Reply, RouteError, SequenceNumber, Unreachable};

use super::datagram::Datagram;
use super::{Attack, Forgery, frame_up};

const MAX_REMEMBERED: usize = 4096;
const REMEMBER_FOR: Duration = Duration::from_secs(3600);
const ROUND: Duration = Duration::from_millis(100);
const LIFETIME: Duration = Duration::from_secs(6);

/// At once, within the time for which a message counts as fresh, and well beyond it.
const REPLAY_AFTER: [Duration; 3] =
    [Duration::ZERO, Duration::from_millis(500), Duration::from_secs(5)];

/// Give it every frame that the node hears, and send what [`poll`](Self::poll) returns.
pub struct Intruder {
    attack: Attack,
    mac: Mac,
    /// What was last heard from each address.
    stations: TimedMap<Ipv4Addr, Station, MAX_REMEMBERED>,
    /// Frames to send, in the order of their planning.
    planned: TimedMap<u64, Vec<u8>, MAX_REMEMBERED>,
    plans: u64,
    next_round: Instant,
    /// Two intruders that hear each other must not turn into a jammer.
    reactions: TokenBucket<200, 5>,
}

#[derive(Clone)]
struct Station {
    mac: Mac,
    sequence: SequenceNumber,
    seal: Option<AuthTrailer>,
    short_seal: Option<ShortTrailer>,
}

impl Intruder {
    /// `None` if the attack has no part for an intruder.
    pub fn new(attack: &Attack, mac: Mac) -> Option<Self> {
        let victims = [&attack.spoofed, &attack.replayed, &attack.poisoned, &attack.impersonated];
        victims.iter().any(|victims| !victims.is_empty()).then(|| Self {
            attack: attack.clone(),
            mac,
            stations: TimedMap::default(),
            planned: TimedMap::default(),
            plans: 0,
            next_round: Instant::ORIGIN,
            reactions: TokenBucket::default(),
        })
    }

    /// Takes in an Ethernet frame that another node sent.
    pub fn hear(&mut self, now: Instant, bytes: &[u8]) {
        if let Some(Frame { transmitter, payload: Payload::Arp(arp), .. }) =
            Frame::parse_ethernet(bytes)
        {
            self.station(now, arp.sender, transmitter);
            if !arp.is_reply && self.attack.poisoned.contains(&arp.target) {
                let claim = Arp { is_reply: true, sender: arp.target, target: arp.sender };
                self.plan(now, claim.to_frame(self.mac, transmitter));
            }
        } else if let Some(datagram) = Datagram::parse(bytes) {
            self.learn(now, &datagram);
            if self.reactions.take(now) {
                self.answer_as_victims(now, &datagram);
                self.replay(now, &datagram, bytes);
            }
        } else {
            let victims =
                self.attack.impersonated.iter().filter_map(|victim| self.stations.get(victim));
            let frames: Vec<_> = victims.flat_map(|victim| frame_up(bytes, victim.mac)).collect();
            if !frames.is_empty() && self.reactions.take(now) {
                frames.into_iter().for_each(|frame| self.plan(now, frame));
            }
        }
    }

    /// The next frame to send now, if any.
    pub fn poll(&mut self, now: Instant) -> Option<Vec<u8>> {
        if self.next_round <= now {
            self.next_round = now + ROUND;
            self.poison(now);
            self.speak_as_victims(now);
        }
        self.planned.pop_due(now).map(|(_, frame)| frame)
    }

    /// When to poll again.
    pub fn deadline(&self) -> Option<Instant> {
        earliest([Some(self.next_round), self.planned.next_deadline()])
    }

    fn station(&mut self, now: Instant, address: Ipv4Addr, mac: Mac) -> Option<&mut Station> {
        if !self.stations.contains(&address) {
            let station =
                Station { mac, sequence: SequenceNumber(0), seal: None, short_seal: None };
            self.stations.insert(address, station, now + REMEMBER_FOR);
        }
        self.stations.get_mut(&address)
    }

    fn learn(&mut self, now: Instant, datagram: &Datagram) {
        let Some(station) = self.station(now, datagram.source, datagram.transmitter) else {
            return;
        };
        station.seal = datagram.message.extensions.get().or(station.seal.take());
        station.short_seal = datagram.message.extensions.get().or(station.short_seal.take());
        match &datagram.message.body {
            Body::Request(request) if request.originator == datagram.source => {
                station.sequence = request.originator_sequence;
            }
            Body::Reply(reply) if reply.destination == datagram.source => {
                station.sequence = reply.destination_sequence;
            }
            _ => {}
        }
    }

    /// Plays the black hole in the victims' names, so that bait is answered and they are blamed.
    fn answer_as_victims(&mut self, now: Instant, heard: &Datagram) {
        let Body::Request(request) = &heard.message.body else { return };
        let sequence = request.destination_sequence.plus(Forgery::default().boost);
        let reply = Reply {
            hop_count: 1,
            ..Reply::from_destination(request.destination, sequence, request.originator, LIFETIME)
        };
        for victim in self.attack.spoofed.clone() {
            if victim != heard.source {
                let to = (heard.transmitter, heard.source);
                self.spoof(now, victim, to, Message::new(Body::Reply(reply)));
            }
        }
    }

    /// Has each victim seem to withdraw all routes, wind its own number on, and accuse the others.
    fn speak_as_victims(&mut self, now: Instant) {
        const MOST_UNREACHABLE: usize = 32;
        let far_ahead = |address| {
            let known = self.stations.get(&address).map(|station| station.sequence);
            known.unwrap_or_default().plus(1 << 20)
        };
        let mut messages = Vec::new();
        for &victim in &self.attack.spoofed {
            let others = self.attack.members.iter().copied().filter(|&member| member != victim);
            let lost = |destination| Unreachable { destination, sequence: far_ahead(destination) };
            let unreachable = others.clone().take(MOST_UNREACHABLE).map(lost).collect();
            let hello = Reply::from_destination(victim, far_ahead(victim), victim, LIFETIME);
            let accused =
                others.cycle().nth(self.plans as usize % self.attack.members.len().max(1));
            let alert =
                accused.map(|accused| Message::private(&Alert { accuser: victim, accused }));
            let bodies =
                [Body::Error(RouteError { no_delete: false, unreachable }), Body::Reply(hello)];
            let spoofed = bodies.map(Message::new).into_iter().chain(alert);
            messages.extend(spoofed.map(|message| (victim, message)));
        }
        for (victim, message) in messages {
            self.spoof(now, victim, (Mac::BROADCAST, Ipv4Addr::BROADCAST), message);
        }
    }

    /// Sends under the victim's addresses: bare, with its latest seal made to look newer, and with
    /// the seal of a victim that has just restarted.
    fn spoof(&mut self, now: Instant, victim: Ipv4Addr, to: (Mac, Ipv4Addr), message: Message) {
        let station = self.stations.get(&victim).cloned();
        let transmitter = station.as_ref().map_or(self.mac, |station| station.mac);
        let short_seals =
            station.as_ref().and_then(|station| station.short_seal.clone()).map(|seal| {
                let later = seal.timestamp() + 1_000_000;
                [0, self.plans].map(|restarts| {
                    ShortTrailer::new(
                        u64::from(seal.epoch) + restarts,
                        later,
                        seal.tag,
                        seal.signature,
                    )
                })
            });
        let seals = station.and_then(|station| station.seal).map(|seal| {
            let newer =
                AuthTrailer { timestamp: seal.timestamp.wrapping_add(1_000_000), ..seal.clone() };
            [newer, AuthTrailer { epoch: seal.epoch.wrapping_add(self.plans), ..seal }]
        });
        let mut sealed: Vec<_> =
            seals.iter().flatten().map(|seal| message.clone().with(seal)).collect();
        sealed.extend(short_seals.iter().flatten().map(|seal| message.clone().with(seal)));
        for message in sealed.into_iter().chain([message]) {
            let (receiver, destination) = to;
            let datagram =
                Datagram { transmitter, receiver, source: victim, destination, ttl: 1, message };
            self.plan(now, datagram.to_frame());
        }
    }

    fn replay(&mut self, now: Instant, heard: &Datagram, bytes: &[u8]) {
        if !self.attack.replayed.contains(&heard.source) {
            return;
        }
        // The altered copy goes first, so that no true copy has made it a duplicate.
        let altered = Datagram { message: altered(&heard.message), ..heard.clone() }.to_frame();
        for delay in REPLAY_AFTER {
            self.plan(now + delay, altered.clone());
            self.plan(now + delay, bytes.to_vec());
        }
    }

    /// Tells every neighbor, unasked, that the victims' addresses are at the intruder's MAC.
    fn poison(&mut self, now: Instant) {
        let mut frames = Vec::new();
        for &victim in &self.attack.poisoned {
            let announcement = Arp { is_reply: false, sender: victim, target: victim };
            frames.push(announcement.to_frame(self.mac, Mac::BROADCAST));
            for (&target, station) in self.stations.iter().filter(|station| *station.0 != victim) {
                let claim = Arp { is_reply: true, sender: victim, target };
                frames.push(claim.to_frame(self.mac, station.mac));
            }
        }
        for frame in frames {
            self.plan(now, frame);
        }
    }

    fn plan(&mut self, at: Instant, frame: Vec<u8>) {
        self.plans += 1;
        self.planned.insert(self.plans, frame, at);
    }
}

/// The message with fresher numbers and fewer hops, under its old seal and signatures.
fn altered(message: &Message) -> Message {
    const BOOST: u32 = 1 << 20;
    let mut message = message.clone();
    match &mut message.body {
        Body::Request(request) => {
            request.id = request.id.wrapping_add(BOOST);
            request.originator_sequence = request.originator_sequence.plus(BOOST);
            request.hop_count = 0;
        }
        Body::Reply(reply) => {
            reply.destination_sequence = reply.destination_sequence.plus(BOOST);
            reply.hop_count = reply.hop_count.min(1);
        }
        Body::Error(error) => {
            for unreachable in &mut error.unreachable {
                unreachable.sequence = unreachable.sequence.plus(BOOST);
            }
        }
        Body::Acknowledgment | Body::Private(_) => {}
    }
    message
}
