//! A member that relays the requests of many originators, which exist only as keys.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::io::Read;
use std::net::Ipv4Addr;
use std::rc::Rc;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context as _, Result};
use aodvd::auth::sign_own;
use aodvd::defense::{Context, Defense, Event, Readings};
use aodvd::node::{Input, Interceptor, Node, Output, Settings, Start, Worker, WorkerName};
use aodvd::routing::{GatewayRole, Interface, InterfaceId, LocalConfig, Outgoing, Received};
use aodvd::support;
use aodvd::trust::keys::{Application, Authority, Keyring, Keys};
use aodvd::wire::codec::{Field, Hex};
use aodvd::wire::frame::Mac;
use aodvd::wire::keyed::HandshakeMessage;
use aodvd::wire::{Body, Message, Request, SequenceNumber};
use socket2::Socket;

use crate::attack::datagram::Datagram;
use crate::mesh::{INTERFACE, packet_socket};
use crate::stage::Stage;

const ORIGINATORS: usize = 200;
const RADIO: InterfaceId = InterfaceId(2);
const TTL: u8 = 7;

/// What is to leave under the node's own trailer.
#[derive(Clone, Default)]
struct Queue(Rc<RefCell<Vec<Outgoing>>>);

impl Defense for Queue {
    fn observe(&mut self, context: &mut Context, _: &Event) {
        self.0.take().into_iter().for_each(|outgoing| context.send(outgoing));
    }
}

impl Interceptor for Queue {
    fn intercept(&mut self, _: &mut Context, _: Received) -> Option<Received> {
        None
    }
}

/// It runs a node of its own, which reads nothing but handshakes.
pub struct Source {
    node: Node,
    workers: BTreeMap<WorkerName, Box<Worker>>,
    began: Instant,
    socket: Socket,
    address: Ipv4Addr,
    macs: BTreeMap<Ipv4Addr, Mac>,
    queue: Queue,
    originators: Vec<(Ipv4Addr, Keyring)>,
    absent: Ipv4Addr,
    sent: u32,
}

impl Source {
    /// The node's daemon must have been stopped.
    pub fn new(stage: &Stage, index: usize) -> Result<Self> {
        let (mesh, address) = (stage.mesh(), stage.mesh().address(index));
        let file = std::fs::read_to_string(stage.folder().join("authority/authority.key"))?;
        let secret = file.parse::<toml::Table>()?.remove("authority_secret");
        let authority = Authority::new(&secret.context("no secret")?.try_into::<Hex<_>>()?.0);
        let keys = |address: Ipv4Addr| {
            let application = Application { address: Some(address), ..Application::default() };
            Keys::new(authority.issue(&application, &[address.octets()[3]; 32]))
        };
        let socket = mesh.node(index).enter(|| packet_socket(INTERFACE))?;
        socket.set_nonblocking(true)?;
        let macs =
            mesh.nodes().iter().map(|node| (node.address(), Mac(mesh.air().mac(node.index()))));
        let mut unused = mesh.prefix().hosts().skip(mesh.nodes().len());
        let (queue, now) = (Queue::default(), support::Instant::ORIGIN);
        let settings = Settings { keys: Some(keys(address)), ..Settings::default() };
        let mut source = Self {
            node: Node::new(now, settings, Start::First, [1; 32], Some(Box::new(queue.clone()))),
            workers: BTreeMap::new(),
            began: Instant::now(),
            socket,
            address,
            macs: macs.chain([(Ipv4Addr::BROADCAST, Mac::BROADCAST)]).collect(),
            queue,
            absent: unused.next().context("the prefix is full")?,
            originators: unused
                .take(ORIGINATORS)
                .map(|it| (it, Keyring::new(keys(it), &[])))
                .collect(),
            sent: 0,
        };
        let mac = Mac(mesh.air().mac(index));
        source.feed(Input::Attach(Some(LocalConfig {
            address,
            aliases: Vec::new(),
            prefix: mesh.prefix(),
            subnets: Vec::new(),
            advertised: Vec::new(),
            diverted: Vec::new(),
            gateway: GatewayRole::Off,
            interfaces: vec![Interface { id: RADIO, name: INTERFACE.into(), mac, mtu: 1500 }],
        })))?;
        source.send(0.0, Duration::from_secs(1))?;
        Ok(source)
    }

    /// Sends so many requests a second, for an address that nobody has.
    pub fn send(&mut self, rate: f64, span: Duration) -> Result<()> {
        let (began, before) = (Instant::now(), self.sent);
        while began.elapsed() < span {
            while f64::from(self.sent - before) < rate * began.elapsed().as_secs_f64() {
                let request = self.next_request()?;
                self.queue.0.borrow_mut().push(Outgoing::broadcast(TTL, request));
            }
            self.node.tick(self.now());
            self.feed(Input::Sense(Readings::default()))?;
            self.read_handshakes()?;
            thread::sleep(Duration::from_millis(10));
        }
        Ok(())
    }

    fn next_request(&mut self) -> Result<Message> {
        self.sent += 1;
        let (originator, keyring) = &self.originators[self.sent as usize % self.originators.len()];
        let mut message = Message::new(Body::Request(Request {
            join: false,
            repair: false,
            gratuitous: false,
            destination_only: false,
            unknown_sequence: true,
            hop_count: 1,
            id: self.sent,
            destination: self.absent,
            destination_sequence: SequenceNumber(0),
            originator: *originator,
            originator_sequence: SequenceNumber(self.sent),
        }));
        sign_own(keyring, *originator, &mut message)?;
        Ok(message)
    }

    fn read_handshakes(&mut self) -> Result<()> {
        let mut buffer = [0; 2048];
        while let Ok(length) = self.socket.read(&mut buffer) {
            if let Some(Datagram { source: sender, destination, ttl, message, .. }) =
                Datagram::parse(&buffer[..length])
                && message.open::<HandshakeMessage>().is_some()
            {
                let (broadcast, bytes) = (destination != self.address, message.to_bytes());
                self.feed(Input::Datagram { interface: RADIO, sender, ttl, broadcast, bytes })?;
            }
        }
        Ok(())
    }

    fn now(&self) -> support::Instant {
        support::Instant::ORIGIN + self.began.elapsed()
    }

    fn feed(&mut self, input: Input) -> Result<()> {
        self.node.handle(self.now(), input);
        while let Some(output) = self.node.poll() {
            match output {
                Output::Spawn(worker) => drop(self.workers.insert(worker.name(), worker)),
                Output::Job(job) => {
                    let worker = self.workers.get_mut(job.worker()).context("no such worker")?;
                    self.node.complete(worker.run(job));
                }
                Output::Send { neighbor, ttl, bytes, .. } => {
                    let (source, destination) =
                        (self.address, neighbor.unwrap_or(Ipv4Addr::BROADCAST));
                    let (transmitter, receiver) = (self.macs[&source], self.macs[&destination]);
                    let message = Message::from_bytes(&bytes)?;
                    let datagram =
                        Datagram { transmitter, receiver, source, destination, ttl, message };
                    self.socket.send(&datagram.to_frame())?;
                }
                _ => {}
            }
        }
        Ok(())
    }
}
