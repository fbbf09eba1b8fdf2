//! A measured figure with its interval, and how two of them compare.

/// A figure, and the interval in which its true value lies. An end that the samples cannot give is
/// `None`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Estimate {
    pub value: f64,
    pub low: Option<f64>,
    pub high: Option<f64>,
}

/// Where one figure stands to another.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Difference {
    Higher,
    Lower,
    NotSignificant,
    TooFewSamples,
}

impl Difference {
    pub fn name(self) -> &'static str {
        match self {
            Self::Higher => "higher",
            Self::Lower => "lower",
            Self::NotSignificant => "not significant",
            Self::TooFewSamples => "too few samples",
        }
    }
}

impl Estimate {
    /// Allows for an error of measurement of up to this much.
    pub fn widened(self, error: f64) -> Self {
        let Self { value, low, high } = self;
        Self { value, low: low.map(|end| end - error), high: high.map(|end| end + error) }
    }

    /// This over an independent `other`; `None` unless both are positive.
    ///
    /// On a logarithmic scale a ratio is a difference, so the distances from each value to its
    /// interval's ends add as squares (Zou and Donner's method of variance estimates recovery).
    pub fn over(self, other: Self) -> Option<Self> {
        let value = (self.value > 0.0 && other.value > 0.0).then(|| self.value / other.value)?;
        // Infinite for an end at or under zero.
        let reach = |of: Self, end: Option<f64>| Some((end?.max(0.0) / of.value).ln().abs());
        let factor = |ours, theirs| Some(reach(self, ours)?.hypot(reach(other, theirs)?).exp());
        Some(Self {
            value,
            low: factor(self.low, other.high).map(|factor| value / factor),
            high: factor(self.high, other.low)
                .map(|factor| value * factor)
                .filter(|end| end.is_finite()),
        })
    }

    /// Whether the difference from an independent `other` lies outside its interval, which is made in
    /// the same way as a ratio's.
    pub fn against(self, other: Self) -> Difference {
        let exceeds = |upper: Self, lower: Self| {
            let reach = (upper.value - upper.low?).hypot(lower.high? - lower.value);
            Some(upper.value - lower.value > reach)
        };
        let (known, direction) = if self.value >= other.value {
            (exceeds(self, other), Difference::Higher)
        } else {
            (exceeds(other, self), Difference::Lower)
        };
        match known {
            Some(true) => direction,
            Some(false) => Difference::NotSignificant,
            None => Difference::TooFewSamples,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn between(low: f64, value: f64, high: f64) -> Estimate {
        Estimate { value, low: Some(low), high: Some(high) }
    }

    #[test]
    fn the_reaches_of_two_intervals_add_as_squares() {
        let within =
            |value: f64, reach: f64| between(value / reach.exp(), value, value * reach.exp());
        let ratio = within(60.0, 0.3).over(within(20.0, 0.4)).unwrap();
        let expected = within(3.0, 0.5);
        assert!((ratio.low.unwrap() - expected.low.unwrap()).abs() < 1e-9);
        assert!((ratio.high.unwrap() - expected.high.unwrap()).abs() < 1e-9);

        let base = between(96.0, 100.0, 104.0);
        assert_eq!(between(102.1, 105.1, 120.0).against(base), Difference::Higher);
        assert_eq!(between(101.9, 104.9, 105.0).against(base), Difference::NotSignificant);
        assert_eq!(between(50.0, 94.9, 97.9).against(base), Difference::Lower);
    }

    #[test]
    fn what_is_unknown_stays_unknown() {
        let alone = Estimate { value: 9.0, low: None, high: None };
        let near_zero = between(-1.0, 1.0, 2.0);
        assert_eq!(alone.against(near_zero), Difference::TooFewSamples);
        assert_eq!(alone.over(near_zero), Some(alone));
        assert_eq!(between(8.0, 9.0, 10.0).over(near_zero).unwrap().high, None);
        assert_eq!(alone.over(between(-1.0, 0.0, 1.0)), None);
    }
}
