//! Whom to trust: findings, and the ledger that turns them into a blacklist.

mod finding;
pub mod keys;
mod ledger;
mod record;
mod settings;

pub use finding::{Finding, Subject, Verdict, Weight};
pub use ledger::Ledger;
pub use record::{Note, Offender, Sentence};
pub use settings::{Quorum, Settings};
