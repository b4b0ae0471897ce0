//! The ALERT of Kolade et al.: a node that blacklists another tells the whole mesh.
//!
//! The paper has every receiver blacklist the accused. Here an alert is hearsay, since anybody can
//! send one. It runs beside any other defense.

use std::time::Duration;

use super::{Context, Defense, Event};
use crate::auth::Verified;
use crate::observe::{FloodGuard, Observation};
use crate::routing::{Command, Direction, Outgoing};
use crate::support::TokenBucket;
use crate::trust::Verdict;
use crate::wire::Message;
use crate::wire::private::Alert;

pub const NAME: &str = "alert";

const REPEAT_AFTER: Duration = Duration::from_secs(60);

#[derive(Default)]
pub struct Alerts {
    /// By accuser and accused.
    floods: FloodGuard,
    explanations: TokenBucket<4, 500>,
}

impl Alerts {
    /// A keyed node drops the data of those it has blacklisted. The neighbor that hands it such
    /// data must learn why, or it would take this node for a gray hole.
    fn explain_blocking(&mut self, context: &mut Context, data: &Observation) {
        let (Some(_), Direction::Arrived, Some(neighbor)) =
            (context.keyring, data.direction, data.neighbor)
        else {
            return;
        };
        let router = context.router;
        let blocked = [data.packet.source, data.packet.destination]
            .into_iter()
            .find(|end| router.is_blacklisted(*end));
        if let Some(accused) = blocked.filter(|accused| *accused != neighbor.address)
            && self.explanations.take(context.now)
        {
            let alert = Message::private(&Alert { accuser: router.address(), accused });
            context.send(Outgoing { ttl: 1, ..Outgoing::to(neighbor, alert) });
        }
    }
}

impl Defense for Alerts {
    fn screen(&mut self, context: &mut Context, received: Verified) -> Option<Verified> {
        let Some(alert) = received.message.open::<Alert>() else { return Some(received) };
        let admitted = alert.and_then(|alert| {
            let flood = (alert.accuser, alert.accused.to_bits().into());
            self.floods.admit(context.now, context.router, flood, context.now + REPEAT_AFTER)?;
            Ok(alert)
        });
        let alert = admitted.map_or_else(|reason| context.discard(reason), Some)?;
        context.report_hearsay(NAME, alert.accuser, alert.accused, "has blacklisted this node");
        if received.ttl > 1 {
            let onward = Outgoing::broadcast(received.ttl - 1, received.into_inner().message);
            context.command(Command::Flood(onward));
        }
        None
    }

    fn watches_data(&self) -> bool {
        true
    }

    fn observe(&mut self, context: &mut Context, event: &Event) {
        if let Event::Data(data) = event {
            self.explain_blocking(context, data);
        }
        if let Event::Verdict(Verdict::Blacklisted { node, on_own_evidence: true, .. }) = event {
            let alert = Alert { accuser: context.router.address(), accused: *node };
            let ttl = context.router.parameters().net_diameter;
            context.command(Command::Flood(Outgoing::broadcast(ttl, Message::private(&alert))));
        }
    }
}
