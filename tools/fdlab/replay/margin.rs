//! A margin for a setting that made no mistake in a log too short to prove it.
//!
//! A longer run will have longer gaps than the log. The closest calls show how fast gaps become rarer
//! as they lengthen; if that goes on, each further `scale_ms` makes them e times rarer.

/// How many of the closest calls each estimate of the scale rests on. The largest estimate counts: a
/// few show a heavy tail best, and many are needed where gaps come in whole intervals.
const TAIL_SIZES: [usize; 4] = [3, 10, 30, 100];
const KEPT: usize = 101;

/// How much time a setting had to spare at its closest calls.
#[derive(Default)]
pub(super) struct ClosestCalls {
    spare_ms: Vec<f64>,
    gaps: usize,
}

/// How much later every deadline is set, and why.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct TailMargin {
    pub ms: u64,
    pub scale_ms: f64,
    /// What the setting had to spare at its closest call, without the margin.
    pub least_spare_ms: f64,
    /// The closest calls that the scale rests on.
    pub calls: usize,
    /// How many times too short the log is.
    pub shortfall: f64,
    /// The tail asks for more, but so far beyond the log it is a guess.
    pub is_capped: bool,
}

impl ClosestCalls {
    pub(super) fn add(&mut self, spare_ms: f64) {
        self.gaps += 1;
        self.spare_ms.push(spare_ms);
        if self.spare_ms.len() == 40 * KEPT {
            self.spare_ms.select_nth_unstable_by(KEPT, f64::total_cmp);
            self.spare_ms.truncate(KEPT);
        }
    }

    /// The margin that makes the closest call `shortfall` times rarer, up to `most_ms`.
    pub(super) fn margin(mut self, shortfall: f64, most_ms: f64) -> TailMargin {
        self.spare_ms.sort_by(f64::total_cmp);
        let scale_ms = |calls: usize| {
            let beyond = self.spare_ms[..calls].iter().map(|ms| self.spare_ms[calls] - ms);
            beyond.sum::<f64>() / calls as f64
        };
        // A tail is at most a tenth of the gaps, in all but the shortest logs.
        let fits =
            |&calls: &usize| calls < self.gaps && calls <= (self.gaps / 10).max(TAIL_SIZES[0]);
        let calls = TAIL_SIZES
            .into_iter()
            .filter(fits)
            .max_by(|&a, &b| scale_ms(a).total_cmp(&scale_ms(b)));
        let scale_ms = calls.map_or(0.0, scale_ms);
        let wanted_ms = scale_ms * shortfall.ln().max(0.0);
        TailMargin {
            ms: wanted_ms.min(most_ms).ceil() as u64,
            scale_ms,
            least_spare_ms: self.spare_ms.first().map_or(0.0, |ms| ms.max(0.0)),
            calls: calls.unwrap_or(0),
            shortfall,
            is_capped: wanted_ms > most_ms,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_margin_is_the_tail_s_scale_for_each_factor_of_e() {
        // Three gaps lie 30, 20 and 10 ms beyond all the others.
        let calls = || {
            let mut calls = ClosestCalls::default();
            (0..9000).for_each(|index| calls.add(10.0 * f64::from(index).min(3.0)));
            calls
        };
        let margin = calls().margin(2.99f64.exp(), 1000.0);
        assert_eq!(
            (margin.ms, margin.scale_ms, margin.calls, margin.is_capped),
            (60, 20.0, 3, false)
        );
        assert_eq!(calls().margin(0.5, 1000.0).ms, 0);
        let capped = calls().margin(1e9, 100.0);
        assert_eq!((capped.ms, capped.is_capped), (100, true));
    }
}
