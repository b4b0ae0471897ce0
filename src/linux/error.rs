//! Failures of the system, worded for the operator.

use std::fmt::Display;

/// What failed and what to do about it, in one line.
#[derive(Debug, thiserror::Error)]
#[error("{problem}; {remedy}")]
pub struct SystemError {
    problem: String,
    remedy: String,
}

pub(crate) type Result<T, E = SystemError> = std::result::Result<T, E>;

impl SystemError {
    pub(crate) fn new(problem: impl Display, remedy: impl Display) -> Self {
        Self { problem: problem.to_string(), remedy: remedy.to_string() }
    }
}

/// Turns the kernel's bare error into a [`SystemError`].
pub(crate) trait Context<T> {
    /// `action` completes "cannot ...".
    fn cannot(self, action: impl Display, remedy: impl Display) -> Result<T>;
}

impl<T, E: Display> Context<T> for Result<T, E> {
    fn cannot(self, action: impl Display, remedy: impl Display) -> Result<T> {
        self.map_err(|cause| SystemError::new(format_args!("cannot {action}: {cause}"), remedy))
    }
}
