//! Looking for a cheaper route while a lossy one is in use: a survey of the links, and then a
//! thorough discovery. Each round waits longer than the last, since there may be no better path.

use std::net::Ipv4Addr;
use std::time::Duration;

use super::Router;
use crate::routing::Priority;
use crate::routing::discovery::{Purpose, plan};
use crate::routing::neighbors::SURVEY_TIME;
use crate::support::{Instant, TimedMap};
use crate::wire::cost::LinkReport;

const MAX_DESTINATIONS: usize = 256;
const FIRST_REST: Duration = Duration::from_secs(3);
const LONGEST_REST: Duration = Duration::from_secs(240);
const WAIT_FOR_AIRTIME: Duration = Duration::from_millis(500);

#[derive(Clone, Copy, PartialEq, Eq)]
enum Stage {
    Wanted,
    Surveying,
    Resting,
    /// The length of the last rest is still remembered.
    Idle,
}

#[derive(Clone, Copy)]
struct Improvement {
    stage: Stage,
    rest: Duration,
}

/// By destination. The deadline is the end of the stage.
#[derive(Default)]
pub(super) struct Improvements(TimedMap<Ipv4Addr, Improvement, MAX_DESTINATIONS>);

impl Improvements {
    pub fn deadline(&self) -> Option<Instant> {
        self.0.next_deadline()
    }

    pub fn want(&mut self, now: Instant, destination: Ipv4Addr) {
        let rest = match self.0.get(&destination) {
            Some(Improvement { stage: Stage::Idle, rest }) => *rest,
            None if !self.0.is_full() => FIRST_REST,
            _ => return,
        };
        self.0.insert(destination, Improvement { stage: Stage::Wanted, rest }, now);
    }
}

impl Router {
    pub(super) fn run_improvements(&mut self, now: Instant) {
        while let Some((destination, Improvement { stage, mut rest })) =
            self.improvements.0.pop_due(now)
        {
            let route = self.route_to(destination).filter(|(_, route)| self.is_in_use(now, route));
            // A path of good links may well have twice the hops of one that a flood found.
            let reach = route.map(|(_, route)| {
                route.hops.saturating_mul(2).saturating_add(2).min(self.parameters.net_diameter)
            });
            let (stage, wait) = match (stage, reach) {
                (Stage::Idle, _) => continue,
                (Stage::Resting, _) | (_, None) => (Stage::Idle, 2 * rest),
                (Stage::Wanted, _) if !self.airtime.allows(now, Priority::Upkeep) => {
                    (Stage::Wanted, WAIT_FOR_AIRTIME)
                }
                (Stage::Wanted, Some(reach)) => {
                    let over_at = self.reporter.surveyed_by(now, reach / 3).unwrap_or_else(|| {
                        self.reporter.survey(now, reach, &mut self.random);
                        now + SURVEY_TIME
                    });
                    (Stage::Surveying, over_at + LinkReport::SPACING / 4 * reach.into() - now)
                }
                (Stage::Surveying, Some(reach)) => {
                    if !self.discoveries.is_under_way(destination) {
                        let plan = plan::for_improvement(&self.parameters, reach);
                        // If it cannot start, the present route goes on.
                        self.start_discovery(now, destination, Purpose::Detour, plan).ok();
                    }
                    let wait = rest;
                    rest = (6 * rest).min(LONGEST_REST);
                    (Stage::Resting, wait)
                }
            };
            self.improvements.0.insert(destination, Improvement { stage, rest }, now + wait);
        }
    }
}
