//! The node's side of keyed mode: loading keys, and carrying out what [`Auth`] asks for.

use std::net::Ipv4Addr;

use super::worker::JobInput;
use super::{Node, Output};
use crate::auth::{self, Auth};
use crate::defense::Event;
use crate::routing::Command;
use crate::trust::keys::Keyring;

impl Node {
    /// Makes the keyring that the settings call for.
    pub(super) fn load_keys(&mut self) {
        self.collect_revocations();
        let keyring = self.settings.keys.clone().map(|keys| Keyring::new(keys, &self.revocations));
        if keyring.is_some() {
            self.auth.get_or_insert_with(|| Auth::new(self.now)).forget_sessions(self.now);
        } else {
            self.auth = None;
            self.command(Command::UnpinAll);
            self.command(Command::ScreenTransit(false));
        }
        self.shared.keyring.replace(keyring);
    }

    /// Does nothing in open mode.
    pub(super) fn with_auth<T>(
        &mut self,
        act: impl FnOnce(&mut Auth, &mut auth::Context) -> T,
    ) -> Option<T> {
        let (result, outputs) = {
            let keyring = self.shared.keyring.borrow();
            let mut context = auth::Context {
                now: self.now,
                keyring: keyring.as_ref()?,
                settings: self.settings.defense.auth(),
                router: &self.shared.router.borrow(),
                ledger: &self.shared.ledger.borrow(),
                random: &mut self.random,
                outputs: Vec::new(),
            };
            (act(self.auth.as_mut()?, &mut context), context.outputs)
        };
        for output in outputs {
            match output {
                auth::Output::Retry(received) => self.authenticate(received),
                auth::Output::Send(outgoing) => self.sign(outgoing),
                auth::Output::Transmit(outgoing) => self.transmit(&outgoing),
                auth::Output::Command(command) => self.command(command),
                auth::Output::Report(finding) => self.tell_ledger(JobInput::Report(finding)),
                auth::Output::Discarded(reason) => self.counters.count_drop(reason),
                auth::Output::Identify(node, key) => {
                    self.tell_ledger(JobInput::Identify(node, key))
                }
                auth::Output::Mismatch(neighbor, what) => {
                    self.tell_defenses(&Event::Mismatch { neighbor, what })
                }
                auth::Output::Save => self.save_soon(),
            }
        }
        Some(result)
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
