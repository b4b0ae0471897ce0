//! Messages between nodes that need not be neighbors. They travel as any other IP packet does.

use std::net::Ipv4Addr;
use std::time::Duration;

use super::Node;
use crate::defense::Event;
use crate::node::Name;
use crate::support::{Discard, TokenBucket};
use crate::trust::keys::Purpose;
use crate::wire::audit::{Addressed, Postlude, Prelude, SenderSignature};
use crate::wire::codec::Field;
use crate::wire::{Message, packet};

const PURPOSE: Purpose = "routed message";

/// Room for the preludes of a few hundred sources.
pub(super) const BUDGET: TokenBucket = TokenBucket::new(500, Duration::from_millis(2));

impl Node {
    pub(super) fn send_end_to_end(&mut self, destination: Ipv4Addr, message: &Message) {
        let (now, source) = (self.now, self.inspect(|router| router.address()));
        let statement = Addressed { source, destination, message: message.clone() };
        let signed = self.shared.keyring.borrow().as_ref().map(|keyring| {
            message.clone().with(&SenderSignature { credential: keyring.sign(PURPOSE, &statement) })
        });
        let bytes = signed.as_ref().unwrap_or(message).to_bytes();
        self.counters.count_sent(message, bytes.len());
        let packet = packet::routed_datagram(source, destination, &bytes);
        self.charge_for_routed(packet.len());
        self.with_router(|router| router.unrouted(now, packet));
    }

    pub(super) fn handle_end_to_end(
        &mut self,
        sender: Ipv4Addr,
        bytes: &[u8],
    ) -> Result<(), Discard> {
        if !self.inspect(|router| router.local().is_peer(sender)) {
            return Err(Discard::BadSender);
        }
        if self.inspect(|router| router.is_blacklisted(sender)) {
            return Err(Discard::Blacklisted);
        }
        if !self.routed_budget.take(self.now) {
            return Err(Discard::RateLimited);
        }
        let message = self.authenticate(sender, Message::from_datagram(bytes)?)?;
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

    /// Freshness is left to the defenses, each of whose answers repeats its question's nonce.
    fn authenticate(&self, source: Ipv4Addr, mut message: Message) -> Result<Message, Discard> {
        let signature = message.extensions.get::<SenderSignature>();
        message.extensions.remove::<SenderSignature>();
        let keyring = self.shared.keyring.borrow();
        let Some(keyring) = keyring.as_ref().filter(|keyring| !keyring.accepts_open()) else {
            return Ok(message);
        };
        let credential = signature.ok_or(Discard::BadSignature)?.credential;
        if keyring.address_of(&credential.certificate.body) != Some(source) {
            return Err(Discard::BadSignature);
        }
        let statement =
            Addressed { source, destination: self.inspect(|router| router.address()), message };
        keyring.verify(PURPOSE, &statement, &credential)?;
        Ok(statement.message)
    }
}
