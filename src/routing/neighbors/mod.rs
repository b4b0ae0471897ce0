//! The neighbors: who they are, and whether they are still there. The submodules watch and
//! measure the links to them.
//!
//! A challenge is a RREP with the A flag. Only the neighbor's daemon answers it, while ARP and the
//! radio's acknowledgments come from its kernel, or from anybody who takes its MAC.

mod link;
mod quality;
mod radio;
mod reporter;

use std::time::Duration;

use self::link::{Conditions, Link};
use super::{Airtime, InterfaceId, NeighborId, Outcome, Parameters, Priority, Received};
use crate::support::{Discard, Instant, TimedMap, TokenBucket, earliest};
use crate::wire::cost::LinkReport;
use crate::wire::frame::Mac;

pub use link::{CHALLENGE_SPACING, GRACE, Step};
pub use quality::Qualities;
pub use radio::{RadioStatus, Transmissions};
pub use reporter::{Reporter, SURVEY_TIME};

const MAX_NEIGHBORS: usize = 512;
const MAX_PINS: usize = 1024;
/// New requests from one neighbor: room for a hundred nodes that send them at their own limit.
type RequestBudget = TokenBucket<500, 1>;
const LATELY: Duration = Duration::from_secs(2);
/// Unanswered challenges after which a neighbor's daemon counts as dead.
const CHALLENGES: u32 = 12;
/// A pinned neighbor's ARP counts only for so long after a message from its daemon.
const ARP_TRUSTED_FOR: Duration = Duration::from_secs(10);
/// For so long after a link has broken nearby, lightly used links are checked as often as busy ones.
const UNSETTLED_FOR: Duration = Duration::from_secs(20);

#[derive(Clone, Debug, Default)]
pub struct Neighbor {
    pub mac: Option<Mac>,
    /// When its last AODV message came.
    pub heard_at: Instant,
    pub(super) link: Link,
    /// When it was last asked for a burst of link reports.
    pub(super) asked_at: Option<Instant>,
    /// How long it may be silent, while it is sending HELLOs or link reports.
    pub(super) hello_timeout: Option<Duration>,
    /// Whether it states costs and sends link reports, once a message has shown that.
    knows_cost: Option<bool>,
    /// When data last went to it, and came from it.
    sent_data_at: Option<Instant>,
    got_data_at: Option<Instant>,
    /// When data began to go to it, after a pause.
    used_since: Instant,
    acknowledged_at: Instant,
    /// The challenges since it fell silent.
    challenges: u32,
    challenged_at: Instant,
    /// Made at its first request.
    requests: RequestBudget,
    /// Not forgotten before this time.
    kept_until: Instant,
}

impl Neighbor {
    /// Other implementations and earlier releases do not.
    pub fn sends_link_reports(&self) -> bool {
        self.knows_cost == Some(true)
    }

    pub(super) fn hands_us_data(&self, now: Instant) -> bool {
        self.got_data_at.is_some_and(|at| now - at < LATELY)
    }

    pub(super) fn shares_data(&self, now: Instant) -> bool {
        self.sent_data_at.max(self.got_data_at).is_some_and(|at| now - at < LATELY)
    }

    pub(super) fn is_near(&self, now: Instant) -> bool {
        now - self.heard_at < LATELY || self.link.answered_within(now, LATELY)
    }

    pub(super) fn carried_data(&mut self, now: Instant, airtime: Duration) {
        if self.sent_data_at.replace(now).is_none_or(|last| now - last > ARP_TRUSTED_FOR) {
            self.used_since = now;
        }
        self.link.carried_data(now, airtime);
    }

    pub(super) fn brought_data(&mut self, now: Instant) {
        self.got_data_at = Some(now);
        self.link.brought_data(now);
    }

    /// Its HELLOs are overdue. Returns whether to challenge it rather than stop waiting for them.
    pub(super) fn fell_silent(&mut self, now: Instant, is_relied_on: bool) -> bool {
        let goes_on = is_relied_on && self.challenges < CHALLENGES;
        match goes_on {
            true => (self.challenges, self.challenged_at) = (self.challenges + 1, now),
            false => (self.challenges, self.hello_timeout) = (0, None),
        }
        goes_on
    }

    pub(super) fn hello_deadline(&self, now: Instant, parameters: &Parameters) -> Option<Instant> {
        let timeout = self.hello_timeout?;
        let spacing = (self.link.timeout(now, parameters) / 6).max(parameters.next_hop_wait());
        Some(match self.challenges {
            0 => self.heard_at + timeout,
            _ => self.challenged_at + spacing * (1 + self.challenges / 3),
        })
    }

    /// Whether its daemon has lately spoken. On a link that has long been in use, only a RREP-ACK
    /// will do, as other messages do not show that it hears us.
    fn has_shown_itself(&self, now: Instant, within: Duration) -> bool {
        let is_unproven =
            self.shares_data(now) && now - self.acknowledged_at.max(self.used_since) >= 3 * within;
        now - self.heard_at < within && !is_unproven
    }
}

#[derive(Default)]
pub struct NeighborTable {
    /// The deadline is the next probe, challenge or deletion.
    entries: TimedMap<NeighborId, Neighbor, MAX_NEIGHBORS>,
    /// MACs that ARP cannot change. The deadline is the time of pinning, so the oldest goes first.
    pins: TimedMap<NeighborId, Mac, MAX_PINS>,
    /// Until when links count as likely to break.
    unsettled_until: Instant,
    parameters: Parameters,
}

impl NeighborTable {
    pub fn new(parameters: Parameters) -> Self {
        Self { parameters, ..Self::default() }
    }

    pub fn configure(&mut self, parameters: Parameters) {
        self.parameters = parameters;
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.entries.next_deadline()
    }

    pub fn first_due(&self, now: Instant) -> Option<NeighborId> {
        self.entries.first_due(now)
    }

    pub fn iter(&self) -> impl Iterator<Item = (NeighborId, &Neighbor)> {
        self.entries.iter().map(|(hop, neighbor)| (*hop, neighbor))
    }

    pub fn get(&self, hop: NeighborId) -> Option<&Neighbor> {
        self.entries.get(&hop)
    }

    /// For a change that brings no deadline forward. Else use [`update`](Self::update).
    pub fn get_mut(&mut self, hop: NeighborId) -> Option<&mut Neighbor> {
        self.entries.get_mut(&hop)
    }

    pub fn with_mac(&self, interface: InterfaceId, mac: Mac) -> Option<NeighborId> {
        let heard = self.iter().map(|(hop, known)| (hop, known.mac));
        let pinned = self.pins.iter().map(|(hop, mac)| (*hop, Some(*mac)));
        heard.chain(pinned).find_map(|(hop, known)| {
            (hop.interface == interface && known == Some(mac)).then_some(hop)
        })
    }

    pub fn sends_link_reports(&self, hop: NeighborId) -> bool {
        self.get(hop).is_some_and(Neighbor::sends_link_reports)
    }

    /// Whether a neighbor runs another implementation or an earlier release.
    pub fn has_plain_neighbor(&self) -> bool {
        self.entries.iter().any(|(_, known)| known.knows_cost == Some(false))
    }

    /// Whether links have lately been breaking nearby.
    pub fn is_unsettled(&self, now: Instant) -> bool {
        now < self.unsettled_until
    }

    pub fn unsettle(&mut self, now: Instant) {
        self.unsettled_until = now + UNSETTLED_FOR;
    }

    pub fn pinned_mac(&self, hop: NeighborId) -> Option<Mac> {
        self.pins.get(&hop).copied()
    }

    /// Returns the neighbor whose pin had to make room, if any.
    pub fn pin(&mut self, now: Instant, hop: NeighborId, mac: Mac) -> Option<NeighborId> {
        let oldest = self.pins.is_full().then(|| self.pins.pop_due(Instant::NEVER)).flatten();
        self.pins.insert(hop, mac, now);
        if let Some(known) = self.get_mut(hop) {
            known.mac = Some(mac);
        }
        oldest.map(|(hop, _)| hop)
    }

    pub fn unpin_all(&mut self) -> Vec<NeighborId> {
        std::mem::take(&mut self.pins).keys_where(|_, _| true)
    }

    /// Whether ARP and the radio's acknowledgments count as signs of life.
    pub fn trusts_link_layer(&self, now: Instant, hop: NeighborId) -> bool {
        !self.pins.contains(&hop)
            || self.get(hop).is_some_and(|known| known.has_shown_itself(now, ARP_TRUSTED_FOR))
    }

    /// Whether that trust is running out, and the last challenge is at least `spacing` ago.
    pub fn needs_challenge(&self, now: Instant, hop: NeighborId, spacing: Duration) -> bool {
        self.pins.contains(&hop)
            && self.get(hop).is_some_and(|known| {
                !known.has_shown_itself(now, ARP_TRUSTED_FOR * 3 / 5)
                    && !known.link.was_challenged_within(now, spacing)
            })
    }

    pub fn handle_acknowledgment(&mut self, now: Instant, hop: NeighborId) -> Outcome {
        let asked = self.get_mut(hop).filter(|known| known.link.was_challenged());
        asked.ok_or(Discard::Unrequested)?.acknowledged_at = now;
        Ok(())
    }

    /// Notes that an AODV message came from the neighbor.
    pub fn hear(&mut self, now: Instant, received: &Received, airtime: &Airtime) -> Outcome {
        let (sender, message) = (received.sender, &received.message);
        let knows_cost = message.open::<LinkReport>().map(|_| true).or(message.states_cost());
        if self.entries.is_full() && !self.entries.contains(&sender) {
            // Made-up senders answer no probe, so they push out only each other.
            let proven = self.parameters.delete_period();
            let victim = self
                .entries
                .by_deadline()
                .find(|(_, known)| !known.link.answered_within(now, proven));
            let victim = *victim.ok_or(Discard::TableFull)?.0;
            self.entries.remove(&victim);
        }
        self.update(now, sender, airtime, |neighbor| {
            neighbor.heard_at = now;
            neighbor.knows_cost = neighbor.knows_cost.max(knows_cost);
            if neighbor.challenges > 0 {
                // It is alive, and may simply have no more use for HELLOs.
                (neighbor.challenges, neighbor.hello_timeout) = (0, None);
            }
            neighbor.link.heard();
        });
        Ok(())
    }

    pub fn charge_for_request(&mut self, now: Instant, sender: NeighborId) -> Outcome {
        Discard::RateLimited
            .when(self.get_mut(sender).is_some_and(|known| !known.requests.take(now)))
    }

    /// Changes an entry, which is made if there is room, and keeps it for DELETE_PERIOD.
    pub fn update(
        &mut self,
        now: Instant,
        hop: NeighborId,
        airtime: &Airtime,
        update: impl FnOnce(&mut Neighbor),
    ) {
        if !self.entries.contains(&hop) && !self.entries.is_full() {
            let mac = self.pinned_mac(hop);
            let neighbor = Neighbor { mac, heard_at: now, used_since: now, ..Neighbor::default() };
            self.entries.insert(hop, neighbor, now);
        }
        if let Some(neighbor) = self.entries.get_mut(&hop) {
            neighbor.kept_until = now + self.parameters.delete_period();
            update(neighbor);
        }
        self.reschedule(now, hop, airtime);
    }

    pub fn reschedule(&mut self, now: Instant, hop: NeighborId, airtime: &Airtime) {
        let Some(neighbor) = self.get(hop) else { return };
        let link = neighbor.link.deadline(self.conditions(now, airtime), &self.parameters);
        let due = earliest([link, neighbor.hello_deadline(now, &self.parameters)]);
        self.entries.reschedule(&hop, due.unwrap_or(Instant::NEVER).min(neighbor.kept_until));
    }

    /// Call it once everything that was due for the neighbor is done.
    pub fn reschedule_or_forget(&mut self, now: Instant, hop: NeighborId, airtime: &Airtime) {
        self.reschedule(now, hop, airtime);
        if !self.entries.is_live(now, &hop) {
            self.entries.remove(&hop);
        }
    }

    pub fn remove_where(&mut self, test: impl Fn(NeighborId) -> bool) {
        self.entries.remove_where(|hop, _| test(*hop));
    }

    pub fn conditions(&self, now: Instant, airtime: &Airtime) -> Conditions {
        let (is_unsettled, crowding) = (self.is_unsettled(now), airtime.crowding(now));
        Conditions { is_unsettled, crowding, airtime_free_at: airtime.free_at(Priority::Repair) }
    }
}
