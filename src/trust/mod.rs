//! Whom to trust: findings, and the ledger that turns them into a blacklist.

mod finding;
pub mod keys;
mod ledger;
mod record;
mod settings;

pub use finding::{Finding, Severity, Subject, Verdict};
pub use ledger::Ledger;
pub use record::{BlacklistEntry, FindingRecord, Offender};
pub use settings::{Quorum, Settings};
