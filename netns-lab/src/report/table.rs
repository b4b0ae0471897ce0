//! The figures as a table, with a column for each variant and the mean over its seeds.

use std::fmt;

use serde::Serialize;

use crate::measure::Figures;

type Cell = fn(&[&Figures]) -> Option<String>;

const ROWS: &[(&str, Cell)] = &[
    ("delivered / sent", |runs| {
        Some(format!("{} / {}", total(runs, |run| run.delivered), total(runs, |run| run.sent)))
    }),
    ("delivery", |runs| percent(runs, |run| run.delivery)),
    ("loss", |runs| percent(runs, |run| run.loss)),
    ("sent with no honest path", |runs| percent(runs, |run| run.sent_without_honest_path)),
    ("delivery with an honest path", |runs| percent(runs, |run| run.delivery_with_honest_path)),
    ("throughput", |runs| mean(runs, 1, " kbit/s", |run| Some(run.throughput_bit_s / 1e3))),
    ("mean delay", |runs| mean(runs, 1, " ms", |run| run.mean_delay_ms)),
    ("longest outage", |runs| mean(runs, 2, " s", |run| run.longest_outage_s)),
    ("control packets / delivered", |runs| {
        mean(runs, 2, "", |run| run.control_packets_per_data_packet)
    }),
    ("  of which ARP", |runs| {
        mean(runs, 2, "", |run| {
            (run.delivered > 0).then(|| run.arp_packets as f64 / run.delivered as f64)
        })
    }),
    ("control bytes / delivered", |runs| {
        mean(runs, 1, "", |run| run.control_bytes_per_data_packet)
    }),
    ("packets handed to attackers", |runs| {
        let is_attacked = runs.iter().any(|run| !run.attackers.is_empty());
        is_attacked.then(|| total(runs, |run| run.attracted_packets).to_string())
    }),
    ("attackers blacklisted", |runs| {
        let attackers = total(runs, |run| run.attackers.len());
        let caught = total(runs, |run| run.true_convictions);
        (attackers > 0).then(|| format!("{caught} of {attackers}"))
    }),
    ("honest nodes blacklisted", |runs| Some(total(runs, |run| run.false_convictions).to_string())),
    ("time to block", |runs| mean(runs, 2, " s", |run| run.time_to_block_s)),
    ("delivery after that", |runs| percent(runs, |run| run.delivery_after_conviction)),
    ("at 95% from", |runs| {
        let always = runs.iter().all(|run| run.restored_s.is_some());
        mean(runs, 1, " s", |run| run.restored_s).filter(|_| always)
    }),
    ("head and vice after", |runs| mean(runs, 1, " s", |run| run.backbone.as_ref()?.vice_at_s)),
    ("takeover", |runs| mean(runs, 1, " s", |run| run.backbone.as_ref()?.takeover_s)),
    ("nodes in the backbone", |runs| percent(runs, |run| Some(run.backbone.as_ref()?.share))),
    ("nodes covered", |runs| percent(runs, |run| Some(run.backbone.as_ref()?.coverage))),
    ("attackers given a seat", |runs| {
        let backbones =
            runs.iter().filter(|run| !run.attackers.is_empty()).flat_map(|run| &run.backbone);
        backbones
            .map(|backbone| backbone.seated_attackers.len())
            .reduce(|sum, count| sum + count)
            .map(|sum| sum.to_string())
    }),
    ("start-up", |runs| mean(runs, 1, " s", |run| Some(run.startup_s))),
];

/// Rows of cells; the first row and the first column are headings.
#[derive(Serialize)]
pub struct Table(Vec<Vec<String>>);

impl Table {
    pub fn new(runs: &[&Figures]) -> Self {
        let variants: Vec<_> = runs.chunk_by(|a, b| a.name == b.name).collect();
        let names = variants.iter().map(|runs| runs[0].name.clone());
        let mut rows = vec![[String::new()].into_iter().chain(names).collect()];
        for &(heading, cell) in ROWS {
            let cells: Vec<_> = variants.iter().map(|runs| cell(runs)).collect();
            if cells.iter().any(Option::is_some) {
                let cells = cells.into_iter().map(|cell| cell.unwrap_or("-".into()));
                rows.push([heading.into()].into_iter().chain(cells).collect());
            }
        }
        Self(rows)
    }
}

impl fmt::Display for Table {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let width = |column: usize| self.0.iter().map(|row| row[column].len()).max().unwrap_or(0);
        for row in &self.0 {
            write!(out, "{:<1$}", row[0], width(0))?;
            for (column, cell) in row.iter().enumerate().skip(1) {
                write!(out, "   {cell:>0$}", width(column))?;
            }
            writeln!(out)?;
        }
        Ok(())
    }
}

fn total(runs: &[&Figures], figure: fn(&Figures) -> usize) -> usize {
    runs.iter().copied().map(figure).sum()
}

fn percent(runs: &[&Figures], share: fn(&Figures) -> Option<f64>) -> Option<String> {
    mean(runs, 1, "%", |run| Some(share(run)? * 100.0))
}

fn mean(
    runs: &[&Figures],
    decimals: usize,
    unit: &str,
    figure: impl Fn(&Figures) -> Option<f64>,
) -> Option<String> {
    let values: Vec<_> = runs.iter().copied().filter_map(figure).collect();
    let mean = values.iter().sum::<f64>() / values.len() as f64;
    let part = match values.len() {
        count if count < runs.len() => format!(" in {count} of {}", runs.len()),
        _ => String::new(),
    };
    (!values.is_empty()).then(|| format!("{mean:.decimals$}{unit}{part}"))
}
