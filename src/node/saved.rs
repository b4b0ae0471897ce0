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
/// In seconds. After a crash of the whole mesh, the records of so long a time can be replayed.
const SEED_CLOCK_SAVED_EVERY: u32 = 3600;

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
    /// How many seconds this node has run as a seed, by which the backbone dates its records.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub seed_clock: Option<u32>,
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

pub(super) fn seed_clock(start: &Start<Saved>) -> u32 {
    match start {
        Start::Saved(saved) => saved.seed_clock.unwrap_or(0),
        Start::First | Start::Amnesia => 0,
    }
}

#[derive(Default)]
pub(super) struct Saver {
    is_wanted: bool,
    not_before: Instant,
    /// How many saves have yet to be confirmed.
    unconfirmed: usize,
    /// Which of those, counting from 1, holds the latest lease records.
    of_leases: Option<usize>,
    /// As last saved.
    seed_clock: u32,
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
    /// Takes the outcome of an [`Output::Save`].
    pub fn confirm_save(&mut self, is_durable: bool) {
        let saver = &mut self.saver;
        saver.unconfirmed = saver.unconfirmed.saturating_sub(1);
        saver.of_leases = saver.of_leases.map(|place| place - 1);
        if saver.of_leases.take_if(|place| *place == 0).is_some() {
            self.with_leasing(|leasing, context| leasing.handle_saved(context, is_durable));
        }
    }

    pub(super) fn save_leases(&mut self, records: Vec<Statement<LeaseRecord>>) {
        self.saved_leases = records;
        self.save();
        self.saver.of_leases = Some(self.saver.unconfirmed);
    }

    pub(super) fn save_seed_clock_if_due(&mut self) {
        let unsaved = self.exchange.seed_clock.get().saturating_sub(self.saver.seed_clock);
        if unsaved >= SEED_CLOCK_SAVED_EVERY {
            self.save_soon();
        }
    }

    pub(super) fn save(&mut self) {
        self.saver.is_wanted = false;
        self.saver.unconfirmed += 1;
        self.saver.seed_clock = self.exchange.seed_clock.get();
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
            seed_clock: Some(self.saver.seed_clock).filter(|clock| *clock > 0),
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
