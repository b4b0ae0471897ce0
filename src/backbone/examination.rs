//! When the neighbors are examined, and which of them have failed. An examination is two probes
//! for unused addresses. The prober sends them, and convicts whoever makes its replies up.

use std::net::Ipv4Addr;
use std::time::Duration;

use super::NAME;
use crate::defense::{Context, Probe, ProbeEvent, ProbeKind};
use crate::support::{Instant, TimedMap, earliest};

const MAX_ANSWERERS: usize = 256;
/// Between the two probes. There are two so that one lost broadcast does not acquit.
const SPACING: Duration = Duration::from_millis(250);
const PAUSE: Duration = Duration::from_secs(2);
const CLEARED_FOR: Duration = Duration::from_secs(10);
const ANSWERS_KEPT: Duration = Duration::from_secs(60);

#[derive(Default)]
pub struct Examiner {
    first_at: Option<Instant>,
    second_at: Option<Instant>,
    /// How many probes of the present examination have yet to leave.
    unsent: u8,
    /// The probes are broadcasts, so one examination serves for every neighbor.
    next_start: Instant,
    finished: Option<Instant>,
    answers: TimedMap<Ipv4Addr, u32, MAX_ANSWERERS>,
}

impl Examiner {
    pub fn examine(&mut self, now: Instant) {
        self.first_at.get_or_insert(self.next_start.max(now));
    }

    /// Whether the neighbors have just been examined. If not, they will be.
    pub fn is_up_to_date(&mut self, now: Instant) -> bool {
        let age = self.finished.map(|finished| now - finished).filter(|age| *age < CLEARED_FOR);
        if age.is_none() && self.next_start <= now {
            self.examine(now);
        }
        age.is_some_and(|age| age >= SPACING)
    }

    /// One answer is innocent if the address only looked unused.
    pub fn has_failed(&self, now: Instant, node: Ipv4Addr) -> bool {
        self.answers.deadline_of(&node) > Some(now) && self.answers.get(&node) > Some(&1)
    }

    pub fn handle_probe(&mut self, now: Instant, event: ProbeEvent) {
        match event {
            ProbeEvent::Sent(ProbeKind::Unused) if self.unsent > 0 && self.second_at.is_none() => {
                self.unsent -= 1;
                match self.unsent {
                    0 => self.finished = Some(now),
                    _ => self.second_at = Some(now + SPACING),
                }
            }
            ProbeEvent::Answered { neighbor, kind: ProbeKind::Unused, .. }
            | ProbeEvent::Forged(neighbor) => {
                self.answers.expire(now);
                let count = self.answers.get_or_insert(neighbor, now + ANSWERS_KEPT);
                *count = count.saturating_add(1);
            }
            _ => {}
        }
    }

    pub fn tick(&mut self, context: &mut Context) {
        let now = context.now;
        if self.first_at.take_if(|at| *at <= now).is_some() {
            (self.unsent, self.second_at, self.next_start) = (2, None, now + PAUSE);
        } else if self.second_at.take_if(|at| *at <= now).is_none() {
            return;
        }
        context.probe(Probe::unused_address(NAME));
    }

    pub fn deadline(&self) -> Option<Instant> {
        earliest([self.first_at, self.second_at])
    }
}
