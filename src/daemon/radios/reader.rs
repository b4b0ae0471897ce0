//! The thread that asks one radio's driver, which may take its time to answer.

use std::io;
use std::sync::Arc;
use std::sync::mpsc::{Receiver, SyncSender, sync_channel};
use std::time::{Duration, Instant};

use tokio::sync::Notify;

use crate::linux::nl80211::{Mode, Stations};

/// The caller has at most one question of each kind open, so no send ever waits.
const KINDS: usize = 2;

#[derive(Clone, Copy, Debug)]
pub(super) enum Question {
    Mode,
    Stations,
}

#[derive(Debug)]
pub(super) enum Answer {
    Mode(io::Result<Mode>),
    Stations(io::Result<Stations>),
}

/// The thread ends once this is dropped and the driver has answered.
pub(super) struct Reader {
    questions: SyncSender<Question>,
    answers: Receiver<(Answer, Duration)>,
}

impl Reader {
    /// `answered` is notified of each answer.
    pub(super) fn start(
        mut driver: impl FnMut(Question) -> Answer + Send + 'static,
        answered: Arc<Notify>,
    ) -> io::Result<Self> {
        let (questions, inbox) = sync_channel(KINDS);
        let (outbox, answers) = sync_channel(KINDS);
        std::thread::Builder::new().name("aodvd-radio".into()).spawn(move || {
            for question in inbox {
                let began = Instant::now();
                if outbox.send((driver(question), began.elapsed())).is_err() {
                    break;
                }
                answered.notify_one();
            }
        })?;
        Ok(Self { questions, answers })
    }

    pub(super) fn ask(&self, question: Question) {
        let _ = self.questions.try_send(question);
    }

    /// The next answer that is ready, and how long the driver took over it.
    pub(super) fn take_answer(&self) -> Option<(Answer, Duration)> {
        self.answers.try_recv().ok()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_driver_that_hangs_holds_up_nobody_and_its_answer_wakes_the_caller() {
        let (release, released) = sync_channel(1);
        let driver = move |_| {
            let outcome = released.recv_timeout(Duration::from_secs(20));
            Answer::Mode(outcome.map_err(io::Error::other))
        };
        let answered = Arc::new(Notify::new());
        let reader = Reader::start(driver, answered.clone()).unwrap();
        (0..10).for_each(|_| reader.ask(Question::Mode));
        assert!(reader.take_answer().is_none());

        release.send(Mode::Ibss).unwrap();
        tokio::time::timeout(Duration::from_secs(20), answered.notified()).await.unwrap();
        assert!(matches!(reader.take_answer(), Some((Answer::Mode(Ok(Mode::Ibss)), _))));
    }
}
