//! One whole node without I/O: the router, the ledger and the defenses, and the wiring between
//! them. The daemon and the virtual-time tests both drive this, so they cannot differ in which
//! event goes to which machine.

mod boundary;
mod capture;
mod charges;
mod counters;
mod defenses;
mod end_to_end;
mod inputs;
mod keyed;
mod leasing;
mod messages;
mod monitor;
mod pipeline;
pub mod report;
mod saved;
mod snapshot;
mod wiring;
mod worker;

use std::cell::{Ref, RefCell};
use std::collections::VecDeque;
use std::net::Ipv4Addr;
use std::rc::Rc;

use rand::SeedableRng;
use rand::rngs::StdRng;

pub use self::boundary::{Input, Output, Settings};
use self::counters::Counters;
pub use self::defenses::{Name, Settings as DefenseSettings};
use self::leasing::RunningLeasing;
use self::pipeline::Pipeline;
pub use self::saved::Saved;
use self::saved::Saver;
pub use self::worker::{Interceptor, Job, JobResult, Worker, WorkerName};
use self::worker::{JobInput, Shared};
use crate::auth::Auth;
use crate::backbone::leasing::Exchange;
use crate::observe::{OverheardStations, Sampler};
use crate::routing::Router;
pub use crate::routing::Start;
use crate::support::{Instant, earliest};
use crate::trust::Ledger;
use crate::wire::keyed::Revocation;
use crate::wire::lease::LeaseRecord;
pub use crate::wire::sampling::Sampling;
use crate::wire::statement::Statement;

/// Give it one input, or call [`tick`](Self::tick) when [`deadline`](Self::deadline) has come.
/// Then take outputs from [`poll`](Self::poll) and carry them out until there are none. Time must
/// never go back.
///
/// The ledger and each defense are [`Worker`]s, which the caller keeps and runs. Only one job is
/// out at a time, so no queue between them can overflow or deadlock, and a run is the same for
/// the same inputs.
pub struct Node {
    settings: Settings,
    shared: Rc<Shared>,
    /// Present in keyed mode.
    auth: Option<Auth>,
    /// Present while the backbone runs.
    leasing: Option<RunningLeasing>,
    exchange: Rc<Exchange>,
    pipeline: Pipeline,
    sampler: Sampler,
    stations: OverheardStations,
    end_to_end: end_to_end::Budgets,
    saver: Saver,
    /// All that were ever saved, also those that the present keys give no meaning to.
    revocations: Vec<Revocation>,
    saved_leases: Vec<Statement<LeaseRecord>>,
    blocked: Vec<Ipv4Addr>,
    counters: Counters,
    random: StdRng,
    started: Instant,
    now: Instant,
    jobs: VecDeque<(WorkerName, JobInput)>,
    outputs: VecDeque<Output>,
}

impl Node {
    /// `seed` must be secret, since bait and sampling rest on it.
    pub fn new(
        now: Instant,
        settings: Settings,
        start: Start<Saved>,
        seed: [u8; 32],
        interceptor: Option<Box<dyn Interceptor>>,
    ) -> Self {
        let mut random = StdRng::from_seed(seed);
        let saved_leases = saved::leases(&start);
        let exchange =
            Exchange { seed_clock: saved::seed_clock(&start).into(), ..Exchange::default() };
        let (memory, offenders, revocations) = saved::split(start);
        let router = Router::new(now, settings.aodv.clone(), memory, StdRng::from_rng(&mut random));
        let ledger = Ledger::new(now, settings.defense.ledger.clone(), offenders);
        let mut node = Self {
            settings,
            shared: Rc::new(Shared {
                router: RefCell::new(router),
                ledger: RefCell::new(ledger),
                log: RefCell::default(),
                keyring: RefCell::default(),
            }),
            auth: None,
            leasing: None,
            exchange: Rc::new(exchange),
            pipeline: Pipeline::default(),
            sampler: Sampler::default(),
            stations: OverheardStations::default(),
            end_to_end: end_to_end::Budgets::default(),
            saver: Saver::default(),
            revocations,
            saved_leases,
            blocked: Vec::new(),
            counters: Counters::default(),
            random,
            started: now,
            now,
            jobs: VecDeque::new(),
            outputs: VecDeque::new(),
        };
        node.load_keys();
        node.start_workers(interceptor);
        node.adjust_leasing();
        node.drain_router();
        node
    }

    pub fn tick(&mut self, now: Instant) {
        self.now = now;
        if self.auth.as_ref().and_then(Auth::deadline).is_some_and(|due| due <= now) {
            self.with_auth(|auth, context| auth.tick(context));
        }
        self.tick_leasing();
        self.wake_workers();
        if self.router().deadline().is_some_and(|due| due <= now) {
            self.with_router(|router| router.tick(now));
        }
        self.adjust_sampling();
        self.save_if_due();
    }

    pub fn deadline(&self) -> Option<Instant> {
        earliest([
            self.router().deadline(),
            self.auth.as_ref().and_then(Auth::deadline),
            self.leasing.as_ref().and_then(RunningLeasing::deadline),
            self.pipeline.deadline(),
            self.sampler.deadline(),
            self.saver.deadline(),
        ])
    }

    pub fn poll(&mut self) -> Option<Output> {
        self.outputs.pop_front().or_else(|| self.next_job().map(Output::Job))
    }

    /// Since the keys were last loaded.
    pub fn signature_checks(&self) -> u64 {
        self.shared.keyring.borrow().as_ref().map_or(0, |keyring| keyring.signature_checks())
    }

    /// Lets a test look at the router between two inputs.
    pub fn inspect<T>(&self, look: impl FnOnce(&Router) -> T) -> T {
        look(&self.router())
    }

    fn router(&self) -> Ref<'_, Router> {
        self.shared.router.borrow()
    }

    fn with_router(&mut self, act: impl FnOnce(&mut Router)) {
        act(&mut self.shared.router.borrow_mut());
        self.drain_router();
    }
}
