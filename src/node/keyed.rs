//! What the node as a whole does differently in keyed mode.

use std::net::Ipv4Addr;

use super::{Node, Output};
use crate::defense::Event;
use crate::routing::Command;
use crate::trust::keys::Keyring;

impl Node {
    /// Makes the keyring that the settings call for.
    pub(super) fn load_keys(&mut self) {
        self.collect_revocations();
        let keyring = self.settings.keys.clone().map(|keys| Keyring::new(keys, &self.revocations));
        if keyring.is_none() {
            let now = self.now;
            self.with_router(|router| router.command(now, Command::UnpinAll));
        }
        self.shared.keyring.replace(keyring);
    }

    pub(super) fn hand_back_deeds(&mut self) {
        self.tell_defenses(&Event::Kept(self.deeds.clone()));
    }

    pub(super) fn collect_revocations(&mut self) {
        for revocation in self.shared.keyring.borrow().iter().flat_map(Keyring::revocations) {
            if !self.revocations.contains(&revocation) {
                self.revocations.push(revocation);
            }
        }
    }

    /// In open mode anybody can get an address convicted, so its data keeps flowing.
    pub(super) fn adjust_blocking(&mut self) {
        let blocks = self.settings.keys.is_some() && self.settings.defense.ledger.block_data;
        let ledger = self.shared.ledger.borrow();
        let blocked: Vec<Ipv4Addr> =
            ledger.blacklist_entries().filter(|_| blocks).map(|(node, ..)| node).collect();
        if blocked != self.blocked {
            self.blocked.clone_from(&blocked);
            self.outputs.push_back(Output::Block(blocked));
        }
    }
}
