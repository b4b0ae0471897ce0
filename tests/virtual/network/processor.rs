//! A daemon whose signature checks take time, so that its messages can queue up.

use std::collections::VecDeque;
use std::time::Duration;

use aodvd::node::Input;
use aodvd::support::Instant;

use super::{Event, Network};

/// What the socket's buffer holds.
const ROOM: usize = 2000;
/// What a message costs without a check, as a share of one.
const READING: f32 = 0.05;

#[derive(Default)]
pub(super) struct Processor {
    check_time: Duration,
    socket: VecDeque<Input>,
    busy_since: Option<Instant>,
}

impl Network {
    pub fn slow_down(&mut self, node: usize, check_time: Duration) {
        self.stations[node].processor = Some(Processor { check_time, ..Processor::default() });
    }

    /// Returns the input, unless it has to wait its turn.
    pub(super) fn enqueue(&mut self, node: usize, input: Input) -> Option<Input> {
        let (Some(processor), Input::Datagram { .. }) =
            (&mut self.stations[node].processor, &input)
        else {
            return Some(input);
        };
        if processor.socket.len() < ROOM {
            processor.socket.push_back(input);
        }
        if processor.busy_since.is_none() {
            processor.busy_since = Some(self.now);
            self.schedule(self.now, Event::Read(node));
        }
        None
    }

    pub(super) fn read_socket(&mut self, node: usize) {
        let Some(processor) = &mut self.stations[node].processor else { return };
        let (Some(input), Some(since)) = (processor.socket.pop_front(), processor.busy_since)
        else {
            return processor.busy_since = None;
        };
        let (check_time, before) = (processor.check_time, self.signature_checks(node));
        self.handle(node, Input::Backlog(self.now - since));
        self.handle(node, input);
        let checks = (self.signature_checks(node) - before) as f32;
        self.schedule(self.now + check_time.mul_f32(checks + READING), Event::Read(node));
    }
}
