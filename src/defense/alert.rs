//! The ALERT of Kolade et al.: a node that blacklists another tells the whole mesh.
//!
//! The paper has every receiver blacklist the accused. Here an alert is hearsay, since anybody can
//! send one, and in keyed mode a reason to [poll](polls) its accuser. It runs beside any other
//! defense.

mod polls;

use std::time::Duration;

use self::polls::Polls;
use super::{Context, Defense, Event};
use crate::auth::Verified;
use crate::observe::{FloodGuard, Observation};
use crate::routing::{Command, Direction, Outgoing};
use crate::support::{Instant, TokenBucket};
use crate::trust::{Finding, Severity, Subject, Verdict};
use crate::wire::Message;
use crate::wire::private::Alert;

pub const NAME: &str = "alert";

const REPEAT_AFTER: Duration = Duration::from_secs(60);

pub struct Alerts {
    /// By accuser and accused.
    floods: FloodGuard,
    explanations: TokenBucket<4, 500>,
    polls: Polls,
}

impl Alerts {
    /// `outspoken` is the detector that tells others of mere suspicions.
    pub fn new(outspoken: &'static str) -> Self {
        Self {
            floods: FloodGuard::default(),
            explanations: TokenBucket::default(),
            polls: Polls::new(outspoken),
        }
    }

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
        // The ledger takes no notice of an accuser that it has heard before.
        self.polls.consider(context, alert.accused);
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
        match event {
            Event::Data(data) => {
                self.explain_blocking(context, data);
                if context.router.local().is_own(data.packet.source) {
                    self.polls.note_source(context);
                }
            }
            Event::EndToEnd { sender, message } if context.keyring.is_some() => {
                if let Some(Ok(poll)) = message.open() {
                    self.polls.handle(context, *sender, poll);
                }
            }
            Event::Verdict(Verdict::Suspected(Finding {
                subject: Subject::Node(accused),
                severity: Severity::Accusation { .. },
                ..
            })) => self.polls.consider(context, *accused),
            Event::Verdict(Verdict::Blacklisted { node, on_own_evidence: true, .. }) => {
                let alert = Alert { accuser: context.router.address(), accused: *node };
                let ttl = context.router.parameters().net_diameter;
                context.command(Command::Flood(Outgoing::broadcast(ttl, Message::private(&alert))));
            }
            _ => {}
        }
    }

    fn tick(&mut self, context: &mut Context) {
        self.polls.tick(context);
    }

    fn deadline(&self) -> Option<Instant> {
        self.polls.deadline()
    }
}
