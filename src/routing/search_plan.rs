//! The requests that a search will send, and how long it waits after each (RFC 3561 sections
//! 6.3, 6.4 and 6.12).

use std::collections::VecDeque;
use std::time::Duration;

use super::Parameters;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Attempt {
    pub ttl: u8,
    pub wait: Duration,
    /// It carries the avoid list, if there is anything to avoid.
    pub avoiding: bool,
}

pub(super) type Plan = VecDeque<Attempt>;

/// An expanding ring, then the whole mesh with binary exponential backoff. The last retry has a
/// short wait: it is for the packets that came during the backoff, when a path may have appeared.
pub(super) fn for_traffic(
    parameters: &Parameters,
    hop_time: Duration,
    last_hops: Option<u8>,
    avoiding: bool,
) -> Plan {
    let mut plan = if avoiding { for_detour(parameters) } else { Plan::new() };
    let increment = parameters.ttl_increment;
    let mut ttl = last_hops.map_or(parameters.ttl_start, |hops| hops.saturating_add(increment));
    while ttl <= parameters.ttl_threshold && ttl < parameters.net_diameter {
        plan.push_back(Attempt {
            ttl,
            wait: ring_wait(parameters, hop_time, ttl),
            avoiding: false,
        });
        ttl = ttl.saturating_add(increment);
    }
    plan.extend((0..parameters.rreq_retries.max(1)).map(|retry| Attempt {
        ttl: parameters.net_diameter,
        wait: parameters.net_traversal_time() * (1 << retry),
        avoiding: false,
    }));
    if parameters.rreq_retries > 0 {
        plan.push_back(last_call(parameters));
    }
    plan
}

/// One request to the whole mesh. The wait is short, because the avoided path may be the only one.
pub(super) fn for_detour(parameters: &Parameters) -> Plan {
    let wait = parameters.ring_traversal_time(parameters.ttl_threshold);
    Plan::from([Attempt { ttl: parameters.net_diameter, wait, avoiding: true }])
}

/// The local repair, and then a salvage.
pub(super) fn for_repair(
    parameters: &Parameters,
    hop_time: Duration,
    last_hops: u8,
    hops_to_source: u8,
) -> Plan {
    let least = parameters.min_repair_ttl.unwrap_or(last_hops).max(hops_to_source / 2);
    let ttl = least.saturating_add(parameters.local_add_ttl).clamp(1, parameters.net_diameter);
    let mut plan = for_salvage(parameters);
    plan.push_front(Attempt { ttl, wait: ring_wait(parameters, hop_time, ttl), avoiding: true });
    plan
}

/// The whole mesh, twice, for packets that a relay holds.
pub(super) fn for_salvage(parameters: &Parameters) -> Plan {
    let last = last_call(parameters);
    Plan::from([Attempt { wait: parameters.net_traversal_time(), ..last }, last])
}

fn last_call(parameters: &Parameters) -> Attempt {
    Attempt { avoiding: false, ..for_detour(parameters)[0] }
}

/// RING_TRAVERSAL_TIME allows 40 ms for a hop that mostly takes one or two. Giving up on a ring
/// too early costs only one more request, since a late reply is still taken.
fn ring_wait(parameters: &Parameters, hop_time: Duration, ttl: u8) -> Duration {
    let most = parameters.ring_traversal_time(ttl);
    if !parameters.adaptive_ring || parameters.ring_traversal_time.is_some() {
        return most;
    }
    let hops = u32::from(ttl) + u32::from(parameters.timeout_buffer);
    most.min(2 * hop_time * hops + parameters.broadcast_jitter * ttl.saturating_sub(1).into())
}

#[cfg(test)]
mod tests {
    use super::*;

    const SLOW: Duration = Duration::from_millis(40);

    fn steps(plan: &Plan) -> Vec<(u8, u128)> {
        plan.iter().map(|attempt| (attempt.ttl, attempt.wait.as_millis())).collect()
    }

    #[test]
    fn default_search_widens_and_then_backs_off() {
        let plan = for_traffic(&Parameters::default(), SLOW, None, false);
        assert_eq!(
            steps(&plan),
            [(1, 240), (3, 400), (5, 560), (7, 720), (35, 2800), (35, 5600), (35, 720)]
        );
    }

    #[test]
    fn rings_are_quick_where_hops_are_and_the_wide_attempts_keep_their_time() {
        let plan = for_traffic(&Parameters::default(), Duration::from_millis(2), None, false);
        assert_eq!(
            steps(&plan),
            [(1, 12), (3, 36), (5, 60), (7, 84), (35, 2800), (35, 5600), (35, 720)]
        );
    }

    #[test]
    fn search_for_a_lost_route_starts_beyond_its_last_distance() {
        let plan = for_traffic(&Parameters::default(), SLOW, Some(4), false);
        assert_eq!(steps(&plan), [(6, 640), (35, 2800), (35, 5600), (35, 720)]);
    }

    #[test]
    fn repair_reaches_half_way_to_a_distant_source() {
        assert_eq!(for_repair(&Parameters::default(), SLOW, 2, 1)[0].ttl, 4);
        assert_eq!(for_repair(&Parameters::default(), SLOW, 2, 10)[0].ttl, 7);
    }
}
