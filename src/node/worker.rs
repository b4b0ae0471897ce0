//! A machine that runs in a task of its own, and the jobs that it is given.

use std::cell::RefCell;
use std::net::Ipv4Addr;
use std::rc::Rc;
use std::time::Duration;

use rand::rngs::StdRng;

use crate::auth::Verified;
use crate::defense::{Action, Context, Defense, Event, Status};
use crate::observe::PacketLog;
use crate::routing::{Outgoing, Received, Router};
use crate::support::Instant;
use crate::trust::keys::Keyring;
use crate::trust::{Finding, Ledger, Verdict};
use crate::wire::keyed::PublicKey;

pub type WorkerName = &'static str;

/// What every worker may read. No borrow outlasts a job.
pub(super) struct Shared {
    pub router: RefCell<Router>,
    pub ledger: RefCell<Ledger>,
    pub log: RefCell<PacketLog>,
    pub keyring: RefCell<Option<Keyring>>,
}

pub struct Worker {
    pub(super) name: WorkerName,
    pub(super) shared: Rc<Shared>,
    pub(super) random: StdRng,
    pub(super) machine: Machine,
}

pub(super) enum Machine {
    Ledger,
    Defense(Box<dyn Defense>),
    Interceptor(Box<dyn Interceptor>),
}

/// How the lab's attackers come in. It sees a message before the routes in it are verified, and
/// can change one after they are signed, and still acts under the node's key.
pub trait Interceptor: Defense {
    fn intercept(&mut self, context: &mut Context, received: Received) -> Option<Received>;
}

pub struct Job {
    pub(super) worker: WorkerName,
    pub(super) now: Instant,
    pub(super) input: JobInput,
}

pub(super) enum JobInput {
    Tick,
    Intercept(Received),
    Screen(Verified),
    Outgoing(Outgoing),
    Observe(Event),
    Describe(Box<Status>),
    Report(Finding),
    Blacklist { node: Ipv4Addr, duration: Option<Duration>, reason: String },
    Pardon(Ipv4Addr),
    Identify(Ipv4Addr, PublicKey),
}

/// What a job brought about.
pub struct JobResult {
    pub(super) worker: WorkerName,
    pub(super) deadline: Option<Instant>,
    pub(super) actions: Vec<Action>,
    pub(super) intercepted: Option<Received>,
    pub(super) verdicts: Vec<Verdict>,
    pub(super) description: Option<Box<Status>>,
}

impl Job {
    pub fn worker(&self) -> WorkerName {
        self.worker
    }
}

impl Worker {
    pub fn name(&self) -> WorkerName {
        self.name
    }

    pub fn run(&mut self, Job { now, input, .. }: Job) -> JobResult {
        let mut done = JobResult {
            worker: self.name,
            deadline: None,
            actions: Vec::new(),
            intercepted: None,
            verdicts: Vec::new(),
            description: None,
        };
        if let Machine::Ledger = self.machine {
            run_ledger(&mut self.shared.ledger.borrow_mut(), now, input, &mut done);
            return done;
        }
        let (router, ledger) = (&self.shared.router.borrow(), &self.shared.ledger.borrow());
        let (keyring, log) = (self.shared.keyring.borrow(), &self.shared.log.borrow());
        let (keyring, random) = (keyring.as_ref(), &mut self.random);
        let mut context =
            Context { now, router, ledger, log, keyring, random, actions: Vec::new() };
        let (defense, input): (&mut dyn Defense, _) = match (&mut self.machine, input) {
            (Machine::Interceptor(interceptor), JobInput::Intercept(received)) => {
                done.intercepted = interceptor.intercept(&mut context, received);
                (interceptor.as_mut(), None)
            }
            (Machine::Interceptor(interceptor), input) => (interceptor.as_mut(), Some(input)),
            (Machine::Defense(defense), input) => (defense.as_mut(), Some(input)),
            (Machine::Ledger, _) => return done,
        };
        let onward = input.and_then(|input| run_defense(defense, &mut context, input, &mut done));
        done.actions = context.actions;
        done.actions.extend(onward);
        done.deadline = defense.deadline();
        done
    }
}

fn run_ledger(ledger: &mut Ledger, now: Instant, input: JobInput, done: &mut JobResult) {
    match input {
        JobInput::Report(finding) => ledger.report(now, finding),
        JobInput::Blacklist { node, duration, reason } => {
            ledger.blacklist(now, node, duration, reason)
        }
        JobInput::Identify(node, key) => ledger.identify(now, node, key),
        JobInput::Pardon(node) => ledger.pardon(node),
        _ => ledger.tick(now),
    }
    done.verdicts.extend(std::iter::from_fn(|| ledger.poll()));
    done.deadline = ledger.deadline();
}

/// Returns what takes the job's message further.
fn run_defense(
    defense: &mut dyn Defense,
    context: &mut Context,
    input: JobInput,
    done: &mut JobResult,
) -> Option<Action> {
    match input {
        JobInput::Screen(received) => return defense.screen(context, received).map(Action::Pass),
        JobInput::Outgoing(outgoing) => {
            return defense.outgoing(context, outgoing).map(Action::Send);
        }
        JobInput::Observe(event) => defense.observe(context, &event),
        JobInput::Describe(status) => defense.describe(context, done.description.insert(status)),
        _ => defense.tick(context),
    }
    None
}
