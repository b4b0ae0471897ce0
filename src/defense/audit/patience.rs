//! How often a path is looked into, and when a link that was named is left.
//!
//! Leaving costs a flood, and on a lossy or a full channel another path may be no better. Honest
//! trouble is soon mended, or shows at another place the next time. So a link with an excuse must be
//! named twice, and looks that have not helped get ever rarer.

use std::ops::Range;
use std::time::Duration;

use super::receipts::Alarm;
use crate::observe::Conditions;
use crate::support::{Instant, TokenBucket};
use crate::wire::extension::Avoided;
use crate::wire::receipts::{Cause, Inquiry, Located};

/// The first rest after a look that found the packets delivered, no other path, or an excuse.
const REST_AFTER_ARRIVAL: Duration = Duration::from_millis(250);
const REST_ON_ONLY_PATH: Duration = Duration::from_secs(2);
const REST_AFTER_EXCUSE: Duration = Duration::from_secs(4);
const LONGEST_REST: Duration = Duration::from_secs(120);
/// A stall costs more than a look, so it waits no longer than this.
const LONGEST_STALL_REST: Duration = Duration::from_secs(16);
/// Time for a relay to notice a broken link and mend the route by itself.
const REPAIR_TIME: Duration = Duration::from_millis(800);
const EXCUSE_REMEMBERED: Duration = Duration::from_secs(5);
const TROUBLE_REMEMBERED: Duration = Duration::from_secs(20);

/// The answer to an inquiry, and what the source knows beside it.
pub struct Naming<'a> {
    pub located: &'a Located,
    pub alarm: Alarm,
    pub conditions: Conditions,
    /// This node's own traffic fills the channel.
    pub is_overloaded: bool,
    /// When a receipt last showed the path to work.
    pub was_sound_at: Instant,
}

impl Naming<'_> {
    /// Whether the loss may be nobody's fault.
    pub fn is_explained(&self) -> bool {
        self.located.is_explained
            || self.conditions != Conditions::Clean
            || matches!(self.located.fault.cause, Cause::Rerouted | Cause::LastDepth)
    }
}

pub enum Decision {
    Leave,
    /// Stay, and measure the loss anew.
    Rest,
    /// Stay, and see by a copy whether the stall lasts.
    TryAgain,
    /// The inquiry itself may have been lost.
    AskAgain,
}

#[derive(Default)]
pub struct Patience {
    /// Enough to get past several attackers in a row.
    looks: TokenBucket<20, 500>,
    rest_began: Instant,
    rest: Duration,
    /// The link that was last named and not left, and the time in which a second naming counts.
    named: Option<(Avoided, Range<Instant>)>,
    /// When a link was first named for the stall or the silence that still lasts.
    stalled_since: Option<Instant>,
    troubled_until: Instant,
    /// The last inquiry found that most packets arrive, though no receipt does.
    pub is_way_back_silent: bool,
    /// How often an inquiry has lately found packets that the receipts called lost, and when last.
    contradictions: (u8, Instant),
    /// How many inquiries have gone without packets, to a depth each.
    blind_inquiries: u8,
}

impl Patience {
    /// Whether links or queues have lately been losing packets on the way.
    pub fn is_troubled(&self, now: Instant) -> bool {
        now < self.troubled_until
    }

    pub fn allow_look(&mut self, now: Instant, alarm: Alarm) -> bool {
        let rest = if alarm == Alarm::Leak { self.rest } else { self.rest.min(LONGEST_STALL_REST) };
        now >= self.rest_began + rest && self.looks.take(now)
    }

    /// Fits the inquiry to what earlier ones have found. `is_sampled`: the relays may not have logged
    /// its packets.
    pub fn adjust(
        &mut self,
        now: Instant,
        inquiry: &mut Inquiry,
        alarm: Alarm,
        is_sampled: bool,
        hops: u8,
    ) {
        if alarm == Alarm::Silence && self.is_way_back_silent {
            // Nothing else would show a relay that drops the receipts and only some of the data.
            inquiry.needed = inquiry.digests.len() as u8;
        }
        // A relay may hold packets back, and release those that an inquiry lists.
        if is_sampled || self.contradictions(now) >= 2 {
            // From the middle on, as the links near either end are often on every path.
            inquiry.last_depth = self.blind_inquiries.wrapping_add(hops / 2) % hops.max(1);
            (inquiry.needed, inquiry.digests) = (0, Vec::new());
            self.blind_inquiries = self.blind_inquiries.wrapping_add(1);
        }
    }

    /// The inquiry has found the packets at the end of the route.
    pub fn note_arrival(&mut self, now: Instant, alarm: Alarm) {
        if alarm != Alarm::Silence {
            self.contradictions = (self.contradictions(now).saturating_add(1), now);
        }
        (self.is_way_back_silent, self.stalled_since) = (alarm == Alarm::Silence, None);
        self.begin_rest(now, REST_AFTER_ARRIVAL);
        self.rest = self.rest.min(REST_ON_ONLY_PATH);
    }

    pub fn note_no_other_path(&mut self, now: Instant) {
        self.begin_rest(now, REST_ON_ONLY_PATH);
    }

    pub fn decide(&mut self, now: Instant, naming: &Naming) -> Decision {
        let Naming { located, alarm, conditions, is_overloaded, .. } = *naming;
        let (fault, is_explained) = (located.fault, naming.is_explained());
        let is_blind = fault.cause == Cause::LastDepth;
        let has_excuse = if is_blind { conditions != Conditions::Clean } else { is_explained };
        let can_wait =
            has_excuse && (alarm == Alarm::Leak || alarm == Alarm::Silence && is_overloaded);
        if can_wait {
            self.begin_rest(now, REST_AFTER_EXCUSE);
        }
        if is_explained {
            self.troubled_until = now + TROUBLE_REMEMBERED;
        }

        // A liar can name another link each time, and colluders another node.
        let link = Avoided::link(fault.reporter, fault.other);
        let pleads = fault.cause == Cause::Rerouted || located.is_explained;
        let earlier = self.named.take().filter(|(named, during)| {
            now < during.end && (*named == link || pleads && named.blocks_node(fault.reporter))
        });
        let stalled_since = self.stalled_since.filter(|since| naming.was_sound_at < *since);
        self.stalled_since = stalled_since.or((!can_wait && alarm != Alarm::Leak).then_some(now));
        let has_lasted = match can_wait {
            true => is_blind && !is_overloaded || self.rest >= 4 * REST_AFTER_EXCUSE,
            false => is_blind || stalled_since.is_some_and(|since| now - since >= 2 * REPAIR_TIME),
        };
        let is_named_again =
            earlier.as_ref().is_some_and(|(_, during)| !is_explained || now >= during.start);
        let is_in_doubt = is_explained || self.is_way_back_silent;
        if has_lasted || is_named_again || !is_in_doubt && fault.cause != Cause::Silence {
            return Decision::Leave;
        }

        let remembered = if can_wait { TROUBLE_REMEMBERED + self.rest } else { EXCUSE_REMEMBERED };
        self.named = earlier.or(Some((link, now + REPAIR_TIME..now + remembered)));
        match (can_wait, is_in_doubt) {
            (true, _) => Decision::Rest,
            (false, true) => Decision::TryAgain,
            (false, false) => Decision::AskAgain,
        }
    }

    fn contradictions(&self, now: Instant) -> u8 {
        let (times, at) = self.contradictions;
        if now - at < TROUBLE_REMEMBERED { times } else { 0 }
    }

    /// Twice as long as the last one, unless that is long over.
    fn begin_rest(&mut self, now: Instant, least: Duration) {
        let is_recent = now < self.rest_began + 4 * self.rest + EXCUSE_REMEMBERED;
        let doubled = if is_recent { 2 * self.rest } else { Duration::ZERO };
        (self.rest_began, self.rest) = (now, doubled.clamp(least, LONGEST_REST));
    }
}
