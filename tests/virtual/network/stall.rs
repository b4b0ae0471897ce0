//! A daemon that gets no processor for a while. Its kernel goes on forwarding and answering.

use std::time::Duration;

use aodvd::node::Input;

use super::{Event, Network};

/// What each socket's buffer holds.
const ROOM: usize = 400;

#[derive(Default)]
pub(super) struct Backlog {
    inputs: Vec<Input>,
    frames: usize,
    others: usize,
}

impl Backlog {
    pub fn push(&mut self, input: Input) {
        let is_frame = matches!(input, Input::Frame { .. });
        let count = if is_frame { &mut self.frames } else { &mut self.others };
        *count += 1;
        if *count <= ROOM {
            self.inputs.push(input);
        } else if is_frame && *count == ROOM + 1 {
            self.inputs.insert(0, Input::FramesMissed(1));
        }
    }
}

impl Network {
    pub fn stall(&mut self, node: usize, span: Duration) {
        if self.is_on(node) && self.stations[node].backlog.is_none() {
            self.stations[node].backlog = Some(Backlog::default());
            self.schedule(self.now + span, Event::Resume(node));
        }
    }

    /// Like the daemon, it reads all that has come before it lets a timer fire.
    pub(super) fn resume(&mut self, node: usize) {
        let Some(backlog) = self.stations[node].backlog.take() else { return };
        backlog.inputs.into_iter().for_each(|input| self.input(node, input));
        self.wake(node);
    }
}
