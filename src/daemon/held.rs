//! The watchdog's messages that wait for a reading of the radios' queues, while routing goes on.

use std::collections::VecDeque;
use std::time::Duration;

use crate::node::Input;
use crate::support::Instant;

/// After this long, or beyond this many, the queues count as congested. That convicts nobody.
const LONGEST_WAIT: Duration = Duration::from_millis(100);
const MOST_HELD: usize = 64;
/// Timers wait this long, so that none expires over an answer that is only held here.
const TIMER_GRACE: Duration = Duration::from_millis(10);

#[derive(Default)]
pub(super) struct Held(VecDeque<(Instant, Input)>);

impl Held {
    pub(super) fn push(&mut self, now: Instant, input: Input) {
        self.0.push_back((now, input));
    }

    /// When the oldest message arrived.
    pub(super) fn since(&self) -> Option<Instant> {
        self.0.front().map(|(arrival, _)| *arrival)
    }

    pub(super) fn deadline(&self) -> Option<Instant> {
        self.since().map(|arrival| arrival + LONGEST_WAIT)
    }

    /// When a timer that is due at `due` may fire.
    pub(super) fn postpone(&self, due: Instant) -> Instant {
        self.since().map_or(due, |arrival| due.max(arrival + TIMER_GRACE))
    }

    /// What the node is to be given now. `is_read` says whether the queues are known as of a time.
    pub(super) fn release(
        &mut self,
        now: Instant,
        is_read: impl Fn(Instant) -> bool,
    ) -> Vec<Input> {
        let ready = self.0.iter().take_while(|(arrival, _)| is_read(*arrival)).count();
        let mut inputs: Vec<Input> = self.0.drain(..ready).map(|(_, input)| input).collect();
        if self.0.len() > MOST_HELD || self.deadline().is_some_and(|due| due <= now) {
            inputs.push(Input::Congested);
            inputs.extend(self.0.drain(..).map(|(_, input)| input));
        }
        inputs
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(milliseconds: u64) -> Instant {
        Instant::ORIGIN + Duration::from_millis(milliseconds)
    }

    fn holding(arrivals: &[u64]) -> Held {
        let mut held = Held::default();
        for &arrival in arrivals {
            held.push(at(arrival), Input::EndToEnd { sender: [10, 0, 0, 2].into(), bytes: vec![] });
        }
        held
    }

    #[test]
    fn a_message_waits_for_a_reading_that_covers_its_arrival() {
        let mut held = holding(&[0, 60]);
        assert!(held.release(at(60), |_| false).is_empty());
        let released = held.release(at(61), |arrival| arrival < at(50));
        assert!(matches!(released[..], [Input::EndToEnd { .. }]));
        assert_eq!(held.since(), Some(at(60)));
    }

    #[test]
    fn without_a_reading_it_follows_a_report_of_congestion() {
        let mut held = holding(&[0]);
        assert!(held.release(at(99), |_| false).is_empty());
        let released = held.release(at(100), |_| false);
        assert!(matches!(released[..], [Input::Congested, Input::EndToEnd { .. }]));
    }

    #[test]
    fn a_flood_is_not_stored() {
        let mut held = holding(&[0; MOST_HELD + 1]);
        assert!(matches!(held.release(at(0), |_| false)[..], [Input::Congested, ..]));
        assert_eq!(held.since(), None);
    }

    #[test]
    fn timers_wait_only_briefly_for_a_held_message() {
        assert_eq!(holding(&[]).postpone(at(5)), at(5));
        assert_eq!(holding(&[20, 25]).postpone(at(5)), at(30));
        assert_eq!(holding(&[20]).postpone(at(90)), at(90));
    }
}
