//! One probed address, and what the answers to it prove.
//!
//! One answer proves nothing: the address may be a real node that the neighbor has a route to, or
//! an attacker may have poisoned the neighbor's table. So the address is asked for again, with a
//! number beyond the answer's. A table cannot meet that request, and a black hole does.

use std::collections::BTreeMap;
use std::net::Ipv4Addr;

use crate::defense::ProbeKind as Kind;
use crate::routing::ONE_ANSWER_WITHIN;
use crate::support::Instant;
use crate::wire::SequenceNumber;

const MAX_ANSWERERS: usize = 32;

/// An answer with too low a number could be a stray copy of the one before. It takes this many,
/// each to its own request, to show a node that always names the same number.
const ROUNDS_FOR_A_FIXED_NUMBER: u8 = 3;

pub struct BaitProbe {
    pub kind: Kind,
    opened: Instant,
    /// How many requests have been sent.
    round: u8,
    /// The number in the latest request, from the second on.
    asked: Option<SequenceNumber>,
    /// The last answer of each neighbor that has answered every request before the latest.
    answers: BTreeMap<Ipv4Addr, Answer>,
    is_abandoned: bool,
}

#[derive(Clone, Copy)]
struct Answer {
    round: u8,
    sequence: SequenceNumber,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    /// It adds nothing to what is known.
    Repeat,
    /// Worth asking again.
    Unclear,
    Forged,
}

impl BaitProbe {
    pub fn new(now: Instant, kind: Kind) -> Self {
        Self {
            kind,
            opened: now,
            round: 1,
            asked: None,
            answers: BTreeMap::new(),
            is_abandoned: false,
        }
    }

    pub fn is_opening(&self) -> bool {
        self.round == 1
    }

    /// A real node adopts the number that it is asked for, so an address that only looked unused
    /// is left alone.
    pub fn owner_answered(&mut self) {
        self.is_abandoned |= self.kind == Kind::Unused;
    }

    /// An honest node answers only once in so long, so two answers prove something only within that
    /// time. After it, its table may have moved on, as it does when either node was stalled.
    pub fn answered(
        &mut self,
        now: Instant,
        neighbor: Ipv4Addr,
        sequence: SequenceNumber,
    ) -> Outcome {
        if now - self.opened >= ONE_ANSWER_WITHIN.mul_f32(0.9) {
            return Outcome::Repeat;
        }
        let last = self.answers.get(&neighbor).copied();
        if last.is_none() && (!self.is_opening() || self.answers.len() >= MAX_ANSWERERS)
            || last.is_some_and(|last| last.round + 1 != self.round)
        {
            return Outcome::Repeat;
        }
        let meets_request = self.asked.is_some_and(|asked| sequence.is_at_least(asked));
        let is_new_number = last.is_some_and(|last| last.sequence != sequence);
        if meets_request && is_new_number || self.round >= ROUNDS_FOR_A_FIXED_NUMBER {
            self.answers.remove(&neighbor);
            return Outcome::Forged;
        }
        self.answers.insert(neighbor, Answer { round: self.round, sequence });
        Outcome::Unclear
    }

    /// The number for the next request, beyond every answer to the last one.
    pub fn ask_again(&mut self, raise: u32) -> Option<SequenceNumber> {
        self.answers.retain(|_, answer| answer.round == self.round);
        let numbers = self.answers.values().map(|answer| Some(answer.sequence));
        let asked =
            numbers.fold(None, SequenceNumber::newest).filter(|_| !self.is_abandoned)?.plus(raise);
        self.round += 1;
        self.asked = Some(asked);
        self.asked
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const NEIGHBOR: Ipv4Addr = Ipv4Addr::new(10, 0, 0, 2);

    const NOW: Instant = Instant::ORIGIN;

    fn answered_once() -> BaitProbe {
        let mut probe = BaitProbe::new(NOW, Kind::Unused);
        assert_eq!(probe.answered(NOW, NEIGHBOR, SequenceNumber(30)), Outcome::Unclear);
        assert_eq!(probe.ask_again(4), Some(SequenceNumber(34)));
        probe
    }

    #[test]
    fn meeting_the_raised_number_is_forgery() {
        assert_eq!(answered_once().answered(NOW, NEIGHBOR, SequenceNumber(35)), Outcome::Forged);
    }

    #[test]
    fn newer_number_after_a_stall_proves_nothing() {
        let later = NOW + ONE_ANSWER_WITHIN;
        assert_eq!(answered_once().answered(later, NEIGHBOR, SequenceNumber(35)), Outcome::Repeat);
    }

    #[test]
    fn copies_of_one_honest_answer_prove_nothing() {
        let mut probe = answered_once();
        assert_eq!(probe.answered(NOW, NEIGHBOR, SequenceNumber(30)), Outcome::Unclear);
        assert_eq!(probe.answered(NOW, NEIGHBOR, SequenceNumber(30)), Outcome::Repeat);
    }

    #[test]
    fn fixed_number_in_answer_to_three_requests_is_forgery() {
        let mut probe = answered_once();
        probe.answered(NOW, NEIGHBOR, SequenceNumber(30));
        probe.ask_again(2);
        assert_eq!(probe.answered(NOW, NEIGHBOR, SequenceNumber(30)), Outcome::Forged);
    }

    #[test]
    fn late_first_answer_with_a_high_number_proves_nothing() {
        let late = Ipv4Addr::new(10, 0, 0, 3);
        assert_eq!(answered_once().answered(NOW, late, SequenceNumber(900)), Outcome::Repeat);
    }
}
