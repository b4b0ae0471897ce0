//! Messages that wait a moment: ours for their jitter, and others' for a doubt about the sender.

use super::Ends;
use crate::routing::{NeighborId, Outcome, Outgoing, Received};
use crate::support::{Discard, Instant, TimedMap};

const MAX_POSTPONED: usize = 512;
/// Others' messages leave room for ours, and one sender's for the others'.
const MAX_HELD: usize = MAX_POSTPONED / 2;
const MAX_HELD_PER_SENDER: usize = 32;

pub enum Waiting {
    Jitter(Outgoing),
    /// By an avoided neighbor or a poor link. A copy that comes by another path meanwhile wins.
    Deprioritized(Received),
    /// From a neighbor that may not hear us. It is dropped unless the link answers in time.
    LinkCheck(Received),
    /// The destination's answer to a thorough discovery.
    Answer(Ends),
}

impl Waiting {
    fn sender(&self) -> Option<NeighborId> {
        match self {
            Self::Jitter(_) | Self::Answer(..) => None,
            Self::Deprioritized(received) | Self::LinkCheck(received) => Some(received.sender),
        }
    }
}

#[derive(Default)]
pub struct Postponed {
    /// Keyed by order of arrival.
    waiting: TimedMap<u64, Waiting, MAX_POSTPONED>,
    arrivals: u64,
}

impl Postponed {
    pub fn deadline(&self) -> Option<Instant> {
        self.waiting.next_deadline()
    }

    pub fn push(&mut self, due: Instant, newcomer: Waiting) -> Outcome {
        let has_room = newcomer.sender().map_or(!self.waiting.is_full(), |sender| {
            let from_sender = self.waiting.iter().filter(|(_, held)| held.sender() == Some(sender));
            self.waiting.len() < MAX_HELD && from_sender.count() < MAX_HELD_PER_SENDER
        });
        Discard::TableFull.when(!has_room)?;
        self.arrivals += 1;
        self.waiting.insert(self.arrivals, newcomer, due);
        Ok(())
    }

    pub fn pop_due(&mut self, now: Instant) -> Option<Waiting> {
        self.waiting.pop_due(now).map(|(_, waiting)| waiting)
    }

    /// The oldest message that waits for this neighbor to show that it hears us.
    pub fn pop_awaiting(&mut self, neighbor: NeighborId) -> Option<Waiting> {
        let (&key, _) = self.waiting.iter().find(
            |(_, waiting)| matches!(waiting, Waiting::LinkCheck(held) if held.sender == neighbor),
        )?;
        self.waiting.remove(&key)
    }
}
