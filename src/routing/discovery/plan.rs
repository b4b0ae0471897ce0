//! The requests that a discovery will send, and how long it waits after each (RFC 3561 sections
//! 6.3, 6.4 and 6.12).

use std::collections::VecDeque;
use std::time::Duration;

use crate::routing::Parameters;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Attempt {
    pub ttl: u8,
    pub wait: Duration,
    pub kind: Kind,
    /// It carries the avoid list, if there is anything to avoid.
    pub avoiding: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// The wait is cut short where the hops are known to be quick.
    Ring,
    Wide,
    /// The relays make sure that their neighbors get the request.
    Thorough,
}

pub type Plan = VecDeque<Attempt>;

/// An expanding ring, then the whole mesh with binary exponential backoff. The last retry has a
/// short wait: it is for the packets that came during the backoff, when a path may have appeared.
pub fn for_traffic(parameters: &Parameters, last_hops: Option<u8>, avoiding: bool) -> Plan {
    let mut plan = if avoiding { for_detour(parameters) } else { Plan::new() };
    let increment = parameters.ttl_increment;
    let mut ttl = last_hops.map_or(parameters.ttl_start, |hops| hops.saturating_add(increment));
    // One collision can end a flood, and the wait after a wide one is long. So a destination that
    // was there a moment ago gets two rings, however far away it is.
    let widest = match last_hops {
        Some(_) => parameters.ttl_threshold.max(ttl.saturating_add(increment)),
        None => parameters.ttl_threshold,
    };
    while ttl <= widest && ttl < parameters.net_diameter {
        plan.push_back(ring(parameters, ttl));
        ttl = ttl.saturating_add(increment);
    }
    plan.extend((0..parameters.rreq_retries.max(1)).map(|retry| Attempt {
        ttl: parameters.net_diameter,
        wait: parameters.net_traversal_time() * (1 << retry),
        kind: if retry == 0 { Kind::Wide } else { Kind::Thorough },
        avoiding: false,
    }));
    if parameters.rreq_retries > 0 {
        plan.push_back(last_call(parameters));
    }
    plan
}

/// One request to the whole mesh. The wait is short, because the avoided path may be the only one.
pub fn for_detour(parameters: &Parameters) -> Plan {
    Plan::from([Attempt { avoiding: true, ..last_call(parameters) }])
}

/// For a cheaper route than the one in use.
pub fn for_improvement(parameters: &Parameters, ttl: u8) -> Plan {
    Plan::from([Attempt { kind: Kind::Thorough, avoiding: true, ..ring(parameters, ttl) }])
}

/// The local repair, and then a salvage.
pub fn for_repair(parameters: &Parameters, last_hops: u8, hops_to_source: u8) -> Plan {
    let least = parameters.min_repair_ttl.unwrap_or(last_hops).max(hops_to_source / 2);
    let ttl = least.saturating_add(parameters.local_add_ttl).clamp(1, parameters.net_diameter);
    let mut plan = for_salvage(parameters);
    plan.push_front(Attempt { avoiding: true, ..ring(parameters, ttl) });
    plan
}

/// The whole mesh, twice, for packets that a relay holds.
pub fn for_salvage(parameters: &Parameters) -> Plan {
    let last = last_call(parameters);
    Plan::from([Attempt { wait: parameters.net_traversal_time(), ..last }, last])
}

fn ring(parameters: &Parameters, ttl: u8) -> Attempt {
    Attempt { ttl, wait: parameters.ring_traversal_time(ttl), kind: Kind::Ring, avoiding: false }
}

fn last_call(parameters: &Parameters) -> Attempt {
    let wait = parameters.ring_traversal_time(parameters.ttl_threshold);
    Attempt { ttl: parameters.net_diameter, wait, kind: Kind::Wide, avoiding: false }
}

/// RING_TRAVERSAL_TIME allows 40 ms for a hop, which mostly takes a few besides its jitter. Giving
/// up on a ring too early costs one more request, since a late reply is still taken.
pub fn quick_wait(
    parameters: &Parameters,
    ttl: u8,
    hop_time: Duration,
    jitter: Duration,
) -> Duration {
    /// For a neighbor that has first to ask for our MAC.
    const LEAST: Duration = Duration::from_millis(30);
    let most = parameters.ring_traversal_time(ttl);
    if !parameters.adaptive_ring || parameters.ring_traversal_time.is_some() {
        return most;
    }
    let hops = u32::from(ttl) + u32::from(parameters.timeout_buffer);
    most.min((2 * hop_time * hops + jitter * ttl.saturating_sub(1).into()).max(LEAST))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn steps(plan: &Plan) -> Vec<(u8, u128)> {
        plan.iter().map(|attempt| (attempt.ttl, attempt.wait.as_millis())).collect()
    }

    #[test]
    fn default_discovery_widens_and_then_backs_off() {
        let plan = for_traffic(&Parameters::default(), None, false);
        assert_eq!(
            steps(&plan),
            [(1, 240), (3, 400), (5, 560), (7, 720), (35, 2800), (35, 5600), (35, 720)]
        );
    }

    #[test]
    fn rings_are_quick_where_hops_are_and_never_slower_than_the_rfc_has_them() {
        let waits = |hop_ms| {
            let [hop_time, jitter] = [hop_ms, 10].map(Duration::from_millis);
            [1, 3, 7]
                .map(|ttl| quick_wait(&Parameters::default(), ttl, hop_time, jitter).as_millis())
        };
        assert_eq!((waits(2), waits(60)), ([30, 40, 96], [240, 400, 720]));
    }

    #[test]
    fn discovery_of_a_lost_route_starts_beyond_its_last_distance() {
        let plan = for_traffic(&Parameters::default(), Some(4), false);
        assert_eq!(steps(&plan), [(6, 640), (8, 800), (35, 2800), (35, 5600), (35, 720)]);
    }

    #[test]
    fn repair_reaches_half_way_to_a_distant_source() {
        assert_eq!(for_repair(&Parameters::default(), 2, 1)[0].ttl, 4);
        assert_eq!(for_repair(&Parameters::default(), 2, 10)[0].ttl, 7);
    }
}
