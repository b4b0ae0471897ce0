//! A machine that runs in a task of its own, and the jobs that it is given.

use std::cell::RefCell;
use std::net::Ipv4Addr;
use std::rc::Rc;
use std::time::Duration;

use rand::rngs::StdRng;

use crate::defense::{Action, Context, Defense, Event, Status};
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
    pub keyring: RefCell<Option<Keyring>>,
}

pub struct Worker {
    pub(super) name: WorkerName,
    pub(super) shared: Rc<Shared>,
    pub(super) machine: Machine,
}

pub(super) enum Machine {
    Ledger,
    Defense(Box<dyn Defense>, Box<StdRng>),
}

pub struct Job {
    pub(super) worker: WorkerName,
    pub(super) now: Instant,
    pub(super) input: JobInput,
}

pub(super) enum JobInput {
    Tick,
    Screen(Received),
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
            verdicts: Vec::new(),
            description: None,
        };
        match &mut self.machine {
            Machine::Ledger => {
                run_ledger(&mut self.shared.ledger.borrow_mut(), now, input, &mut done)
            }
            Machine::Defense(defense, random) => {
                let (router, ledger) = (&self.shared.router.borrow(), &self.shared.ledger.borrow());
                let keyring = self.shared.keyring.borrow();
                let context = Context {
                    now,
                    router,
                    ledger,
                    keyring: keyring.as_ref(),
                    random,
                    actions: Vec::new(),
                };
                run_defense(defense.as_mut(), context, input, &mut done);
            }
        }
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

fn run_defense(
    defense: &mut dyn Defense,
    mut context: Context,
    input: JobInput,
    done: &mut JobResult,
) {
    let onward = match input {
        JobInput::Screen(received) => defense.screen(&mut context, received).map(Action::Pass),
        JobInput::Outgoing(outgoing) => defense.outgoing(&mut context, outgoing).map(Action::Send),
        JobInput::Observe(event) => {
            defense.observe(&mut context, &event);
            None
        }
        JobInput::Describe(mut description) => {
            defense.describe(&mut context, &mut description);
            done.description = Some(description);
            None
        }
        _ => {
            defense.tick(&mut context);
            None
        }
    };
    done.actions = context.actions;
    done.actions.extend(onward);
    done.deadline = defense.deadline();
}
