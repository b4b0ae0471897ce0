//! What the packets of a test prove.
//!
//! A forward that was not overheard has four innocent causes, and each has its own control:
//!
//! | Cause | What tells it from dropping |
//! |---|---|
//! | Our radio missed it | The packet reaches its destination |
//! | ... and it was lost further on | Overheard packets are lost there as often |
//! | The link or the neighbor's queue lost it | Echoes of the same size are lost as often |
//! | Our own radio's queue for its flow lost it | The neighbor says that it never came |

use super::Settings;
use crate::support::Proportion;

#[derive(Clone, Copy, Debug, Default)]
pub struct Evidence {
    /// How many never arrived, of the packets that were not overheard.
    pub missed: Proportion,
    /// The same of those that were.
    pub overheard: Proportion,
    /// How many echo requests got no reply.
    pub echoes: Proportion,
    /// How many of the vanished copies never reached the neighbor, by its own word.
    pub denied: u64,
}

impl Evidence {
    pub fn add(&mut self, was_overheard: bool, has_arrived: bool) {
        (if was_overheard { &mut self.overheard } else { &mut self.missed }).add(!has_arrived);
    }

    /// The packets that were neither overheard nor delivered.
    pub fn vanished(&self) -> Proportion {
        Proportion { hits: self.missed.hits, trials: self.missed.trials + self.overheard.trials }
    }

    /// Those of them that the neighbor does not deny having had.
    pub fn kept(&self) -> Proportion {
        Proportion { hits: self.missed.hits - self.denied, ..self.vanished() }
    }

    /// The share of packets that were delivered and yet not overheard.
    pub fn overhear_miss_rate(&self) -> f64 {
        let unheard = self.missed.trials - self.missed.hits;
        Proportion { hits: unheard, ..self.vanished() }.rate()
    }

    /// The -ln p under the innocent cause that fits best. `can_hear` says that a forward from
    /// this neighbor stands a fair chance of being overheard.
    pub fn neg_log_p(&self, settings: &Settings, can_hear: bool) -> f64 {
        let vanished = self.vanished();
        let beyond_misses =
            if can_hear { vanished.surprise_above(settings.max_miss_rate) } else { 0.0 };
        let not_lost_further_on = self.missed.surprise_beside(self.overheard).max(beyond_misses);
        let not_the_link = match self.echoes.trials {
            0 => f64::INFINITY,
            _ => vanished.surprise_beside(self.echoes),
        };
        let not_ordinary = self.kept().surprise_above(settings.tolerated_loss);
        not_lost_further_on.min(not_the_link).min(not_ordinary)
    }
}

#[cfg(test)]
mod tests {
    use rand::rngs::StdRng;
    use rand::{RngExt, SeedableRng};

    use super::*;

    /// How many of 300 tests convict, for the chances that the link loses a frame, the neighbor
    /// drops a packet, its forward is missed, and the packet is lost further on.
    fn convictions(settings: &Settings, [link, drop, miss, further]: [f64; 4]) -> usize {
        let mut random = StdRng::seed_from_u64(1);
        let convicts = |_: &u32| {
            let mut evidence = Evidence::default();
            (0..settings.trial_rounds).any(|_| {
                for _ in 0..24 {
                    let left = !random.random_bool(link) && !random.random_bool(drop);
                    let was_overheard = left && !random.random_bool(miss);
                    evidence.add(was_overheard, left && !random.random_bool(further));
                    evidence.echoes.add(random.random_bool(link));
                }
                evidence.neg_log_p(settings, true) >= settings.conviction_threshold()
            })
        };
        (0..300).filter(convicts).count()
    }

    #[test]
    fn innocent_causes_stay_under_a_false_alarm_rate_high_enough_to_measure() {
        let settings = Settings { false_alarm_rate: 0.01, trial_rounds: 4, ..Settings::default() };
        for chances in
            [[0.3, 0., 0., 0.], [0., 0., 0.5, 1.], [0., 0., 0.3, 0.3], [0., 0.02, 0., 0.]]
        {
            assert!(convictions(&settings, chances) <= 3, "{chances:?}");
        }
    }

    #[test]
    fn dropping_a_quarter_convicts_even_when_more_than_that_is_not_overheard() {
        assert_eq!(convictions(&Settings::default(), [0.0, 0.25, 0.3, 0.0]), 300);
    }
}
