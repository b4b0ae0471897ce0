//! The ALERT of Kolade et al.: a node that blacklists another tells the whole mesh.
//!
//! The paper has every receiver blacklist the accused. Here an alert is hearsay, since anybody can
//! send one. It runs beside any other defense.

use std::net::Ipv4Addr;
use std::time::Duration;

use super::{Context, Defense, Event};
use crate::auth::Verified;
use crate::observe::Observation;
use crate::routing::{Command, Direction, Outgoing};
use crate::support::{Discard, TimedMap, TokenBucket};
use crate::trust::Verdict;
use crate::wire::Message;
use crate::wire::private::Alert;

pub const NAME: &str = "alert";

const MAX_REMEMBERED: usize = 1024;
const REPEAT_AFTER: Duration = Duration::from_secs(60);

pub struct Alerts {
    /// By accuser and accused.
    seen: TimedMap<(Ipv4Addr, Ipv4Addr), ()>,
    floods: TokenBucket,
    explanations: TokenBucket,
}

impl Alerts {
    pub fn new() -> Self {
        let floods = TokenBucket::new(20, Duration::from_millis(200));
        Self {
            seen: TimedMap::new(MAX_REMEMBERED),
            floods,
            explanations: TokenBucket::new(4, Duration::from_millis(500)),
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

    fn admit(&mut self, context: &Context, alert: &Alert) -> Result<(), Discard> {
        let local = context.router.local();
        self.seen.expire(context.now);
        if local.is_own(alert.accuser) || self.seen.contains(&(alert.accuser, alert.accused)) {
            return Err(Discard::Duplicate);
        }
        if !local.is_peer(alert.accuser) || context.router.is_blacklisted(alert.accuser) {
            return Err(Discard::BadAddress);
        }
        if !self.floods.take(context.now) {
            return Err(Discard::RateLimited);
        }
        self.seen.insert((alert.accuser, alert.accused), (), context.now + REPEAT_AFTER);
        Ok(())
    }
}

impl Defense for Alerts {
    fn screen(&mut self, context: &mut Context, received: Verified) -> Option<Verified> {
        let Some(alert) = received.message.open::<Alert>() else { return Some(received) };
        let alert = match alert.and_then(|alert| self.admit(context, &alert).map(|()| alert)) {
            Ok(alert) => alert,
            Err(reason) => return context.discard(reason),
        };
        context.report_hearsay(NAME, alert.accuser, alert.accused, "has blacklisted this node");
        if received.ttl > 1 {
            context.command(Command::Flood(Outgoing::broadcast(
                received.ttl - 1,
                received.into_inner().message,
            )));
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
