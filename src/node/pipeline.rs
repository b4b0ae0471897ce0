//! Which workers there are, in which order, and when each wants to be woken.

use std::collections::BTreeMap;
use std::rc::Rc;

use rand::SeedableRng;
use rand::rngs::StdRng;

use super::worker::{JobInput, Machine};
use super::{Node, Output, Worker, WorkerName};
use crate::defense::Defense;
use crate::node::StageConfig;
use crate::support::Instant;

pub(super) const LEDGER: WorkerName = "ledger";
const EXTRA: WorkerName = "extra";

#[derive(Default)]
pub(super) struct Pipeline {
    /// From the wire inward.
    line: Vec<Member>,
    deadlines: BTreeMap<WorkerName, Instant>,
}

struct Member {
    name: WorkerName,
    /// `None` for the extra defense, which no setting concerns.
    post: Option<StageConfig>,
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

    /// The defense after `name` on the way to the router, or the first one.
    pub fn inward_of(&self, name: Option<WorkerName>) -> Option<WorkerName> {
        next_after(self.line.iter(), name)
    }

    /// The defense after `name` on the way to the wire, or the last one.
    pub fn outward_of(&self, name: Option<WorkerName>) -> Option<WorkerName> {
        next_after(self.line.iter().rev(), name)
    }

    pub fn listeners(&self, to_data: bool) -> impl Iterator<Item = WorkerName> {
        self.line
            .iter()
            .filter(move |member| member.watches_data || !to_data)
            .map(|member| member.name)
    }
}

fn next_after<'a>(
    line: impl Iterator<Item = &'a Member>,
    name: Option<WorkerName>,
) -> Option<WorkerName> {
    let mut names = line.map(|member| member.name);
    if let Some(name) = name {
        names.find(|member| *member == name)?;
    }
    names.next()
}

impl Node {
    pub(super) fn hire_first_staff(&mut self, extra: Option<Box<dyn Defense>>) {
        self.hire(LEDGER, Machine::Ledger);
        if let Some(extra) = extra {
            let member = self.hire_defense(EXTRA, None, extra);
            self.pipeline.line.push(member);
        }
        self.adjust_staff();
    }

    /// Brings the line into accord with the settings. A defense whose own are unchanged stays.
    pub(super) fn adjust_staff(&mut self) {
        let posts = self.settings.defense.line(self.settings.keys.as_ref());
        let mut former: Vec<Member> =
            self.pipeline.line.extract_if(.., |member| member.post.is_some()).collect();
        for post in posts {
            let member = match former.iter().position(|member| member.name == post.name()) {
                Some(index) if former[index].post.as_ref() == Some(&post) => former.remove(index),
                _ => {
                    former.retain(|member| member.name != post.name());
                    self.hire_defense(post.name(), Some(post.clone()), post.build())
                }
            };
            self.pipeline.line.push(member);
        }
        // The gate comes even before the extra defense, which thus acts under the node's key.
        self.pipeline.line.sort_by_key(|member| !matches!(member.post, Some(StageConfig::Gate(_))));
        for member in former {
            self.pipeline.set_deadline(member.name, None);
            self.outputs.push_back(Output::Stop(member.name));
        }
    }

    pub(super) fn wake_workers(&mut self) {
        let due = self.pipeline.deadlines.iter().filter(|(_, deadline)| **deadline <= self.now);
        self.jobs.extend(due.map(|(name, _)| (*name, JobInput::Tick)));
    }

    fn hire_defense(
        &mut self,
        name: WorkerName,
        post: Option<StageConfig>,
        defense: Box<dyn Defense>,
    ) -> Member {
        let watches_data = defense.watches_data();
        let random = Box::new(StdRng::from_rng(&mut self.random));
        self.hire(name, Machine::Defense(defense, random));
        Member { name, post, watches_data }
    }

    /// Every worker starts with a tick, which gives it the chance to set its first deadline.
    fn hire(&mut self, name: WorkerName, machine: Machine) {
        let worker = Worker { name, shared: Rc::clone(&self.shared), machine };
        self.outputs.push_back(Output::Spawn(Box::new(worker)));
        self.jobs.push_back((name, JobInput::Tick));
    }
}
