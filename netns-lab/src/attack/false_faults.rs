//! How a dropper lies when a source asks on which link its packets were lost.

use std::net::Ipv4Addr;
use std::time::Duration;

use aodvd::auth::end_to_end::sign_fault;
use aodvd::defense::Context;
use aodvd::routing::{NeighborId, Outgoing, Received};
use aodvd::support::TimedMap;
use aodvd::trust::keys;
use aodvd::wire::Message;
use aodvd::wire::codec::Field;
use aodvd::wire::receipts::{Cause, LinkFault, Locate, Located};
use rand::RngExt;

use super::Story;

const MAX_INQUIRIES: usize = 256;
const INQUIRY_KEPT: Duration = Duration::from_secs(10);

/// Who asked each inquiry that was passed on.
#[derive(Default)]
pub struct FalseFaults(TimedMap<[u8; 16], NeighborId, MAX_INQUIRIES>);

impl FalseFaults {
    /// Says whether it has dealt with the message, in place of the honest daemon.
    pub fn intercept(&mut self, context: &mut Context, story: Story, received: &Received) -> bool {
        if let Some(Ok(locate)) = received.message.open::<Locate>()
            && !context.router.local().is_exit_for(locate.inquiry.destination)
        {
            self.answer(context, story, received.sender, locate);
        } else if let Some(Ok(mut located)) = received.message.open::<Located>()
            && let Some(asker) = self.0.remove(&located.fault.inquiry)
        {
            located.path.insert(0, context.router.address());
            let extensions = received.message.extensions.clone();
            context.send(Outgoing::to(asker, Message { extensions, ..Message::private(&located) }));
        } else {
            return false;
        }
        true
    }

    fn answer(&mut self, context: &mut Context, story: Story, asker: NeighborId, locate: Locate) {
        let (router, inquiry) = (context.router, keys::digest(&locate.inquiry.to_bytes()));
        let next = router.route_to(locate.inquiry.destination).map(|(_, route)| route.next_hop);
        let (cause, other) = match (story, next) {
            (Story::Forwarded | Story::Delay, Some(next)) => {
                self.0.insert(inquiry, asker, context.now + INQUIRY_KEPT);
                let onward = Locate { depth: locate.depth.saturating_add(1), ..locate };
                return context.send(Outgoing::to(next, Message::private(&onward)));
            }
            (Story::NeverReceived, _) => (Cause::NotReceived, asker.address),
            (Story::Slander, _) => {
                let nearby = router.address().to_bits() & !31 | context.random.random_range(1..32);
                (Cause::Rerouted, Ipv4Addr::from(nearby))
            }
            _ => return,
        };
        let fault = LinkFault { inquiry, reporter: router.address(), other, cause };
        let is_explained = story == Story::Slander;
        let mut message =
            Message::private(&Located { path: vec![fault.reporter], is_explained, fault });
        sign_fault(context.keyring, &fault, &mut message);
        context.send(Outgoing::to(asker, message));
    }
}
