//! What a node keeps across a restart, and when it writes that.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::{Node, Output, Start};
use crate::routing::PersistentState;
use crate::support::Instant;
use crate::trust::Offender;
use crate::wire::codec::Hex;
use crate::wire::keyed::Revocation;
use crate::wire::lease::LeaseRecord;
use crate::wire::statement::Statement;

/// In open mode anybody can have made-up addresses convicted, and each would cost a write.
const PAUSE_BETWEEN_SAVES: Duration = Duration::from_secs(5);

/// It is stored, so its fields may only be added to.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Saved {
    pub routing: PersistentState,
    pub offenders: Vec<Offender>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub revocations: Vec<Hex<Revocation>>,
    /// The node's own lease, and what it has leased to others.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub deeds: Vec<Hex<Statement<LeaseRecord>>>,
}

pub(super) fn split(
    start: Start<Saved>,
) -> (Start<PersistentState>, Vec<Offender>, Vec<Revocation>) {
    match start {
        Start::First => (Start::First, Vec::new(), Vec::new()),
        Start::Amnesia => (Start::Amnesia, Vec::new(), Vec::new()),
        Start::Saved(saved) => (
            Start::Saved(saved.routing),
            saved.offenders,
            saved.revocations.into_iter().map(|stored| stored.0).collect(),
        ),
    }
}

pub(super) fn leases(start: &Start<Saved>) -> Vec<Statement<LeaseRecord>> {
    match start {
        Start::Saved(saved) => saved.deeds.iter().map(|stored| stored.0.clone()).collect(),
        Start::First | Start::Amnesia => Vec::new(),
    }
}

#[derive(Default)]
pub(super) struct Saver {
    is_wanted: bool,
    not_before: Instant,
}

impl Saver {
    pub fn deadline(&self) -> Option<Instant> {
        self.is_wanted.then_some(self.not_before)
    }

    /// What the operator asks for is stored before the command returns.
    pub fn waive_pause(&mut self) {
        self.not_before = Instant::ORIGIN;
    }
}

impl Node {
    pub(super) fn save(&mut self) {
        self.saver.is_wanted = false;
        let routing = self.shared.router.borrow().persistent_state();
        let offenders = self.shared.ledger.borrow().offenders(self.now);
        self.collect_revocations();
        let revocations = self.revocations.iter().cloned().map(Hex).collect();
        let deeds = self.saved_leases.iter().cloned().map(Hex).collect();
        self.outputs.push_back(Output::Save(Box::new(Saved {
            routing,
            offenders,
            revocations,
            deeds,
        })));
    }

    pub(super) fn save_soon(&mut self) {
        self.saver.is_wanted = true;
        self.save_if_due();
    }

    pub(super) fn save_if_due(&mut self) {
        if self.saver.deadline().is_some_and(|due| due <= self.now) {
            self.saver.not_before = self.now + PAUSE_BETWEEN_SAVES;
            self.save();
        }
    }
}
