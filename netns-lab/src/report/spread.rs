//! One figure over the seeds: its median, and its worst.

/// Which end of a figure's range is the bad one.
#[derive(Clone, Copy)]
pub enum Worst {
    Lowest,
    Highest,
}

/// How to write a figure.
#[derive(Clone, Copy)]
pub struct Format {
    pub worst: Worst,
    pub factor: f64,
    pub decimals: usize,
    pub unit: &'static str,
}

impl Format {
    /// For a share of which more is better, and one of which less is.
    pub const GAIN: Self = Self { worst: Worst::Lowest, factor: 100.0, decimals: 1, unit: "%" };
    pub const LOSS: Self = Self { worst: Worst::Highest, ..Self::GAIN };
    /// For bits a second.
    pub const SPEED: Self = Self { factor: 1e-3, unit: " kbit/s", ..Self::GAIN };

    /// For a figure of which less is better.
    pub const fn cost(decimals: usize, unit: &'static str) -> Self {
        Self { worst: Worst::Highest, factor: 1.0, decimals, unit }
    }

    /// The median, the worst if it differs, and how many runs have the figure if not all do.
    pub fn spread(self, values: impl IntoIterator<Item = Option<f64>>) -> Option<String> {
        let all: Vec<_> = values.into_iter().collect();
        let values: Vec<_> = all.iter().copied().flatten().collect();
        let worst = values.iter().copied().reduce(match self.worst {
            Worst::Lowest => f64::min,
            Worst::Highest => f64::max,
        });
        let write = |value: f64| format!("{:.*}", self.decimals, value * self.factor);
        let (middle, worst) = (write(median(&values)?), write(worst?));
        let mut text = format!("{middle}{}", self.unit);
        if worst != middle {
            text += &format!(" ({worst})");
        }
        if values.len() < all.len() {
            text += &format!(" in {} of {}", values.len(), all.len());
        }
        Some(text)
    }
}

pub fn median(values: &[f64]) -> Option<f64> {
    let mut sorted = values.to_vec();
    sorted.sort_by(f64::total_cmp);
    Some((sorted.get(sorted.len() / 2)? + sorted[(sorted.len() - 1) / 2]) / 2.0)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_bad_seed_shows_beside_the_median() {
        let shares = [Some(0.99), Some(0.1), None, Some(1.0)];
        assert_eq!(Format::GAIN.spread(shares).unwrap(), "99.0% (10.0) in 3 of 4");
        assert_eq!(Format::cost(0, " s").spread([Some(2.0), Some(8.0)]).unwrap(), "5 s (8)");
        assert_eq!(Format::LOSS.spread([Some(0.5)]).unwrap(), "50.0%");
        assert_eq!(Format::LOSS.spread([None]), None);
    }
}
