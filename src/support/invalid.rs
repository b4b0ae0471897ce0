//! A setting that parses but makes no sense.

use std::ops::RangeInclusive;
use std::time::Duration;

/// The table and the key let the config reader find the line.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{problem}")]
pub struct Invalid {
    /// Dotted, such as `defense.bait`.
    pub table: &'static str,
    pub key: &'static str,
    /// What is wrong, and the remedy.
    pub problem: String,
}

impl Invalid {
    pub fn new(table: &'static str, key: &'static str, problem: String) -> Self {
        Self { table, key, problem }
    }
}

/// Zero would make a timer spin, and the upper bound keeps products of spans from overflowing.
pub fn check_span(table: &'static str, key: &'static str, span: Duration) -> Result<(), Invalid> {
    if (Duration::from_millis(1)..=Duration::from_secs(366 * 24 * 3600)).contains(&span) {
        return Ok(());
    }
    Err(Invalid::new(table, key, format!("{key} is out of range; set it between 1ms and 1year")))
}

pub fn check_count(
    table: &'static str,
    key: &'static str,
    count: u32,
    range: RangeInclusive<u32>,
) -> Result<(), Invalid> {
    if range.contains(&count) {
        return Ok(());
    }
    let (least, most) = range.into_inner();
    Err(Invalid::new(table, key, format!("{key} is {count}; set it between {least} and {most}")))
}

pub fn check_number(
    table: &'static str,
    key: &'static str,
    number: f64,
    range: RangeInclusive<f64>,
) -> Result<(), Invalid> {
    let problem = || format!("must be from {} to {}", range.start(), range.end());
    range.contains(&number).then_some(()).ok_or_else(|| Invalid::new(table, key, problem()))
}
