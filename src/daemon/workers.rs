//! The tasks in which the ledger and the defenses run.

use std::collections::BTreeMap;

use tokio::sync::mpsc;
use tokio::task::spawn_local;

use super::BUG_REMEDY;
use crate::linux::SystemError;
use crate::node::{Job, JobResult, Worker, WorkerName};

/// The node waits for each job's result, so the tasks see events in the very order in which the
/// virtual-time tests deliver them, and a channel never holds more than one.
#[derive(Default)]
pub(super) struct Workers(BTreeMap<WorkerName, Channels>);

struct Channels {
    jobs: mpsc::Sender<Job>,
    results: mpsc::Receiver<JobResult>,
}

impl Workers {
    pub(super) fn spawn(&mut self, mut worker: Box<Worker>) {
        let (jobs, mut inbox) = mpsc::channel(1);
        let (outbox, results) = mpsc::channel(1);
        self.0.insert(worker.name(), Channels { jobs, results });
        spawn_local(async move {
            while let Some(job) = inbox.recv().await {
                if outbox.send(worker.run(job)).await.is_err() {
                    break;
                }
            }
        });
    }

    /// The task ends when its channel closes.
    pub(super) fn stop(&mut self, name: WorkerName) {
        self.0.remove(&name);
    }

    pub(super) fn are_alive(&self) -> bool {
        self.0.values().all(|channels| !channels.jobs.is_closed())
    }

    /// Fails if the task has died. A node without one of its defenses must not go on.
    pub(super) async fn run(&mut self, job: Job) -> Result<JobResult, SystemError> {
        let name = job.worker();
        if let Some(channels) = self.0.get_mut(&name)
            && channels.jobs.send(job).await.is_ok()
            && let Some(done) = channels.results.recv().await
        {
            return Ok(done);
        }
        Err(SystemError::new(format_args!("the task of {name} died"), BUG_REMEDY))
    }
}
