//! Shares the machine among runs: they go side by side up to a number of nodes, longest first.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::sync::{Condvar, Mutex};
use std::time::Duration;

pub struct Room {
    capacity: usize,
    state: Mutex<State>,
    changed: Condvar,
}

struct State {
    free: usize,
    /// How many nodes each waiting run needs, by its length and ticket.
    waiting: BTreeMap<(Reverse<Duration>, u64), usize>,
    tickets: u64,
}

/// Gives its nodes back when dropped.
pub struct Seat<'a> {
    room: &'a Room,
    nodes: usize,
}

impl Room {
    pub fn new(capacity: usize) -> Self {
        let state = State { free: capacity, waiting: BTreeMap::new(), tickets: 0 };
        Self { capacity, state: Mutex::new(state), changed: Condvar::new() }
    }

    /// Waits for room. A run that is larger than the room gets all of it.
    pub fn enter(&self, nodes: usize, length: Duration) -> Seat<'_> {
        let nodes = nodes.min(self.capacity);
        let mut state = self.state.lock().expect("nothing panics in the room");
        state.tickets += 1;
        let ticket = (Reverse(length), state.tickets);
        state.waiting.insert(ticket, nodes);
        let is_not_next = |state: &mut State| {
            let next = state.waiting.iter().find(|(_, nodes)| **nodes <= state.free);
            next.is_none_or(|(next, _)| *next != ticket)
        };
        state = self.changed.wait_while(state, is_not_next).expect("nothing panics in the room");
        state.waiting.remove(&ticket);
        state.free -= nodes;
        self.changed.notify_all();
        Seat { room: self, nodes }
    }
}

impl Drop for Seat<'_> {
    fn drop(&mut self) {
        self.room.state.lock().expect("nothing panics in the room").free += self.nodes;
        self.room.changed.notify_all();
    }
}
