//! Whom to trust: findings, and the ledger that turns them into a blacklist.

mod finding;
mod ledger;
mod settings;

pub use finding::{Finding, Subject, Verdict, Weight};
pub use ledger::{Ledger, Note, Offender, Sentence};
pub use settings::Settings;
