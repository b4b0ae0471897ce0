//! The queue before a radio, as in mac80211: flows take turns, a new flow goes first, and CoDel
//! thins each flow that keeps a standing queue (RFC 8290).

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use aodvd::support::Instant;

use super::Outgoing;

const TARGET: Duration = Duration::from_millis(20);
const INTERVAL: Duration = Duration::from_millis(100);
const QUANTUM: isize = 300;
/// A flow with no more than this waiting is never thinned.
const MTU: usize = 1500;
const ROOM: usize = 8192;

/// The receiver, and a packet's addresses and ports.
pub(super) type FlowKey = (Option<usize>, [u8; 12]);

#[derive(Default)]
struct Flow {
    frames: VecDeque<(Instant, Outgoing)>,
    bytes: usize,
    deficit: isize,
    has_turn: bool,
    /// Set while frames wait longer than the target.
    next_drop: Option<Instant>,
    /// In this spell of dropping.
    drops: u32,
    /// The end of the last spell, and its drops.
    last_spell: (Instant, u32),
}

#[derive(Default)]
pub(super) struct FairQueue {
    flows: BTreeMap<FlowKey, Flow>,
    new: VecDeque<FlowKey>,
    old: VecDeque<FlowKey>,
    waiting: usize,
    pub dropped: usize,
}

impl FairQueue {
    pub fn push(&mut self, now: Instant, key: FlowKey, frame: Outgoing) {
        let flow = self.flows.entry(key).or_default();
        flow.bytes += frame.length;
        flow.frames.push_back((now, frame));
        if !std::mem::replace(&mut flow.has_turn, true) {
            flow.deficit = QUANTUM;
            self.new.push_back(key);
        }
        if self.waiting == ROOM {
            self.flows.values_mut().max_by_key(|flow| flow.bytes).and_then(Flow::take);
            self.dropped += 1;
        } else {
            self.waiting += 1;
        }
    }

    pub fn pop(&mut self, now: Instant) -> Option<Outgoing> {
        loop {
            let is_new = !self.new.is_empty();
            let turns = if is_new { &mut self.new } else { &mut self.old };
            let key = *turns.front()?;
            let flow = self.flows.get_mut(&key).unwrap();
            if flow.deficit <= 0 {
                flow.deficit += QUANTUM;
            } else if let Some((queued_at, frame)) = flow.take() {
                self.waiting -= 1;
                if flow.must_drop(now, now - queued_at) {
                    self.dropped += 1;
                    continue;
                }
                flow.deficit -= frame.length as isize;
                return Some(frame);
            } else {
                // A new flow waits one round as an old one, or it could be new forever.
                flow.has_turn = is_new;
            }
            turns.pop_front();
            self.old.extend(flow.has_turn.then_some(key));
        }
    }
}

impl Flow {
    fn take(&mut self) -> Option<(Instant, Outgoing)> {
        self.frames.pop_front().inspect(|(_, frame)| self.bytes -= frame.length)
    }

    fn must_drop(&mut self, now: Instant, waited: Duration) -> bool {
        if waited < TARGET || self.bytes <= MTU {
            if self.drops > 0 {
                self.last_spell = (now, self.drops);
            }
            (self.next_drop, self.drops) = (None, 0);
            return false;
        }
        let due = *self.next_drop.get_or_insert(now + INTERVAL);
        if now < due {
            return false;
        }
        let (ended, drops) = self.last_spell;
        let resumes = self.drops == 0 && now - ended < 16 * INTERVAL;
        let from = if self.drops == 0 { now } else { due };
        self.drops = 1 + if resumes { drops / 2 } else { self.drops };
        self.next_drop = Some(from + INTERVAL.div_f64(f64::from(self.drops).sqrt()));
        true
    }
}
