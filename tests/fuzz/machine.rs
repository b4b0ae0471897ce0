//! Drives one whole node by a script of bytes, most of which make sense to it.

use std::collections::BTreeMap;
use std::net::Ipv4Addr;
use std::time::Duration;

use aodvd::node::{Input, Node, Output, Saved, Settings, Start, Worker, WorkerName};
use aodvd::routing::{GatewayRole, Interface, InterfaceId, LocalConfig};
use aodvd::support::Instant;
use aodvd::trust::keys::Keys;
use aodvd::wire::backbone::{Appointment, BackboneRecord, Charge, Heartbeat, Report, Role};
use aodvd::wire::codec::Field;
use aodvd::wire::frame::{Arp, LinkType, Mac};
use aodvd::wire::lease::{Block, Consent, Lease, LeaseRecord, Return};
use aodvd::wire::statement::{Statement, Text, Topic};
use aodvd::wire::{MAX_MESSAGE_LENGTH, Message};

use super::members;

/// A search, its reply, data, a request to relay, and time for all of it to expire.
pub const ROUTINE: &[u8] = &[
    4, 1, 3, 2, 2, 0, 0, 1, 3, 9, 1, 60, 0, 5, 1, 2, 1, 3, 1, 2, 9, 0, 0, 0, 4, 0, 5, 3, 0, 0, 90,
    0, 250,
];

const RADIO: InterfaceId = InterfaceId(2);
const OWN: u8 = 1;
/// A seed is never idle, so without a limit the fuzzer would spend its time on beacons.
const LONGEST_RUN: Duration = Duration::from_secs(40);

/// Open, keyed or strictly keyed. A keyed node that accepts open messages runs every machine, and
/// needs no signatures made for it.
pub fn settings(mode: u8) -> Settings {
    let keys = || Keys { accept_open: mode % 3 == 1, ..members::keys(OWN).clone() };
    Settings { keys: (!mode.is_multiple_of(3)).then(keys), ..Settings::default() }
}

/// Returns what the node has saved last.
pub fn exercise(settings: Settings, start: Start<Saved>, script: &[u8]) -> Option<Saved> {
    let node = Node::new(Instant::ORIGIN, settings, start, [0; 32], None);
    let mut driver = Driver {
        node,
        workers: BTreeMap::new(),
        now: Instant::ORIGIN,
        is_disk_full: false,
        saved: None,
    };
    driver.drain();
    driver.feed(Input::Attach(Some(local(0))));
    let mut script = Script(script);
    while !script.0.is_empty() {
        match script.byte() % 14 {
            0 => {
                let span = Duration::from_millis(u64::from(script.byte()).pow(2) / 4);
                driver.run(span.min(Instant::ORIGIN + LONGEST_RUN - driver.now));
            }
            13 => driver.is_disk_full ^= true,
            step => driver.feed(script.input(step)),
        }
    }
    driver.run(Duration::from_secs(1));
    driver.feed(Input::Status);
    driver.feed(Input::Stop);
    driver.saved
}

struct Driver {
    node: Node,
    workers: BTreeMap<WorkerName, Box<Worker>>,
    now: Instant,
    is_disk_full: bool,
    saved: Option<Saved>,
}

impl Driver {
    fn feed(&mut self, input: Input) {
        self.node.handle(self.now, input);
        self.drain();
    }

    fn run(&mut self, span: Duration) {
        let (end, mut at_one_instant) = (self.now + span, 0);
        while let Some(due) = self.node.deadline().filter(|due| *due <= end) {
            at_one_instant = if due <= self.now { at_one_instant + 1 } else { 0 };
            assert!(at_one_instant < 10_000, "a timer spins");
            self.now = self.now.max(due);
            self.node.tick(self.now);
            self.drain();
        }
        self.now = end;
    }

    fn drain(&mut self) {
        for _ in 0..1_000_000 {
            match self.node.poll() {
                None => return,
                Some(Output::Spawn(worker)) => drop(self.workers.insert(worker.name(), worker)),
                Some(Output::Job(job)) => {
                    let done = self.workers.get_mut(job.worker()).unwrap().run(job);
                    self.node.complete(done);
                }
                Some(Output::Send { bytes, .. }) => {
                    assert!(
                        bytes.len() <= MAX_MESSAGE_LENGTH && Message::from_bytes(&bytes).is_ok()
                    );
                }
                Some(Output::SetRoute { destination, next_hop }) => {
                    assert!(destination != address(OWN).into() && next_hop.address != address(OWN));
                }
                Some(Output::Save(saved)) => {
                    self.saved = Some(*saved);
                    self.node.confirm_save(!self.is_disk_full);
                }
                Some(_) => {}
            }
        }
        panic!("one input causes endless work");
    }
}

struct Script<'a>(&'a [u8]);

impl Script<'_> {
    fn byte(&mut self) -> u8 {
        self.0.split_off_first().copied().unwrap_or(0)
    }

    fn bytes(&mut self) -> Vec<u8> {
        let length = usize::from(self.byte()).min(self.0.len());
        self.0.split_off(..length).unwrap().to_vec()
    }

    fn address(&mut self) -> [u8; 4] {
        address(self.byte()).octets()
    }

    /// Small, or at one of the places where sequence numbers turn over.
    fn number(&mut self) -> [u8; 4] {
        let byte = u32::from(self.byte());
        [0, 1 << 24, (1 << 31) - 32, u32::MAX - 31][byte as usize / 64]
            .wrapping_add(byte % 64)
            .to_be_bytes()
    }

    fn packet(&mut self) -> Vec<u8> {
        [&[0x45, 0, 0, 28, 0, 0, 0, 0, 9, 17, 0, 0][..], &self.address(), &self.address(), &[0; 8]]
            .concat()
    }

    fn datagram(&mut self, body: impl FnOnce(&mut Self) -> Vec<u8>) -> Input {
        let (sender, ttl) = (address(self.byte()), self.byte());
        let bytes = [body(self), self.bytes()].concat();
        Input::Datagram { interface: RADIO, sender, ttl, broadcast: ttl % 2 == 1, bytes }
    }

    /// One of the mesh's few, or one of the node's own pool.
    fn leased_address(&mut self) -> Ipv4Addr {
        match self.byte() {
            byte @ 0..128 => address(byte),
            byte => Ipv4Addr::new(10, 77, 0, byte),
        }
    }

    /// An even lifetime is that of an earlier release.
    fn statement<T: Topic>(&mut self, says: T) -> Statement<T> {
        let (author, serial, lifetime) = (self.byte(), self.byte().into(), u64::from(self.byte()));
        let lifetime = Duration::from_millis(lifetime / 2 * 1000 + lifetime % 2);
        members::statement(author, Text { serial, lifetime, says })
    }

    fn lease_record(&mut self) -> Message {
        let (kind, address, member) = (self.byte() % 5, self.leased_address(), self.byte());
        let key = members::key(member);
        let mut addresses = || (0..self.byte() % 4).map(|_| self.leased_address()).collect();
        let record = match kind {
            0 => LeaseRecord::Application(address),
            1 => LeaseRecord::Block(Block { holder: address, key, addresses: addresses() }),
            2 => LeaseRecord::Return(Return {
                seed: address,
                serial: member.into(),
                addresses: addresses(),
            }),
            _ => LeaseRecord::Lease(Lease { address, key }),
        };
        let message = members::gossip(self.statement(record));
        match kind {
            4 => {
                let named = LeaseRecord::Application(self.leased_address());
                message.with(&Consent { application: self.statement(named) })
            }
            _ => message,
        }
    }

    fn backbone_record(&mut self) -> Message {
        let (kind, member, detail) = (self.byte() % 4, self.byte(), usize::from(self.byte()));
        let (node, key) = (address(member), members::key(member));
        let record = match kind {
            0 => {
                let role = [Role::Head, Role::Vice, Role::Capable, Role::Regular][detail % 4];
                let (cluster, term, mtv) = (address(self.byte()), self.byte().into(), 1.0.into());
                BackboneRecord::Appointment(Appointment { node, key, role, cluster, term, mtv })
            }
            1 => {
                let charge = [Charge::Unfit, Charge::Suspicious, Charge::Convicted][detail % 3];
                BackboneRecord::Report(Report { node, key, charge, mtv: None })
            }
            2 => BackboneRecord::Resignation(u32::from_be_bytes(self.number())),
            _ => BackboneRecord::Heartbeat(Heartbeat { power: member, center: None, pool: None }),
        };
        members::gossip(self.statement(record))
    }

    fn input(&mut self, step: u8) -> Input {
        let frame = |link_type, outgoing, bytes| Input::Frame {
            interface: RADIO,
            link_type,
            outgoing,
            bytes,
        };
        match step {
            1 => self.datagram(|s| {
                [
                    [1, s.byte(), 0, s.byte()],
                    s.number(),
                    s.address(),
                    s.number(),
                    s.address(),
                    s.number(),
                ]
                .concat()
            }),
            2 => self.datagram(|s| {
                let head = [2, 0x40, s.byte(), s.byte()];
                [head, s.address(), s.number(), s.address(), [0, 0, s.byte(), 0]].concat()
            }),
            3 => self.datagram(|s| [[3, s.byte(), 0, 1], s.address(), s.number()].concat()),
            4 => Input::NoRoute(self.packet()),
            5 => {
                let (from, to) = (self.byte() % 8, self.byte() % 8);
                let bytes = [&mac(to).0[..], &mac(from).0, &[8, 0], &self.packet()].concat();
                frame(LinkType::Ethernet, from == OWN, bytes)
            }
            6 => {
                let from = self.byte() % 8;
                let arp = Arp { is_reply: true, sender: address(from), target: address(OWN) };
                frame(LinkType::Ethernet, false, arp.to_frame(mac(from), mac(OWN)))
            }
            7 | 8 => {
                let (kind, contents) = (100 + self.byte() % 28, self.bytes());
                let notice = [vec![kind, 0, 0, contents.len() as u8], contents].concat();
                match step {
                    7 => self.datagram(|_| notice),
                    _ => Input::EndToEnd { sender: address(self.byte()), bytes: notice },
                }
            }
            10 => self.datagram(|s| s.lease_record().to_bytes()),
            11 => self.datagram(|s| s.backbone_record().to_bytes()),
            12 => match self.byte() {
                member @ 0..128 => Input::Revoke(members::revocation(member)),
                member => {
                    self.datagram(|_| Message::private(&members::revocation(member)).to_bytes())
                }
            },
            _ => match self.byte() % 8 {
                0 => Input::Attach(None),
                1 => Input::Attach(Some(local(self.byte()))),
                2 => Input::Blacklist { node: address(self.byte()), duration: None, reason: None },
                3 => Input::Pardon(address(self.byte())),
                4 => Input::RouteRefused(address(self.byte()).into()),
                5 => Input::Configure(Box::new(settings(self.byte()))),
                6 => frame(LinkType::Radiotap, false, self.bytes()),
                _ => self.datagram(|_| Vec::new()),
            },
        }
    }
}

/// Mostly one of a few, so that messages refer to each other.
fn address(byte: u8) -> Ipv4Addr {
    match byte {
        253 => Ipv4Addr::UNSPECIFIED,
        254 => Ipv4Addr::new(192, 168, 5, 5),
        255 => Ipv4Addr::new(10, 77, 0, 255),
        _ => Ipv4Addr::new(10, 77, 0, byte % 8),
    }
}

fn mac(node: u8) -> Mac {
    Mac([2, 0, 0, 0, 0, node])
}

fn local(variant: u8) -> LocalConfig {
    let subnet = "192.168.5.0/24".parse().unwrap();
    let roles =
        [GatewayRole::Off, GatewayRole::Client, GatewayRole::Gateway, GatewayRole::Bystander];
    LocalConfig {
        address: address(OWN),
        aliases: Vec::new(),
        prefix: "10.77.0.0/24".parse().unwrap(),
        subnets: vec![subnet],
        advertised: (variant & 4 != 0).then_some(subnet).into_iter().collect(),
        diverted: Vec::new(),
        gateway: roles[usize::from(variant % 4)],
        interfaces: vec![Interface { id: RADIO, name: "wlan0".into(), mac: mac(OWN), mtu: 1500 }],
    }
}
