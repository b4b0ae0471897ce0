//! A benchmark's findings, as a Markdown table.

use std::fmt;

use crate::measure::Figures;
use crate::report::median;

pub const STARVED: &str = "†";

pub struct Sheet {
    method: String,
    rows: Vec<Vec<String>>,
}

impl Sheet {
    pub fn new(method: impl Into<String>, headings: &[&str]) -> Self {
        let headings = headings.iter().map(|&heading| heading.into()).collect();
        Self { method: method.into(), rows: vec![headings] }
    }

    pub fn row(&mut self, heading: impl Into<String>, cells: impl IntoIterator<Item = String>) {
        self.rows.push([heading.into()].into_iter().chain(cells).collect());
    }

    pub fn last_row(&self) -> String {
        line(&self.rows[self.rows.len() - 1])
    }
}

fn line(row: &[String]) -> String {
    format!("| {} |", row.join(" | "))
}

impl fmt::Display for Sheet {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        writeln!(out, "{}\n", self.method)?;
        for (index, row) in self.rows.iter().enumerate() {
            writeln!(out, "{}", line(row))?;
            if index == 0 {
                writeln!(out, "|{}", "---|".repeat(row.len()))?;
            }
        }
        if self.rows.iter().flatten().any(|cell| cell.contains(STARVED)) {
            writeln!(out, "\n{STARVED} The machine was too starved to trust this run.")?;
        }
        Ok(())
    }
}

/// `text`, with a mark if any of the runs was starved.
pub fn marked(text: &str, runs: &[Figures]) -> String {
    let is_starved = runs.iter().any(|run| run.starved);
    format!("{text}{}", if is_starved { STARVED } else { "" })
}

pub fn percent(share: Option<f64>) -> String {
    share.map_or("-".into(), |share| format!("{:.1}%", share * 100.0))
}

/// The median, the least and the most, and how many runs gave no value.
pub fn spread(values: impl Iterator<Item = Option<f64>>, decimals: usize, unit: &str) -> String {
    let all: Vec<_> = values.collect();
    let mut values: Vec<_> = all.iter().copied().flatten().collect();
    values.sort_by(f64::total_cmp);
    let text = match values[..] {
        [] => return "-".into(),
        [only] => format!("{only:.decimals$} {unit}"),
        [least, .., most] => {
            let median = median(&values).unwrap_or_default();
            format!("{median:.decimals$} {unit} ({least:.decimals$} to {most:.decimals$})")
        }
    };
    match all.len() - values.len() {
        0 => text,
        missing => format!("{text}; never in {missing} of {}", all.len()),
    }
}

pub fn megabytes(kilobytes: u64) -> String {
    format!("{:.2} MB", kilobytes as f64 * 1024.0 / 1e6)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_spread_hides_no_run() {
        let values = [Some(4.0), None, Some(1.0), Some(2.0), Some(9.0)];
        assert_eq!(spread(values.into_iter(), 1, "s"), "3.0 s (1.0 to 9.0); never in 1 of 5");
    }
}
