//! A member that sends, under its own seal, whatever a test gives it.

use std::cell::RefCell;
use std::rc::Rc;

use aodvd::defense::{Context, Defense, Event, Readings};
use aodvd::node::{Input, Interceptor};
use aodvd::routing::{Outgoing, Received};
use aodvd::wire::Message;
use aodvd::wire::keyed::AuthTrailer;

use super::{Network, Sent};

#[derive(Clone, Default)]
pub(super) struct Insider(Rc<RefCell<Vec<Outgoing>>>);

impl Defense for Insider {
    fn observe(&mut self, context: &mut Context, _: &Event) {
        self.0.take().into_iter().for_each(|outgoing| context.send(outgoing));
    }
}

impl Interceptor for Insider {
    fn intercept(&mut self, _: &mut Context, received: Received) -> Option<Received> {
        Some(received)
    }
}

impl Network {
    /// Restarts the node, ready to [`repeat`](Self::repeat).
    pub fn make_insider(&mut self, node: usize) {
        self.stations[node].insider = Some(Insider::default());
        self.restart_with(node, |_| {});
    }

    /// The insider broadcasts a recorded message as if it were relaying that now.
    pub fn repeat(&mut self, insider: usize, recorded: &Sent) {
        let mut message: Message = recorded.message.clone();
        message.extensions.remove::<AuthTrailer>();
        let queue = &self.stations[insider].insider.as_ref().expect("an insider").0;
        queue.borrow_mut().push(Outgoing::broadcast(recorded.ttl, message));
        self.input(insider, Input::Sense(Readings::default()));
    }
}
