//! Whether a neighbor hears us (RFC 3561 sections 6.8, 6.10).
//!
//! Data that goes into a link calls for a sign that it arrived. Most signs come free: the radio's
//! transmit status, an overheard forward, traffic the other way. Where none does, a check sends
//! probes, ever more slowly, until one is answered. How long it goes on before the link counts as
//! lost follows the link's own loss and delay.

use std::time::Duration;

use crate::routing::Parameters;
use crate::support::{Fading, Instant, Proportion};

const LEAST_PROBE_SPACING: Duration = Duration::from_millis(25);
const MOST_PROBE_SPACING: Duration = Duration::from_millis(400);
const PROBE_BACKOFF: f32 = 1.25;
/// Between two requests for a RREP-ACK, each of which may cost two signatures.
pub const CHALLENGE_SPACING: Duration = Duration::from_millis(100);
/// The accepted chance that all probes of a check are lost on a link that works, and the same
/// for a run of frames that the radio has already retried.
const PROBES_FALSE_ALARM: f32 = 1e-6;
const FRAMES_FALSE_ALARM: f32 = 1e-4;
/// A radio spends so long on each frame for a dead link that every further one delays the repair.
/// So a link that fails less often than this is given up at its first failure.
const NEXT_TO_NEVER: f32 = 0.004;
const LEAST_PROBE_LOSS: f32 = 0.06;
const MOST_PROBES: u32 = 24;
const NEW_LINK_ALLOWANCE: Duration = Duration::from_secs(1);
/// Radios in power save hold frames for up to two seconds.
const LONGEST_TIMEOUT: Duration = Duration::from_secs(4);
/// After the second failed check in a row.
const FIRST_RETRY: Duration = Duration::from_millis(250);
/// Probes wait behind the data, for at most this long.
const MOST_QUEUEING: Duration = Duration::from_secs(1);
/// A radio that is sending to a neighbor that has gone holds up its other frames for so long.
const BLOCKED_BY_A_BREAK: Duration = Duration::from_millis(220);
/// By this share of the time, others' broadcasts double the timeout.
const CROWDING_THAT_DOUBLES: f32 = 0.15;
/// Beyond this share, answers wait in queues, and a prompt second probe would only lengthen those.
const CROWDING_THAT_DELAYS: f32 = 0.06;
/// Time for a free sign to make a check needless.
pub const GRACE: Duration = Duration::from_millis(50);
/// A check costs about as much air as one packet, so this many are worth one.
const PACKETS_PER_CHECK: u32 = 12;
/// In units of `link_check_interval`: the pause between checks under light traffic, and under
/// traffic both ways, which shows only that we hear the neighbor.
const LIGHT_TRAFFIC_PAUSE: u32 = 5;
const TWO_WAY_TRAFFIC_PAUSE: u32 = 10;
/// Beyond this share of unanswered probes, a link loses data too.
const TOLERATED_PROBE_LOSS: f64 = 0.15;
/// How long a free sign or a prompt answer says something about the next.
const LATELY: Duration = Duration::from_secs(5);

type Count = Fading<10_000>;

#[derive(Clone, Debug, Default)]
pub struct Link {
    answered_at: Option<Instant>,
    /// The last answer came free, so the next should too.
    has_free_signs: bool,
    /// When the first data packet since the last answer left.
    used_at: Option<Instant>,
    /// The latest answer, or data from the neighbor, and what has left since.
    sign_at: Instant,
    unconfirmed: Option<Unconfirmed>,
    check: Option<Check>,
    /// The start of a check that failed, whose answers may only be late.
    unanswered_since: Option<Instant>,
    one_way_until: Instant,
    /// Checks that have failed in a row, and when one that no data calls for may follow.
    failed_checks: u32,
    retry_at: Instant,
    challenged_at: Option<Instant>,
    answers: u32,
    /// How long checks take: a mean, and the longest of late in seconds.
    usual: Duration,
    slowest: Fading<5000>,
    /// When a first probe was last answered in time. Only such a link shows lost probes from late.
    prompt_at: Option<Instant>,
    probes: Count,
    probes_lost: Count,
    status: Status,
}

#[derive(Clone, Copy, Debug)]
struct Unconfirmed {
    since: Instant,
    packets: u32,
    airtime: Duration,
}

#[derive(Clone, Copy, Debug)]
struct Check {
    started: Instant,
    last_probe: Instant,
    next_probe: Instant,
    probes: u32,
    queueing: Duration,
    /// The neighbor is audible, so congestion is likelier than a break.
    heard: bool,
}

/// What the radio has said of single frames.
#[derive(Clone, Copy, Debug, Default)]
struct Status {
    acknowledged: Count,
    /// On the link while it worked, so without the present run.
    failed: Count,
    run: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Step {
    /// Send the probe with this number, counted from 1.
    Probe(u32),
    Lost,
}

/// What a node knows beyond the one link.
#[derive(Clone, Copy)]
pub struct Conditions {
    /// Links have been breaking nearby.
    pub is_unsettled: bool,
    /// The share of the time that others' broadcasts take.
    pub crowding: f32,
    /// No check starts before this time.
    pub airtime_free_at: Instant,
}

impl Link {
    pub fn answered_within(&self, now: Instant, span: Duration) -> bool {
        self.answered_at.is_some_and(|at| now - at < span) && !self.is_one_way(now)
    }

    pub fn is_one_way(&self, now: Instant) -> bool {
        now < self.one_way_until
    }

    /// The longest that a check has lately taken.
    pub fn round_trip(&self, now: Instant) -> Duration {
        Duration::from_secs_f32(self.slowest.get(now))
    }

    fn is_prompt(&self, now: Instant) -> bool {
        self.prompt_at.is_some_and(|at| now - at < LATELY)
    }

    pub fn has_transmit_status(&self, now: Instant) -> bool {
        self.status.acknowledged.get(now) >= 1.0
    }

    /// For a link that we would like to use. One that keeps failing is tried ever more rarely.
    pub fn try_out(&mut self, now: Instant) {
        if now >= self.retry_at {
            self.start_check(now);
        }
    }

    pub fn start_check(&mut self, now: Instant) {
        let queueing = self.unconfirmed.map_or(Duration::ZERO, |data| data.airtime);
        self.check.get_or_insert(Check {
            started: now,
            last_probe: now,
            next_probe: now,
            probes: 0,
            queueing: queueing.min(MOST_QUEUEING),
            heard: false,
        });
    }

    /// The neighbor's kernel has answered, but only its daemon can prove who that was. A daemon that
    /// is merely busy must not be given more to do, so the check slows down.
    pub fn answered_without_proof(&mut self) {
        if let Some(check) = &mut self.check {
            let pause = CHALLENGE_SPACING * (2 * check.probes).min(6);
            check.next_probe = check.next_probe.max(check.last_probe + pause);
        }
    }

    pub fn challenged(&mut self, now: Instant) {
        self.challenged_at = Some(now);
    }

    pub fn was_challenged(&self) -> bool {
        self.challenged_at.is_some()
    }

    pub fn was_challenged_within(&self, now: Instant, span: Duration) -> bool {
        self.challenged_at.is_some_and(|at| now - at < span)
    }

    pub fn heard(&mut self) {
        if let Some(check) = &mut self.check {
            check.heard = true;
        }
    }

    /// A reply to one of our probes, in time or not. Call it before [`answered`](Self::answered).
    pub fn probe_answered(&mut self, now: Instant) {
        match self.check {
            Some(Check { probes: 0, .. }) => {}
            Some(check) => {
                if check.probes == 1 && now - check.started < LEAST_PROBE_SPACING {
                    self.prompt_at = Some(now);
                }
                if self.is_prompt(now) {
                    self.probes.add(now, check.probes as f32);
                    self.probes_lost.add(now, check.probes as f32 - 1.0);
                }
            }
            None => self.probes_lost.add(now, -self.probes_lost.get(now).min(1.0)),
        }
    }

    /// Returns the time up to which data has arrived, as far as this answer tells.
    pub fn answered(&mut self, now: Instant, is_free: bool) -> Instant {
        let check = self.check.take().filter(|check| check.probes > 0);
        let probed = check.map(|check| check.started);
        // On a prompt link the earlier probes were lost, which their number allows for.
        let asked_at =
            check.map(|check| if self.is_prompt(now) { check.last_probe } else { check.started });
        let started = asked_at.or(self.unanswered_since.take());
        if let Some(took) = started.map(|at| now - at).filter(|took| *took < LONGEST_TIMEOUT) {
            self.slowest.raise(now, took.as_secs_f32());
            self.usual = if self.answers == 0 { took } else { (3 * self.usual + took) / 4 };
        }
        self.answers = self.answers.saturating_add(1);
        (self.answered_at, self.sign_at, self.has_free_signs) = (Some(now), now, is_free);
        (self.used_at, self.unconfirmed) = (None, None);
        self.status.failed.add(now, std::mem::take(&mut self.status.run) as f32);
        (self.one_way_until, self.retry_at, self.failed_checks) = Default::default();
        probed.filter(|_| !is_free).unwrap_or(now)
    }

    pub fn carried_data(&mut self, now: Instant, airtime: Duration) {
        self.used_at.get_or_insert(now);
        let data = Unconfirmed { since: now, packets: 0, airtime: Duration::ZERO };
        let data = self.unconfirmed.get_or_insert(data);
        data.packets = data.packets.saturating_add((!airtime.is_zero()).into());
        data.airtime = data.airtime.saturating_add(airtime);
    }

    pub fn brought_data(&mut self, now: Instant) {
        self.heard();
        (self.sign_at, self.unconfirmed) = (now, None);
    }

    pub fn frame_acknowledged(&mut self, now: Instant) {
        self.status.acknowledged.add(now, 1.0);
    }

    /// The radio gave up on a frame. Returns whether it has done so more often in a row than it
    /// ever would on this link while that works. Some drivers report every frame as failed.
    pub fn frame_failed(&mut self, now: Instant, crowding: f32) -> bool {
        const FEWEST_ACKNOWLEDGED: f32 = 3.0;
        let (acknowledged, failed) =
            (self.status.acknowledged.get(now), self.status.failed.get(now));
        if acknowledged < FEWEST_ACKNOWLEDGED {
            return false;
        }
        self.status.run = self.status.run.saturating_add(1);
        let is_audible = self.check.is_some_and(|check| check.heard);
        // Where more data follows, its fate tells as much as a probe's.
        self.start_check(now + GRACE);
        let chance = (failed + 0.5) / (acknowledged + failed + 10.0);
        let chance = chance.max(crowding - 0.03);
        !is_audible
            && (chance < NEXT_TO_NEVER || self.status.run >= run_beyond(chance, FRAMES_FALSE_ALARM))
    }

    /// Whether the link loses so many probes that it must lose data too.
    pub fn is_weak(&self, now: Instant) -> bool {
        const SURPRISE: f64 = 6.0;
        let [hits, trials] =
            [self.probes_lost, self.probes].map(|count| count.get(now).round() as u64);
        let is_weak = Proportion { hits, trials }.surprise_above(TOLERATED_PROBE_LOSS) >= SURPRISE;
        is_weak && self.check.is_none()
    }

    /// Only data calls for a check, so an idle link is never probed.
    pub fn deadline(&self, conditions: Conditions, parameters: &Parameters) -> Option<Instant> {
        if let Some(check) = self.check {
            let free_at =
                if check.probes == 0 { conditions.airtime_free_at } else { Instant::ORIGIN };
            return Some(check.next_probe.max(free_at));
        }
        let interval = parameters.link_check_interval;
        let proof_due =
            self.answered_at.map_or(Instant::ORIGIN, |at| at + TWO_WAY_TRAFFIC_PAUSE * interval);
        let proof_due = proof_due.max(self.used_at? + GRACE);
        let sign_due = self.unconfirmed.map_or(Instant::NEVER, |data| {
            let pause = if self.has_free_signs {
                Duration::ZERO
            } else if conditions.is_unsettled || data.packets >= PACKETS_PER_CHECK {
                interval
            } else {
                LIGHT_TRAFFIC_PAUSE * interval
            };
            (self.sign_at + pause).max(data.since + GRACE + self.usual)
        });
        Some(proof_due.min(sign_due).max(conditions.airtime_free_at))
    }

    /// `delivery` is the chance that a broadcast and its answer arrive, if that is known.
    pub fn step(
        &mut self,
        now: Instant,
        conditions: Conditions,
        parameters: &Parameters,
        delivery: Option<f32>,
    ) -> Option<Step> {
        self.deadline(conditions, parameters).filter(|due| *due <= now)?;
        self.start_check(now);
        let (timeout, fewest) = (self.timeout(now, parameters), self.fewest_probes(now, delivery));
        let check = self.check.as_mut()?;
        if check.probes == 0 {
            check.started = now;
        }
        let blocked = if conditions.is_unsettled { BLOCKED_BY_A_BREAK } else { Duration::ZERO };
        let audible = if check.heard && self.answers > 0 { 3.0 } else { 1.0 };
        let timeout = (timeout + blocked)
            .mul_f32(audible + conditions.crowding.min(1.0) / CROWDING_THAT_DOUBLES);
        let ends_at = check.started + timeout + check.queueing;
        if now >= ends_at && check.probes >= fewest {
            self.give_up(now, parameters);
            return Some(Step::Lost);
        }
        let crowded = (conditions.crowding.min(1.0) / CROWDING_THAT_DELAYS).powi(3).max(1.0);
        let least = LEAST_PROBE_SPACING.mul_f32(crowded).min(MOST_PROBE_SPACING);
        let first = (self.usual * 3 / 2 + check.queueing / 8).max(least);
        let spacing = first.mul_f32(PROBE_BACKOFF.powi(check.probes.min(MOST_PROBES) as i32));
        check.probes += 1;
        check.last_probe = now;
        check.next_probe = now + spacing.min(MOST_PROBE_SPACING);
        if check.probes >= fewest {
            check.next_probe = check.next_probe.min(ends_at.max(now + first));
        }
        Some(Step::Probe(check.probes))
    }

    /// Whether a check has gone unanswered for long enough to agree with a radio that has given up.
    pub fn is_in_doubt(&self) -> bool {
        self.check.is_some_and(|check| !check.heard && check.probes > 3)
    }

    /// Whether a check has failed, or has had to repeat its probe.
    pub fn is_unanswered(&self, now: Instant) -> bool {
        self.is_one_way(now) || self.check.is_some_and(|check| check.probes > 1)
    }

    pub fn give_up(&mut self, now: Instant, parameters: &Parameters) {
        self.unanswered_since = self.check.take().map(|check| check.started);
        (self.used_at, self.unconfirmed) = (None, None);
        self.has_free_signs = false;
        let pause = FIRST_RETRY * ((1 << self.failed_checks.min(5)) - 1);
        self.failed_checks = self.failed_checks.saturating_add(1);
        self.retry_at = now + pause;
        self.one_way_until = self.retry_at + parameters.blacklist_timeout();
    }

    /// How long a check may go unanswered. A new link gets longer, and less with each answer.
    pub fn timeout(&self, now: Instant, parameters: &Parameters) -> Duration {
        let least = parameters.link_check_timeout;
        let allowance = match self.is_prompt(now) || self.has_transmit_status(now) {
            true => Duration::ZERO,
            false => NEW_LINK_ALLOWANCE / self.answers.saturating_mul(2).saturating_add(1),
        };
        (least + 3 * self.round_trip(now) + allowance).min(LONGEST_TIMEOUT).max(least)
    }

    /// Until probes have been counted, the loss of broadcasts stands in for theirs.
    fn fewest_probes(&self, now: Instant, delivery: Option<f32>) -> u32 {
        const ASSUMED_PROBES: f32 = 4.0;
        let assumed = ASSUMED_PROBES * delivery.map_or(LEAST_PROBE_LOSS, |delivery| 1.0 - delivery);
        let loss = (self.probes_lost.get(now) + assumed) / (self.probes.get(now) + ASSUMED_PROBES);
        run_beyond(loss.max(LEAST_PROBE_LOSS), PROBES_FALSE_ALARM)
    }
}

/// The shortest run of events of this chance that is rarer than `false_alarm`.
fn run_beyond(chance: f32, false_alarm: f32) -> u32 {
    ((libm::logf(false_alarm) / libm::logf(chance.min(0.9))).ceil() as u32).min(MOST_PROBES)
}
