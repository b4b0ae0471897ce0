//! This node's sequence number and RREQ ID, and when they must be saved.
//!
//! What is saved is a reservation some way ahead of both. A node that crashes resumes from there,
//! so it repeats no number, and an SD card sees one write for each thousand requests.

use std::time::Duration;

use crate::support::Instant;
use crate::wire::SequenceNumber;

const RESERVATION: u32 = 1024;

/// Any request can make the number jump. This bounds the writes that a neighbor can cause.
const PAUSE_BETWEEN_JUMP_SAVES: Duration = Duration::from_secs(10);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Numbers {
    pub sequence: SequenceNumber,
    pub request_id: u32,
}

impl Numbers {
    fn plus(self, amount: u32) -> Self {
        Self {
            sequence: self.sequence.plus(amount),
            request_id: self.request_id.wrapping_add(amount),
        }
    }
}

#[derive(Debug)]
pub(super) struct OwnNumbers {
    pub current: Numbers,
    /// `current` as it was at the last save.
    saved: Numbers,
    next_jump_save: Instant,
}

impl OwnNumbers {
    /// The caller saves [`reserved`](Self::reserved) before it uses a number.
    pub fn new(current: Numbers) -> Self {
        Self { current, saved: current, next_jump_save: Instant::ORIGIN }
    }

    pub fn reserved(&self) -> Numbers {
        self.saved.plus(RESERVATION)
    }

    pub fn advance_for_request(&mut self) {
        self.current = self.current.plus(1);
    }

    /// RFC 3561 section 6.1: answer with the larger of our own number and the one asked for.
    pub fn overtake(&mut self, asked: SequenceNumber) {
        if !self.current.sequence.is_at_least(asked) {
            self.current.sequence = asked;
        }
    }

    /// When the reservation must be renewed, if it is used up.
    pub fn save_due(&self) -> Option<Instant> {
        let requests = self.current.request_id.wrapping_sub(self.saved.request_id);
        let numbers = self.current.sequence.0.wrapping_sub(self.saved.sequence.0);
        if requests >= RESERVATION {
            Some(Instant::ORIGIN)
        } else {
            (numbers >= RESERVATION).then_some(self.next_jump_save)
        }
    }

    /// Renews the reservation if that is due, and says whether it did.
    pub fn renew(&mut self, now: Instant) -> bool {
        let due = self.save_due().is_some_and(|at| at <= now);
        if due {
            self.saved = self.current;
            self.next_jump_save = now + PAUSE_BETWEEN_JUMP_SAVES;
        }
        due
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn near_rollover() -> OwnNumbers {
        OwnNumbers::new(Numbers { sequence: SequenceNumber(u32::MAX - 5), request_id: u32::MAX })
    }

    #[test]
    fn reservation_stays_ahead_with_one_write_for_a_thousand_requests() {
        let mut own = near_rollover();
        let mut writes = 0;
        for _ in 0..5000 {
            own.advance_for_request();
            writes += u32::from(own.renew(Instant::ORIGIN));
            assert!(own.reserved().sequence.is_newer_than(own.current.sequence));
        }
        assert_eq!(writes, 4);
    }

    #[test]
    fn first_jump_is_saved_at_once_and_a_flood_of_them_later() {
        let mut own = near_rollover();
        let mut writes = 0;
        for _ in 0..100 {
            own.overtake(own.current.sequence.plus(1_000_000));
            writes += u32::from(own.renew(Instant::ORIGIN));
        }
        assert_eq!(writes, 1);
        assert_eq!(own.save_due(), Some(Instant::ORIGIN + PAUSE_BETWEEN_JUMP_SAVES));
    }
}
