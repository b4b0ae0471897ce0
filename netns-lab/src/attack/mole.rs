//! What an attacker does with a seat in the backbone.

use std::collections::BTreeMap;
use std::net::Ipv4Addr;
use std::time::Duration;

use aodvd::defense::Context;
use aodvd::routing::{Outgoing, Received};
use aodvd::wire::Message;
use aodvd::wire::backbone::{Appointment, BackboneRecord, Charge, Report, Role};
use aodvd::wire::keyed::{PublicKey, RouteSignature};
use aodvd::wire::statement::{Gossip, Statement, Text, Topic};

use super::Attack;

const LIFETIME: Duration = Duration::from_secs(600);
/// Beyond whatever the honest daemon behind it has signed.
const SERIAL: u32 = 1 << 30;

#[derive(Default)]
pub struct Mole {
    /// Role, cluster and term.
    seat: Option<(Role, Ipv4Addr, u32)>,
    /// A report counts only if it names its victim's key.
    keys: BTreeMap<Ipv4Addr, PublicKey>,
}

impl Mole {
    pub fn take_seat(&mut self, role: Role, cluster: Ipv4Addr, term: u32) {
        self.seat = (role != Role::Regular).then_some((role, cluster, term));
    }

    pub fn learn(&mut self, attack: &Attack, received: &Received) {
        if let Some(signature) = received.message.extensions.get::<RouteSignature>() {
            let body = signature.credential.certificate.body;
            self.keys
                .extend(attack.accused.contains(&body.address).then_some((body.address, body.key)));
        }
    }

    /// As head it makes an accomplice its vice, and in any seat it reports its victims.
    pub fn abuse_seat(&self, context: &mut Context, attack: &Attack) {
        let (Some((role, cluster, term)), Some(keyring)) = (self.seat, context.keyring) else {
            return;
        };
        let mut accomplices = attack.accomplices.iter().filter(|_| role == Role::Head);
        let vice = accomplices.find_map(|&node| {
            let (key, role, mtv) = (keyring.neighbor_key(node)?, Role::Vice, 1.0.into());
            Some(BackboneRecord::Appointment(Appointment { node, key, role, cluster, term, mtv }))
        });
        let reports = attack.accused.iter().filter_map(|&node| {
            let own_key = keyring.neighbor_key(node).or(self.keys.get(&node).copied());
            let key = attack.planted_key.or(own_key)?;
            Some(BackboneRecord::Report(Report {
                node,
                key,
                charge: Charge::Convicted,
                mtv: Some(0.0.into()),
            }))
        });
        for says in vice.into_iter().chain(reports) {
            let text = Text { serial: SERIAL, lifetime: LIFETIME, says };
            let statement =
                Statement { credential: keyring.sign(BackboneRecord::PURPOSE, &text), text };
            let gossip = Gossip { is_news: true, left: LIFETIME, statement };
            context.send(Outgoing::broadcast(1, Message::private(&gossip)));
        }
    }
}

/// Whether the message is a report against the gang, or gives the attacker an honest vice.
pub fn harms_gang(message: &Message, attack: &Attack, own_address: Ipv4Addr) -> bool {
    let Some(Ok(Gossip::<BackboneRecord> { statement, .. })) = message.open() else { return false };
    let is_accomplice = |node| attack.accomplices.contains(&node);
    match statement.text.says {
        BackboneRecord::Report(report) => report.node == own_address || is_accomplice(report.node),
        BackboneRecord::Appointment(appointment) => {
            statement.credential.certificate.body.address == own_address
                && appointment.role == Role::Vice
                && !attack.accomplices.is_empty()
                && !is_accomplice(appointment.node)
        }
        _ => false,
    }
}
