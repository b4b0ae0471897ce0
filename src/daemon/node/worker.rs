//! A machine that runs in a task of its own, and the jobs that it is given.

use std::cell::RefCell;
use std::net::Ipv4Addr;
use std::rc::Rc;
use std::time::Duration;

use rand::rngs::StdRng;

use crate::defense::{Action, Context, Defense, Description, Event};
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
    pub(super) stimulus: Stimulus,
}

pub(super) enum Stimulus {
    Tick,
    Screen(Received),
    Outgoing(Outgoing),
    Observe(Event),
    Describe(Box<Description>),
    Report(Finding),
    Blacklist { node: Ipv4Addr, duration: Option<Duration>, reason: String },
    Pardon(Ipv4Addr),
    Identify(Ipv4Addr, PublicKey),
}

/// What a job brought about.
pub struct Done {
    pub(super) worker: WorkerName,
    pub(super) deadline: Option<Instant>,
    pub(super) actions: Vec<Action>,
    pub(super) verdicts: Vec<Verdict>,
    pub(super) description: Option<Box<Description>>,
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

    pub fn run(&mut self, Job { now, stimulus, .. }: Job) -> Done {
        let mut done = Done {
            worker: self.name,
            deadline: None,
            actions: Vec::new(),
            verdicts: Vec::new(),
            description: None,
        };
        match &mut self.machine {
            Machine::Ledger => {
                run_ledger(&mut self.shared.ledger.borrow_mut(), now, stimulus, &mut done)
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
                run_defense(defense.as_mut(), context, stimulus, &mut done);
            }
        }
        done
    }
}

fn run_ledger(ledger: &mut Ledger, now: Instant, stimulus: Stimulus, done: &mut Done) {
    match stimulus {
        Stimulus::Report(finding) => ledger.report(now, finding),
        Stimulus::Blacklist { node, duration, reason } => {
            ledger.blacklist(now, node, duration, reason)
        }
        Stimulus::Identify(node, key) => ledger.identify(now, node, key),
        Stimulus::Pardon(node) => ledger.pardon(node),
        _ => ledger.tick(now),
    }
    done.verdicts.extend(std::iter::from_fn(|| ledger.poll()));
    done.deadline = ledger.deadline();
}

fn run_defense(
    defense: &mut dyn Defense,
    mut context: Context,
    stimulus: Stimulus,
    done: &mut Done,
) {
    let onward = match stimulus {
        Stimulus::Screen(received) => defense.screen(&mut context, received).map(Action::Pass),
        Stimulus::Outgoing(outgoing) => defense.outgoing(&mut context, outgoing).map(Action::Send),
        Stimulus::Observe(event) => {
            defense.observe(&mut context, &event);
            None
        }
        Stimulus::Describe(mut description) => {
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
