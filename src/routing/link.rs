//! Whether a neighbor hears us (RFC 3561 sections 6.8, 6.10).
//!
//! A check is a run of probes that ends with the first answer. How long it goes on before the
//! link counts as lost follows the slowest recent check, so loss and delay both buy patience.

use std::time::Duration;

use super::Parameters;
use crate::support::Instant;

const PROBE_SPACING: Duration = Duration::from_millis(15);
/// Between two requests for a RREP-ACK, each of which costs a keyed node two signatures.
const CHALLENGE_SPACING: Duration = Duration::from_millis(50);
/// A process that was not scheduled for a while has not asked often enough to judge.
const FEWEST_PROBES: u32 = 8;
/// Assumed of a link until its own checks say otherwise.
const FIRST_SLOWEST: Duration = Duration::from_millis(100);
const PATIENCE_WITH_A_STRANGER: Duration = Duration::from_secs(1);
/// Radios in power save hold frames for up to two seconds.
const MOST_PATIENCE: Duration = Duration::from_secs(4);
/// Time for an overheard forward to make a check needless.
const GRACE: Duration = Duration::from_millis(5);

#[derive(Clone, Debug, Default)]
pub(super) struct Link {
    answered_at: Option<Instant>,
    check: Option<Check>,
    /// The start of a check that failed, whose answers may only be late.
    unanswered_since: Option<Instant>,
    slowest: Option<Duration>,
    one_way_until: Instant,
    /// When the first data packet since the last answer left.
    unconfirmed_since: Option<Instant>,
    slowest_fades_at: Instant,
    challenged_at: Option<Instant>,
}

#[derive(Clone, Copy, Debug)]
struct Check {
    started: Instant,
    last_probe: Instant,
    next_probe: Instant,
    probes: u32,
    /// The neighbor is audible, so congestion is likelier than a break.
    heard: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Step {
    /// Send the probe with this number, counted from 1.
    Probe(u32),
    Lost,
}

impl Link {
    pub fn answered_within(&self, now: Instant, span: Duration) -> bool {
        self.answered_at.is_some_and(|at| now - at < span) && !self.is_one_way(now)
    }

    pub fn is_one_way(&self, now: Instant) -> bool {
        now < self.one_way_until
    }

    pub fn start_check(&mut self, now: Instant) {
        let (started, last_probe, next_probe) = (now, now, now);
        self.check.get_or_insert(Check {
            started,
            last_probe,
            next_probe,
            probes: 0,
            heard: false,
        });
    }

    /// The neighbor's kernel has answered, but only its daemon can prove who that was. A daemon that
    /// is merely busy must not be given more to do, so the check slows down.
    pub fn answered_without_proof(&mut self) {
        if let Some(check) = &mut self.check {
            let pause = 2 * CHALLENGE_SPACING * check.probes.min(FEWEST_PROBES / 2);
            check.next_probe = check.next_probe.max(check.last_probe + pause);
        }
    }

    pub fn challenged(&mut self, now: Instant) {
        self.challenged_at = Some(now);
    }

    pub fn was_challenged(&self) -> bool {
        self.challenged_at.is_some()
    }

    pub fn may_challenge(&self, now: Instant) -> bool {
        self.challenged_at.is_none_or(|at| now - at >= CHALLENGE_SPACING)
    }

    pub fn heard(&mut self) {
        if let Some(check) = &mut self.check {
            check.heard = true;
        }
    }

    pub fn answered(&mut self, now: Instant, parameters: &Parameters) {
        let started = self.check.take().map(|check| check.started).or(self.unanswered_since.take());
        let took = started.map(|started| now - started).filter(|took| *took < MOST_PATIENCE);
        let mut slowest = self.slowest.unwrap_or(FIRST_SLOWEST);
        if now >= self.slowest_fades_at {
            slowest = slowest.mul_f32(0.97);
            self.slowest_fades_at = now + parameters.link_check_interval;
        }
        self.slowest = Some(slowest.max(took.unwrap_or_default()));
        self.answered_at = Some(now);
        self.unconfirmed_since = None;
        self.one_way_until = Instant::ORIGIN;
    }

    pub fn carried_data(&mut self, now: Instant) {
        self.unconfirmed_since.get_or_insert(now);
    }

    /// Only data calls for a check, so a sparse flow is never dwarfed by them.
    pub fn deadline(&self, parameters: &Parameters) -> Option<Instant> {
        if let Some(check) = self.check {
            return Some(check.next_probe);
        }
        let rested = self.answered_at.map(|at| at + parameters.link_check_interval);
        Some((self.unconfirmed_since? + GRACE).max(rested.unwrap_or_default()))
    }

    pub fn step(&mut self, now: Instant, parameters: &Parameters) -> Option<Step> {
        self.deadline(parameters).filter(|due| *due <= now)?;
        self.start_check(now);
        let patience = self.patience(parameters);
        let check = self.check.as_mut()?;
        let patience = if check.heard && self.slowest.is_some() { 2 * patience } else { patience };
        if now - check.started >= patience && check.probes >= FEWEST_PROBES {
            self.give_up(now, parameters);
            return Some(Step::Lost);
        }
        check.probes += 1;
        check.last_probe = now;
        // Probing faster cannot help a link that is merely slow.
        check.next_probe = now + PROBE_SPACING * (1 + check.probes / 16);
        Some(Step::Probe(check.probes))
    }

    /// Whether a check has gone unanswered for long enough to agree with a radio that has given up.
    pub fn is_in_doubt(&self) -> bool {
        self.check.is_some_and(|check| !check.heard && check.probes > FEWEST_PROBES / 2)
    }

    pub fn give_up(&mut self, now: Instant, parameters: &Parameters) {
        self.unanswered_since = self.check.take().map(|check| check.started);
        self.unconfirmed_since = None;
        self.one_way_until = now + parameters.blacklist_timeout();
    }

    pub fn patience(&self, parameters: &Parameters) -> Duration {
        let least = parameters.link_check_timeout;
        let learned = self.slowest.map_or(PATIENCE_WITH_A_STRANGER, |slowest| least + 3 * slowest);
        learned.min(MOST_PATIENCE).max(least)
    }
}
