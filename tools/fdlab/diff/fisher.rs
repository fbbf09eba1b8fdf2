//! Fisher's exact test of whether wrong outcomes became more common, in one cell or over several.

use fdlab_model::estimate::Difference;

/// How many of a cell's valid trials went wrong.
#[derive(Clone, Copy, Default)]
pub(super) struct WrongOutcomes {
    pub wrong: usize,
    pub attempts: usize,
}

impl WrongOutcomes {
    pub(super) fn percent(self) -> f64 {
        100.0 * self.wrong as f64 / self.attempts as f64
    }
}

/// One cell, before and after.
#[derive(Clone, Copy, Default)]
pub(super) struct OutcomeTable {
    pub old: WrongOutcomes,
    pub new: WrongOutcomes,
}

impl OutcomeTable {
    pub(super) fn sum(cells: &[Self]) -> Self {
        let side = |of: fn(&Self) -> WrongOutcomes| WrongOutcomes {
            wrong: cells.iter().map(|cell| of(cell).wrong).sum(),
            attempts: cells.iter().map(|cell| of(cell).attempts).sum(),
        };
        Self { old: side(|cell| cell.old), new: side(|cell| cell.new) }
    }

    /// The chance that the new side gets 0, 1, ... of the wrong outcomes, if they are dealt at random.
    fn chances(&self) -> Vec<f64> {
        let Self { old, new } = *self;
        let wrong = old.wrong + new.wrong;
        let all = old.attempts + new.attempts;
        let mut log_factorials = vec![0.0];
        for n in 1..=all {
            log_factorials.push(log_factorials[n - 1] + (n as f64).ln());
        }
        let log_ways =
            |n: usize, k: usize| log_factorials[n] - log_factorials[k] - log_factorials[n - k];
        let exactly = |count: usize| {
            if wrong - count > old.attempts {
                return 0.0;
            }
            let ways = log_ways(new.attempts, count) + log_ways(old.attempts, wrong - count);
            (ways - log_ways(all, wrong)).exp()
        };
        (0..=wrong.min(new.attempts)).map(exactly).collect()
    }
}

/// The chances of what was seen, if nothing has changed.
#[derive(Clone, Copy)]
pub(super) struct FisherTest {
    of_so_many: f64,
    of_so_few: f64,
    /// Of the clearest result that there could be: no old trial wrong, and every new one.
    of_the_extreme: f64,
}

impl FisherTest {
    /// Each cell's wrong outcomes are dealt within it, so cells of different sizes do not mislead.
    pub(super) fn of(cells: &[OutcomeTable]) -> Self {
        let mut totals = vec![1.0];
        let mut of_the_extreme = 1.0;
        for cell in cells {
            let chances = cell.chances();
            let mut sums = vec![0.0; totals.len() + chances.len() - 1];
            for (total, before) in totals.iter().enumerate() {
                for (count, chance) in chances.iter().enumerate() {
                    sums[total + count] += before * chance;
                }
            }
            totals = sums;
            let drawn_next = |n| n as f64 / (cell.old.attempts + n) as f64;
            of_the_extreme *= (1..=cell.new.attempts).map(drawn_next).product::<f64>();
        }
        let seen = OutcomeTable::sum(cells).new.wrong;
        Self {
            of_so_many: totals[seen..].iter().sum(),
            of_so_few: totals[..=seen].iter().sum(),
            of_the_extreme,
        }
    }

    pub(super) fn difference(self, risk: f64) -> Difference {
        let is_unlikely = |chance: f64| 2.0 * chance <= risk;
        if is_unlikely(self.of_so_many) {
            Difference::Higher
        } else if is_unlikely(self.of_so_few) {
            Difference::Lower
        } else if is_unlikely(self.of_the_extreme) {
            Difference::NotSignificant
        } else {
            Difference::TooFewSamples
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn table(old_wrong: usize, new_wrong: usize, attempts: usize) -> OutcomeTable {
        let [old, new] = [old_wrong, new_wrong].map(|wrong| WrongOutcomes { wrong, attempts });
        OutcomeTable { old, new }
    }

    #[test]
    fn it_gives_the_chances_of_his_cups_of_tea() {
        let found = FisherTest::of(&[table(1, 3, 4)]);
        assert!((found.of_so_many - 17.0 / 70.0).abs() < 1e-12);
        assert!((found.of_so_few - 69.0 / 70.0).abs() < 1e-12);
        assert!((found.of_the_extreme - 1.0 / 70.0).abs() < 1e-12);
    }

    #[test]
    fn cells_that_are_too_small_alone_count_together() {
        let cell = table(0, 3, 3);
        assert_eq!(FisherTest::of(&[cell]).difference(0.05), Difference::TooFewSamples);
        let both = FisherTest::of(&[cell; 2]);
        assert!((both.of_so_many - 1.0 / 400.0).abs() < 1e-12);
        assert_eq!(both.difference(0.05), Difference::Higher);
    }
}
