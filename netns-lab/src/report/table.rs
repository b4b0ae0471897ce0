//! The figures as a table, with a column for each variant. Counts are sums over its seeds, and the
//! rest are medians with the worst beside them.

use std::fmt;

use serde::Serialize;

use super::Format;
use crate::measure::Figures;

type Cell = fn(&[&Figures]) -> Option<String>;

const MILLISECONDS: Format = Format::cost(1, " ms");
const SECONDS: Format = Format::cost(2, " s");
const RATIO: Format = Format::cost(2, "");
const COUNT: Format = Format::cost(0, "");

const ROWS: &[(&str, Cell)] = &[
    ("delivered / sent", |runs| {
        let (delivered, sent) = (total(runs, |run| run.delivered), total(runs, |run| run.sent));
        (sent > 0).then(|| format!("{delivered} / {sent}"))
    }),
    ("delivery", |runs| over(runs, Format::GAIN, |run| run.delivery)),
    ("delivery in time", |runs| over(runs, Format::GAIN, |run| run.delivery_in_time)),
    ("cheapest paths would deliver", |runs| {
        over(runs, Format::GAIN, |run| run.cheapest_path_delivery)
    }),
    ("path cost / cheapest", |runs| over(runs, RATIO, |run| run.path_stretch)),
    ("loss", |runs| over(runs, Format::LOSS, |run| run.loss)),
    ("sent with no honest path", |runs| {
        over(runs, Format::LOSS, |run| run.sent_without_honest_path)
    }),
    ("delivery with an honest path", |runs| {
        over(runs, Format::GAIN, |run| run.delivery_with_honest_path)
    }),
    ("throughput", |runs| over(runs, Format::SPEED, |run| Some(run.throughput_bit_s))),
    ("median delay", |runs| over(runs, MILLISECONDS, |run| run.median_delay_ms)),
    ("95th percentile", |runs| over(runs, MILLISECONDS, |run| run.p95_delay_ms)),
    ("99th percentile", |runs| over(runs, MILLISECONDS, |run| run.p99_delay_ms)),
    ("longest outage", |runs| over(runs, SECONDS, |run| run.longest_outage_s)),
    ("airtime that is not data", |runs| over(runs, Format::LOSS, |run| run.control_airtime)),
    ("other frames / packet sent", |runs| {
        over(runs, RATIO, |run| run.overhead_frames_per_packet_sent)
    }),
    ("other bytes / packet sent", |runs| {
        over(runs, COUNT, |run| run.overhead_bytes_per_packet_sent)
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
    ("honest nodes avoided", |runs| {
        Some(total(runs, |run| run.wronged.honest_avoided.len()).to_string())
    }),
    ("honest nodes, links suspected", |runs| {
        Some(total(runs, |run| run.wronged.count()).to_string())
    }),
    ("time to block", |runs| over(runs, SECONDS, |run| run.time_to_block_s)),
    ("delivery after that", |runs| over(runs, Format::GAIN, |run| run.delivery_after_conviction)),
    ("at 95% from", |runs| over(runs, SECONDS, |run| run.restored_s)),
    ("head and vice after", |runs| over(runs, SECONDS, |run| run.backbone.as_ref()?.vice_at_s)),
    ("takeover", |runs| over(runs, SECONDS, |run| run.backbone.as_ref()?.takeover_s)),
    ("nodes in the backbone", |runs| {
        over(runs, Format::LOSS, |run| Some(run.backbone.as_ref()?.share))
    }),
    ("nodes covered", |runs| over(runs, Format::GAIN, |run| Some(run.backbone.as_ref()?.coverage))),
    ("attackers given a seat", |runs| {
        let backbones =
            runs.iter().filter(|run| !run.attackers.is_empty()).flat_map(|run| &run.backbone);
        backbones
            .map(|backbone| backbone.seated_attackers.len())
            .reduce(|sum, count| sum + count)
            .map(|sum| sum.to_string())
    }),
    ("start-up", |runs| over(runs, SECONDS, |run| Some(run.startup_s))),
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

fn over(runs: &[&Figures], format: Format, figure: fn(&Figures) -> Option<f64>) -> Option<String> {
    format.spread(runs.iter().copied().map(figure))
}
