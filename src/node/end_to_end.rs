//! Messages between nodes that need not be neighbors. They travel as any other IP packet does.

use std::net::Ipv4Addr;
use std::time::Duration;

use super::Node;
use crate::auth::end_to_end;
use crate::defense::Event;
use crate::node::Name;
use crate::support::{Discard, Instant, Outcome, TimedMap, TokenBucket};
use crate::wire::audit::{Addressed, Postlude, Prelude};
use crate::wire::codec::Field;
use crate::wire::{Message, packet};

const MAX_SOURCES: usize = 1024;

/// Anybody can send in another's name. So what bears a good tag has a budget for its source alone,
/// which nobody else can spend. The rest may cost a signature check, and also shares one.
#[derive(Default)]
pub(super) struct Budgets {
    /// By source, and whether its tag was good.
    sources: TimedMap<(Ipv4Addr, bool), TokenBucket<100, 10>, MAX_SOURCES>,
    untagged: TokenBucket<500, 2>,
}

impl Budgets {
    fn take(&mut self, now: Instant, source: Ipv4Addr, is_tagged: bool) -> bool {
        self.sources.expire(now);
        let own = self.sources.get_or_insert((source, is_tagged), now + Duration::from_secs(1));
        own.take(now) && (is_tagged || self.untagged.take(now))
    }
}

impl Node {
    pub(super) fn send_end_to_end(&mut self, destination: Ipv4Addr, message: &Message) {
        let (now, source) = (self.now, self.router().address());
        let statement = Addressed { source, destination, message: message.clone() };
        let bytes = end_to_end::sign(self.shared.keyring.borrow().as_ref(), statement).to_bytes();
        self.counters.count_sent(message, bytes.len());
        let packet = packet::routed_datagram(source, destination, &bytes);
        self.charge_for_routed(packet.len());
        self.with_router(|router| router.unrouted(now, packet));
    }

    pub(super) fn handle_end_to_end(&mut self, sender: Ipv4Addr, bytes: &[u8]) -> Outcome {
        Discard::BadSender.when(!self.router().local().is_peer(sender))?;
        Discard::Blacklisted.when(self.router().is_blacklisted(sender))?;
        let (destination, message) = (self.router().address(), Message::from_datagram(bytes)?);
        let statement = Addressed { source: sender, destination, message };
        let may_check = |is_tagged| self.end_to_end.take(self.now, sender, is_tagged);
        let message =
            end_to_end::verify(self.shared.keyring.borrow().as_ref(), statement, may_check)?;
        self.counters.count_received(&message, bytes.len());
        if let Some(prelude) = message.open::<Prelude>()
            && !self.settings.defense.is_enabled(Name::Audit)
        {
            // Silence would look like a black hole on the way.
            self.send_end_to_end(sender, &Message::private(&Postlude::declining(&prelude?)));
        } else {
            self.tell_defenses(&Event::EndToEnd { sender, message });
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn junk_in_a_sources_name_spends_no_budget_of_its_tagged_messages() {
        let (mut budgets, now) = (Budgets::default(), Instant::ORIGIN);
        let [victim, other] = [1, 2].map(|host| Ipv4Addr::new(10, 0, 0, host));
        assert_eq!((0..1000).filter(|_| budgets.take(now, victim, false)).count(), 100);
        assert!(budgets.take(now, other, false), "one name has used up what all share");
        (0..5000).for_each(|host| _ = budgets.take(now, Ipv4Addr::from(0x0a01_0000 + host), false));
        assert!(!budgets.take(now, other, false) && budgets.take(now, victim, true));
    }
}
