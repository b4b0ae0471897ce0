//! Which stages there are, in which order, and when each worker wants to be woken.

use std::collections::BTreeMap;
use std::rc::Rc;

use rand::SeedableRng;
use rand::rngs::StdRng;

use super::worker::{Interceptor, JobInput, Machine};
use super::{Node, Output, Worker, WorkerName};
use crate::support::Instant;

pub(super) const LEDGER: WorkerName = "ledger";
pub(super) const INTERCEPTOR: WorkerName = "interceptor";

#[derive(Default)]
pub(super) struct Pipeline {
    /// From the wire inward.
    stages: Vec<Stage>,
    /// It gets events as a stage does, but has a place of its own inside keyed mode's checks.
    pub has_interceptor: bool,
    deadlines: BTreeMap<WorkerName, Instant>,
}

struct Stage {
    name: WorkerName,
    settings: String,
    watches_data: bool,
}

impl Pipeline {
    pub fn deadline(&self) -> Option<Instant> {
        self.deadlines.values().min().copied()
    }

    pub fn set_deadline(&mut self, name: WorkerName, deadline: Option<Instant>) {
        match deadline {
            Some(deadline) => self.deadlines.insert(name, deadline),
            None => self.deadlines.remove(name),
        };
    }

    /// The stage after `name` on the way to the router, or the first one.
    pub fn inward_of(&self, name: Option<WorkerName>) -> Option<WorkerName> {
        next_after(self.stages.iter(), name)
    }

    /// The stage after `name` on the way to the wire, or the last one.
    pub fn outward_of(&self, name: Option<WorkerName>) -> Option<WorkerName> {
        next_after(self.stages.iter().rev(), name)
    }

    pub fn listeners(&self, to_data: bool) -> impl Iterator<Item = WorkerName> {
        let stages = self.stages.iter().filter(move |stage| stage.watches_data || !to_data);
        self.has_interceptor
            .then_some(INTERCEPTOR)
            .into_iter()
            .chain(stages.map(|stage| stage.name))
    }
}

fn next_after<'a>(
    stages: impl Iterator<Item = &'a Stage>,
    name: Option<WorkerName>,
) -> Option<WorkerName> {
    let mut names = stages.map(|stage| stage.name);
    if let Some(name) = name {
        names.find(|stage| *stage == name)?;
    }
    names.next()
}

impl Node {
    pub(super) fn start_workers(&mut self, interceptor: Option<Box<dyn Interceptor>>) {
        self.spawn(LEDGER, Machine::Ledger);
        if let Some(interceptor) = interceptor {
            self.pipeline.has_interceptor = true;
            self.spawn(INTERCEPTOR, Machine::Interceptor(interceptor));
        }
        self.adjust_pipeline();
    }

    /// Follows the settings. A stage whose own are unchanged keeps running.
    pub(super) fn adjust_pipeline(&mut self) {
        let mut former = std::mem::take(&mut self.pipeline.stages);
        for config in self.settings.defense.stages(self.settings.keys.is_some(), &self.exchange) {
            let running = former.extract_if(.., |stage| stage.name == config.name).next();
            let unchanged = running.filter(|stage| stage.settings == config.settings);
            let stage = unchanged.unwrap_or_else(|| {
                let defense = (config.build)();
                let watches_data = defense.watches_data();
                self.spawn(config.name, Machine::Defense(defense));
                Stage { name: config.name, settings: config.settings, watches_data }
            });
            self.pipeline.stages.push(stage);
        }
        for stage in former {
            self.pipeline.set_deadline(stage.name, None);
            self.outputs.push_back(Output::Stop(stage.name));
        }
    }

    pub(super) fn wake_workers(&mut self) {
        let due = self.pipeline.deadlines.iter().filter(|(_, deadline)| **deadline <= self.now);
        self.jobs.extend(due.map(|(name, _)| (*name, JobInput::Tick)));
    }

    /// Every worker starts with a tick, which gives it the chance to set its first deadline.
    fn spawn(&mut self, name: WorkerName, machine: Machine) {
        let random = StdRng::from_rng(&mut self.random);
        let worker = Worker { name, shared: Rc::clone(&self.shared), random, machine };
        self.outputs.push_back(Output::Spawn(Box::new(worker)));
        self.jobs.push_back((name, JobInput::Tick));
    }
}
