//! Turning accusations into votes, in keyed mode.
//!
//! A signed accusation has no date and names only an address, so an insider can keep one and show
//! it at any time. A node that has heard enough of them for a quorum therefore asks each accuser,
//! with a nonce. The signed answer is fresh, and names the key that the accuser has caught.

use std::net::Ipv4Addr;
use std::time::Duration;

use rand::RngExt;

use super::NAME;
use crate::defense::Context;
use crate::support::{Instant, TimedMap, TokenBucket};
use crate::trust::keys::fingerprint;
use crate::trust::{Finding, Severity, Subject};
use crate::wire::Message;
use crate::wire::keyed::PublicKey;
use crate::wire::poll::{Answer, Poll, Question};

const MAX_ENTRIES: usize = 256;
/// The whole mesh hears the last accusation at once, and must not ask at once.
const JITTER: Duration = Duration::from_secs(1);
const FIRST_RETRY: Duration = Duration::from_secs(2);
const TRIES: u32 = 3;
/// Between two polls of one accuser about one node. A poll also waits this long to be needed.
const PAUSE: Duration = Duration::from_secs(300);
/// A node is a source for this long after it has sent data.
const SOURCE_FOR: Duration = Duration::from_secs(30);

/// The accused and an accuser.
type Pair = (Ipv4Addr, Ipv4Addr);

#[derive(Default)]
pub struct Polls {
    /// The detector whose suspicions, and not only its convictions, this node tells others.
    outspoken: &'static str,
    /// The accused whose polls wait until this node has a use for a quorum.
    waiting: TimedMap<Ipv4Addr, (), MAX_ENTRIES>,
    source_until: Instant,
    /// The nonce of each question that has no answer yet.
    asked: TimedMap<Pair, Option<u64>, MAX_ENTRIES>,
    /// How often each of those has been sent, until it is due again.
    unsent: TimedMap<Pair, u32, MAX_ENTRIES>,
    /// Each question may cost a route discovery.
    questions: TokenBucket<32, 20_000>,
}

impl Polls {
    pub fn new(outspoken: &'static str) -> Self {
        Self { outspoken, ..Self::default() }
    }

    /// Somebody has accused this node.
    pub fn consider(&mut self, context: &mut Context, accused: Ipv4Addr) {
        let now = context.now;
        let accusers = context.ledger.missing_votes(now, accused);
        // A quorum that only avoids changes nothing for a node that has no data to route.
        if now >= self.source_until && !context.ledger.convicts_on(Severity::Quorum) {
            if !accusers.is_empty() {
                self.waiting.insert(accused, (), now + PAUSE);
            }
            return;
        }
        self.asked.expire(now);
        for pair in accusers.into_iter().map(|accuser| (accused, accuser)) {
            if !self.asked.contains(&pair) {
                self.asked.insert(pair, Some(context.random.random()), now + PAUSE);
                self.unsent.insert(pair, 0, now + JITTER.mul_f32(context.random.random()));
            }
        }
    }

    /// This node has sent data of its own.
    pub fn note_source(&mut self, context: &mut Context) {
        self.source_until = context.now + SOURCE_FOR;
        self.waiting.expire(context.now);
        while let Some((accused, ())) = self.waiting.pop_due(Instant::NEVER) {
            self.consider(context, accused);
        }
    }

    pub fn handle(&mut self, context: &mut Context, sender: Ipv4Addr, poll: Poll) {
        match poll {
            Poll::Question(question) => {
                let answer =
                    Answer { question, key: self.key_caught_at(context, question.accused) };
                context.send_end_to_end(sender, Message::private(&Poll::Answer(answer)));
            }
            Poll::Answer(Answer { question: Question { accused, nonce }, key }) => {
                let asked = self.asked.get_mut(&(accused, sender));
                let is_awaited =
                    asked.and_then(|asked| asked.take_if(|ours| *ours == nonce)).is_some();
                if let Some(key) = key.filter(|key| is_awaited && may_hold(context, accused, key)) {
                    let reason = format!(
                        "{sender} says that it has caught the key {} at this address",
                        fingerprint(&key)
                    );
                    let severity = Severity::Vote { accuser: sender, key };
                    context.report(Finding::new(accused, NAME, severity, reason));
                }
            }
        }
    }

    pub fn tick(&mut self, context: &mut Context) {
        let now = context.now;
        while let Some((pair @ (accused, accuser), tries)) = self.unsent.pop_due(now) {
            let Some(&Some(nonce)) = self.asked.get(&pair) else { continue };
            if !self.questions.take(now) {
                self.unsent.insert(pair, tries, self.questions.free_at());
                continue;
            }
            let question = Poll::Question(Question { accused, nonce });
            context.send_end_to_end(accuser, Message::private(&question));
            if tries + 1 < TRIES {
                self.unsent.insert(pair, tries + 1, now + FIRST_RETRY * (1 << tries));
            }
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.unsent.next_deadline()
    }

    /// Only what this node has seen itself counts, so neither an operator's entry nor a quorum's.
    fn key_caught_at(&self, context: &Context, node: Ipv4Addr) -> Option<PublicKey> {
        let ledger = context.ledger;
        if let Some((_, entry, _)) = ledger.blacklist_entries().find(|(held, ..)| *held == node) {
            return entry.key.filter(|_| entry.on_own_evidence);
        }
        let is_suspect = ledger.avoided_until(Subject::Node(node)).is_some()
            && ledger.findings_on(node).iter().any(|record| {
                let Finding { detector, severity, .. } = record.finding;
                (detector, severity) == (self.outspoken, Severity::Suspicion)
            });
        context.keyring?.neighbor_key(node).filter(|_| is_suspect)
    }
}

/// An accuser far from the address may not know that it has passed to another key.
fn may_hold(context: &Context, address: Ipv4Addr, key: &PublicKey) -> bool {
    context.keyring.is_some_and(|keyring| {
        !keyring.is_revoked(key) && keyring.holders_of(address).iter().all(|holder| holder == key)
    })
}
