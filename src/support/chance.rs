//! How surprising a count is. Each function gives -ln p, for a one-sided p-value or a bound on it.

/// `hits` out of `trials`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Proportion {
    pub hits: u64,
    pub trials: u64,
}

impl Proportion {
    pub fn add(&mut self, is_hit: bool) {
        self.hits += u64::from(is_hit);
        self.trials += 1;
    }

    /// 0 without trials.
    pub fn rate(self) -> f64 {
        self.hits as f64 / self.trials.max(1) as f64
    }

    /// If each trial hits with at most this chance, by Chernoff's bound.
    pub fn surprise_above(self, chance: f64) -> f64 {
        let rate = self.rate().min(1.0);
        let term = |seen: f64, expected: f64| match seen {
            0.0 => 0.0,
            _ => seen * libm::log(seen / expected),
        };
        let divergence = term(rate, chance) + term(1.0 - rate, 1.0 - chance);
        if rate > chance { self.trials as f64 * divergence } else { 0.0 }
    }

    /// If its trials hit no more often than those of `control`, by Fisher's exact test. The time
    /// grows with the square of the counts, which should be some hundreds at most.
    pub fn surprise_beside(self, control: Self) -> f64 {
        let hits = self.hits + control.hits;
        let all = ln_choose(self.trials + control.trials, hits);
        let chance_of = |ours| {
            libm::exp(ln_choose(self.trials, ours) + ln_choose(control.trials, hits - ours) - all)
        };
        -libm::log((self.hits..=hits.min(self.trials)).map(chance_of).sum::<f64>().min(1.0))
    }
}

impl FromIterator<bool> for Proportion {
    fn from_iter<I: IntoIterator<Item = bool>>(trials: I) -> Self {
        let mut proportion = Self::default();
        trials.into_iter().for_each(|is_hit| proportion.add(is_hit));
        proportion
    }
}

fn ln_choose(from: u64, chosen: u64) -> f64 {
    (0..chosen).map(|index| libm::log((from - index) as f64 / (index + 1) as f64)).sum()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn of(hits: u64, trials: u64) -> Proportion {
        Proportion { hits, trials }
    }

    #[test]
    fn fisher_gives_his_figures_for_the_lady_tasting_tea() {
        assert!((of(4, 4).surprise_beside(of(0, 4)).exp() - 70.0).abs() < 1e-9);
        assert!((of(3, 4).surprise_beside(of(1, 4)).exp() - 70.0 / 17.0).abs() < 1e-9);
        assert!(of(9, 9).surprise_beside(of(0, 0)) < 1e-9);
    }

    #[test]
    fn bound_is_exact_when_every_trial_hits_and_zero_below_the_chance() {
        assert!((of(10, 10).surprise_above(0.5).exp() - 1024.0).abs() < 1e-6);
        assert_eq!(of(4, 10).surprise_above(0.5), 0.0);
    }
}
