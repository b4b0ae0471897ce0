//! Finding out at first hand whether a neighbor makes its replies up.
//!
//! It is asked twice, with TTL 1, for an address that nobody has. An honest node relays no reply to
//! such a request, and whatever has been planted in its table, it answers the same one only once in
//! five seconds. So nobody can be framed.

use std::collections::{BTreeMap, BTreeSet};
use std::net::Ipv4Addr;
use std::time::Duration;

use super::NAME;
use crate::defense::Context;
use crate::routing::{Command, ProbeRreq, Received};
use crate::support::{Instant, TimedMap};
use crate::trust::{Finding, Severity};

const MAX_ENTRIES: usize = 256;
const ADDRESSES_TO_CONVICT: usize = 2;
/// Two answers count only if both come within this time of the first request.
const ANSWER_TIME: Duration = Duration::from_secs(1);
const ASK_AGAIN_AFTER: Duration = Duration::from_millis(15);
/// An examination is two questions this far apart, so that one lost broadcast does not acquit.
const SPACING: Duration = Duration::from_millis(250);
const PAUSE: Duration = Duration::from_secs(2);
const CLEARED_FOR: Duration = Duration::from_secs(10);
const ANSWERS_KEPT: Duration = Duration::from_secs(60);

struct Question {
    asked: Instant,
    is_repeated: bool,
    /// How often each neighbor has answered.
    answers: BTreeMap<Ipv4Addr, u8>,
}

/// A request that is yet to be sent. The order is that of urgency.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Step {
    Repeat(Ipv4Addr),
    First,
    Second,
}

pub struct Examiner {
    steps: TimedMap<Step, ()>,
    questions: TimedMap<Ipv4Addr, Question>,
    /// How often each neighbor has answered, and the addresses for which it did so twice.
    answerers: TimedMap<Ipv4Addr, (u32, BTreeSet<Ipv4Addr>)>,
    /// The requests are broadcasts, so one examination serves for every neighbor.
    next_start: Instant,
    finished: Option<Instant>,
    next_probe_at: Instant,
}

impl Examiner {
    pub fn new() -> Self {
        Self {
            steps: TimedMap::new(MAX_ENTRIES),
            questions: TimedMap::new(MAX_ENTRIES),
            answerers: TimedMap::new(MAX_ENTRIES),
            next_start: Instant::ORIGIN,
            finished: None,
            next_probe_at: Instant::ORIGIN,
        }
    }

    pub fn examine(&mut self, now: Instant) {
        if !self.steps.contains(&Step::First) {
            self.steps.insert(Step::First, (), self.next_start.max(now));
        }
    }

    /// Whether the neighbors have just been examined. If not, they will be.
    pub fn is_up_to_date(&mut self, now: Instant) -> bool {
        let age = self.finished.map(|finished| now - finished).filter(|age| *age < CLEARED_FOR);
        if age.is_none() && self.steps.is_empty() {
            self.examine(now);
        }
        age.is_some_and(|age| age >= SPACING)
    }

    /// One answer is innocent if the address only looked unused.
    pub fn has_failed(&self, now: Instant, node: Ipv4Addr) -> bool {
        self.answerers.deadline_of(&node).is_some_and(|kept| now < kept)
            && self.answerers.get(&node).is_some_and(|(answers, _)| *answers > 1)
    }

    /// Returns whether the message was an answer to one of the questions.
    pub fn take_answer(&mut self, context: &mut Context, received: &Received) -> bool {
        let (now, sender) = (context.now, received.sender.address);
        self.questions.expire(now);
        let Some(reply) = received.answer_to(context.router.address()) else { return false };
        let address = reply.destination;
        let is_ours = !context.router.may_get_relayed_replies(now, address);
        let Some(question) = self.questions.get_mut(&address).filter(|_| is_ours) else {
            return false;
        };
        if reply.prefix_size != 0
            || now - question.asked > ANSWER_TIME
            || question.answers.len() >= MAX_ENTRIES
        {
            return true;
        }
        let count = question.answers.entry(sender).or_default();
        *count = count.saturating_add(1);
        let is_forged = *count == 2;
        if !std::mem::replace(&mut question.is_repeated, true) {
            self.steps.insert(Step::Repeat(address), (), now + ASK_AGAIN_AFTER);
        }
        self.answerers.expire(now);
        let kept = self.answerers.deadline_of(&sender).unwrap_or(now + ANSWERS_KEPT);
        let (answers, mut forged) = self.answerers.remove(&sender).unwrap_or_default();
        forged.extend(is_forged.then_some(address));
        if forged.len() >= ADDRESSES_TO_CONVICT {
            let list: Vec<String> = forged.iter().map(Ipv4Addr::to_string).collect();
            let reason = format!(
                "it offered routes to the unused addresses {}, twice each",
                list.join(" and ")
            );
            context.report(Finding::new(sender, NAME, Severity::Evidence, reason));
            return true;
        }
        if is_forged {
            self.steps.insert(Step::Second, (), now);
        }
        self.answerers.insert(sender, (answers.saturating_add(1), forged), kept);
        true
    }

    /// One request at a time, so that each sees the rate limit as the last one left it.
    pub fn tick(&mut self, context: &mut Context) {
        let now = context.now;
        self.next_probe_at = context.router.next_probe_at();
        let due = self.steps.keys_where(|step, ()| self.steps.deadline_of(step) <= Some(now));
        let Some(&step) = due.first().filter(|_| self.next_probe_at <= now) else { return };
        self.steps.remove(&step);
        let destination = match step {
            Step::Repeat(address) => Some(address),
            Step::First => {
                self.next_start = now + PAUSE;
                self.steps.insert(Step::Second, (), now + SPACING);
                self.open_question(context)
            }
            Step::Second => {
                self.finished = Some(now);
                self.open_question(context)
            }
        };
        if let Some(destination) = destination {
            context.command(Command::ProbeRreq(ProbeRreq::new(destination, 1)));
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.steps.next_deadline().map(|due| due.max(self.next_probe_at))
    }

    fn open_question(&mut self, context: &mut Context) -> Option<Ipv4Addr> {
        let now = context.now;
        self.questions.expire(now);
        let address = context.unused_address(|address| !self.questions.contains(&address))?;
        let question = Question { asked: now, is_repeated: false, answers: BTreeMap::new() };
        self.questions.insert(
            address,
            question,
            now + context.router.parameters().path_discovery_time(),
        );
        Some(address)
    }
}
