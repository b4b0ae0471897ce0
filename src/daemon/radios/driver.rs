//! What the routing thread knows of one radio, kept up to date without waiting for its driver.

use std::io;
use std::sync::Arc;

use tokio::sync::Notify;
use tracing::debug;

use super::counters::Counters;
use super::reader::{Answer, Question, Reader};
use crate::linux::nl80211::{Mode, Radio};
use crate::node::Input;
use crate::routing::InterfaceId;
use crate::support::{self, Instant};

pub(super) struct Driver {
    reader: Reader,
    /// As last heard.
    pub(super) mode: Mode,
    /// The calls of `check_mode` since the last answer. More than one means that it may be stale.
    mode_checks: u32,
    /// Whether it reports mac80211's queues.
    has_queues: bool,
    pub(super) counters: Counters,
}

impl Driver {
    /// This alone waits for the driver.
    pub(super) fn start(radio: Radio, answered: Arc<Notify>) -> io::Result<Self> {
        let wireless = radio.describe()?;
        let ask = move |question| match question {
            Question::Mode => Answer::Mode(radio.describe().map(|wireless| wireless.mode)),
            Question::Stations => Answer::Stations(radio.stations()),
        };
        Ok(Self::new(Reader::start(ask, answered)?, wireless.mode, wireless.has_queues))
    }

    fn new(reader: Reader, mode: Mode, has_queues: bool) -> Self {
        Self { reader, mode, mode_checks: 0, has_queues, counters: Counters::default() }
    }

    pub(super) fn check_mode(&mut self) {
        if self.mode_checks == 0 {
            self.reader.ask(Question::Mode);
        }
        self.mode_checks = self.mode_checks.saturating_add(1);
    }

    pub(super) fn knows_queues_at(&self, time: Instant) -> bool {
        !self.has_queues || self.counters.covers(time)
    }

    pub(super) fn due(&self, demand: Demand) -> Option<Instant> {
        let is_awaited = demand.queues_at.is_some_and(|time| !self.knows_queues_at(time));
        support::earliest([
            self.counters.earliest().filter(|_| is_awaited),
            self.counters.due().filter(|_| demand.has_routes),
        ])
    }

    pub(super) fn read_if_due(&mut self, now: Instant, demand: Demand) {
        if self.due(demand).is_some_and(|due| due <= now) {
            self.counters.begin_reading(now);
            self.reader.ask(Question::Stations);
        }
    }

    /// Adds what the driver has answered to `inputs`. Returns whether the mode has changed.
    pub(super) fn collect_answers(
        &mut self,
        interface: InterfaceId,
        inputs: &mut Vec<Input>,
    ) -> bool {
        let former_mode = self.mode;
        while let Some((answer, duration)) = self.reader.take_answer() {
            match answer {
                Answer::Mode(mode) => {
                    self.mode = mode.unwrap_or(self.mode);
                    if std::mem::take(&mut self.mode_checks) > 1 {
                        self.check_mode();
                    }
                }
                Answer::Stations(reading) => {
                    let changes = self.counters.end_reading(reading.ok(), duration);
                    if changes.is_congested {
                        debug!("the radio's queue is congested on interface {}", interface.0);
                        inputs.push(Input::Congested);
                    }
                    let reports = changes.transmissions.into_iter();
                    inputs.extend(reports.map(|report| Input::Transmitted(interface, report)));
                }
            }
        }
        self.mode != former_mode
    }
}

/// Why the radios are worth reading.
#[derive(Clone, Copy)]
pub(in crate::daemon) struct Demand {
    /// Without any, no radio carries data.
    pub has_routes: bool,
    /// A message waits to learn how the queues were at this time.
    pub queues_at: Option<Instant>,
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;
    use crate::linux::nl80211::{Station, Stations};

    const NOW: Instant = Instant::ORIGIN;

    fn driver(has_queues: bool, answer: fn(Question) -> Answer) -> (Driver, Arc<Notify>) {
        let answered = Arc::new(Notify::new());
        let reader = Reader::start(answer, answered.clone()).unwrap();
        (Driver::new(reader, Mode::Ibss, has_queues), answered)
    }

    async fn wait(answered: &Notify) {
        tokio::time::timeout(Duration::from_secs(20), answered.notified()).await.unwrap();
    }

    fn backlog(_: Question) -> Answer {
        Answer::Stations(Ok(Stations::Listed(vec![Station { waiting: 9, ..Station::default() }])))
    }

    #[tokio::test]
    async fn a_waiting_message_has_the_queues_read_and_congestion_comes_with_the_reading() {
        let (mut driver, answered) = driver(true, backlog);
        assert_eq!(driver.due(Demand { has_routes: false, queues_at: None }), None);
        driver.read_if_due(NOW, Demand { has_routes: false, queues_at: Some(NOW) });
        wait(&answered).await;
        assert!(!driver.knows_queues_at(NOW));

        let mut inputs = Vec::new();
        driver.collect_answers(InterfaceId(1), &mut inputs);
        assert!(matches!(inputs[..], [Input::Congested]));
        assert!(driver.knows_queues_at(NOW));
    }

    #[test]
    fn no_message_waits_for_a_radio_that_reports_no_queues() {
        let (driver, _) = driver(false, backlog);
        assert!(driver.knows_queues_at(NOW));
        assert_eq!(driver.due(Demand { has_routes: false, queues_at: Some(NOW) }), None);
    }

    #[tokio::test]
    async fn a_change_of_mode_is_reported() {
        let (mut driver, answered) = driver(false, |_| Answer::Mode(Ok(Mode::Managed)));
        driver.check_mode();
        wait(&answered).await;
        assert!(driver.collect_answers(InterfaceId(1), &mut Vec::new()));
        assert_eq!(driver.mode, Mode::Managed);
    }
}
