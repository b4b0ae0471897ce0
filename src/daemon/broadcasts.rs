//! Which broadcast address the neighbors on one interface hear.
//!
//! RFC 3561 and AODV-UU use 255.255.255.255, while ns-3 uses and hears only the subnet's address.

use std::net::Ipv4Addr;
use std::time::Duration;

use crate::config::Broadcast;
use crate::support::{Instant, TimedMap};

const MEMORY: Duration = Duration::from_secs(30);
const MOST_SENDERS: usize = 256;

#[derive(Default)]
pub(super) struct Broadcasts {
    kind: Broadcast,
    subnet: Option<Ipv4Addr>,
    /// A node that sends to both must not count as one that needs the copy, or two such nodes
    /// would keep each other at it for ever.
    limited_senders: TimedMap<Ipv4Addr, (), MOST_SENDERS>,
    subnet_only_senders: TimedMap<Ipv4Addr, (), MOST_SENDERS>,
}

impl Broadcasts {
    pub(super) fn configure(&mut self, kind: Broadcast, subnet: Option<Ipv4Addr>) {
        (self.kind, self.subnet) = (kind, subnet);
    }

    /// Records where a datagram was addressed.
    pub(super) fn hear(&mut self, now: Instant, sender: Ipv4Addr, destination: Ipv4Addr) {
        self.limited_senders.expire(now);
        if destination.is_broadcast() {
            self.limited_senders.insert(sender, (), now + MEMORY);
            self.subnet_only_senders.remove(&sender);
        } else if Some(destination) == self.subnet && !self.limited_senders.contains(&sender) {
            self.subnet_only_senders.insert(sender, (), now + MEMORY);
        }
    }

    /// Where a message to all neighbors goes. The limited address is first, so that other nodes
    /// have heard it by the time the copy comes.
    pub(super) fn destinations(&mut self, now: Instant) -> Vec<Ipv4Addr> {
        self.subnet_only_senders.expire(now);
        match (self.kind, self.subnet) {
            (Broadcast::Subnet, Some(subnet)) => vec![subnet],
            (Broadcast::Auto, Some(subnet)) if !self.subnet_only_senders.is_empty() => {
                vec![Ipv4Addr::BROADCAST, subnet]
            }
            _ => vec![Ipv4Addr::BROADCAST],
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const LIMITED: Ipv4Addr = Ipv4Addr::BROADCAST;
    const SUBNET: Ipv4Addr = Ipv4Addr::new(10, 77, 0, 255);
    const NEIGHBOR: Ipv4Addr = Ipv4Addr::new(10, 77, 0, 2);

    fn after_hearing(kind: Broadcast, destinations: &[Ipv4Addr]) -> Broadcasts {
        let mut broadcasts = Broadcasts::default();
        broadcasts.configure(kind, Some(SUBNET));
        for &destination in destinations {
            broadcasts.hear(Instant::ORIGIN, NEIGHBOR, destination);
        }
        broadcasts
    }

    #[test]
    fn a_neighbor_that_uses_only_the_subnet_address_gets_copies_while_it_is_heard() {
        let mut broadcasts = after_hearing(Broadcast::Auto, &[SUBNET]);
        assert_eq!(broadcasts.destinations(Instant::ORIGIN), [LIMITED, SUBNET]);
        assert_eq!(broadcasts.destinations(Instant::ORIGIN + MEMORY), [LIMITED]);
    }

    #[test]
    fn another_nodes_copies_cause_none() {
        for heard in [[LIMITED, SUBNET], [SUBNET, LIMITED]] {
            assert_eq!(
                after_hearing(Broadcast::Auto, &heard).destinations(Instant::ORIGIN),
                [LIMITED]
            );
        }
    }

    #[test]
    fn a_configured_address_is_the_only_one_used() {
        assert_eq!(
            after_hearing(Broadcast::Limited, &[SUBNET]).destinations(Instant::ORIGIN),
            [LIMITED]
        );
        assert_eq!(
            after_hearing(Broadcast::Subnet, &[LIMITED]).destinations(Instant::ORIGIN),
            [SUBNET]
        );
    }
}
