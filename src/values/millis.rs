//! A span of time as flags, logs and reports state it: in milliseconds, which may have a fraction.

use crate::time::{Nanos, US};
use serde::{Deserialize, Deserializer, Serialize, Serializer, de};
use std::fmt;
use std::ops::{Add, Div, Mul};
use std::str::FromStr;
use std::time::Duration;

const EXPECTED: &str = "expected a number of milliseconds, like 100 or 3.3";
/// Thirty years. A few such spans still add up within `Nanos`.
const MAX_MS: f64 = 1e12;

/// Milliseconds, exact to the microsecond. A whole number of them is written without a fraction.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Millis {
    micros: u64,
}

/// A whole number of milliseconds.
pub const fn ms(whole: u64) -> Millis {
    Millis::from_micros(whole * 1000)
}

impl Millis {
    /// The shortest span but none.
    pub const LEAST: Self = Self::from_micros(1);

    pub const fn from_micros(micros: u64) -> Self {
        Self { micros }
    }

    /// Rounded down.
    pub const fn from_nanos(span: Nanos) -> Self {
        Self::from_micros(span / US)
    }

    /// The nearest; `None` if the number is negative, huge or no number.
    pub fn from_f64(millis: f64) -> Option<Self> {
        (0.0..=MAX_MS)
            .contains(&millis)
            .then(|| Self::from_micros((millis * 1000.0).round() as u64))
    }

    /// In milliseconds.
    pub fn to_f64(self) -> f64 {
        self.micros as f64 / 1000.0
    }

    pub const fn nanos(self) -> Nanos {
        self.micros * US
    }

    pub const fn duration(self) -> Duration {
        Duration::from_micros(self.micros)
    }

    /// In whole milliseconds, for what takes no fraction.
    pub const fn rounded_up(self) -> u64 {
        self.micros.div_ceil(1000)
    }

    pub fn saturating_sub(self, less: Self) -> Self {
        Self::from_micros(self.micros.saturating_sub(less.micros))
    }
}

impl Add for Millis {
    type Output = Self;

    fn add(self, more: Self) -> Self {
        Self::from_micros(self.micros + more.micros)
    }
}

impl Mul<u64> for Millis {
    type Output = Self;

    fn mul(self, times: u64) -> Self {
        Self::from_micros(self.micros * times)
    }
}

impl Div<u64> for Millis {
    type Output = Self;

    fn div(self, parts: u64) -> Self {
        Self::from_micros(self.micros / parts)
    }
}

impl fmt::Display for Millis {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.to_f64().fmt(f)
    }
}

impl FromStr for Millis {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        text.parse().ok().and_then(Self::from_f64).ok_or(EXPECTED)
    }
}

impl Serialize for Millis {
    fn serialize<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        match self.micros % 1000 {
            0 => out.serialize_u64(self.micros / 1000),
            _ => out.serialize_f64(self.to_f64()),
        }
    }
}

impl<'de> Deserialize<'de> for Millis {
    fn deserialize<D: Deserializer<'de>>(source: D) -> Result<Self, D::Error> {
        Self::from_f64(f64::deserialize(source)?).ok_or_else(|| de::Error::custom(EXPECTED))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_fraction_is_exact_and_a_whole_number_is_written_without_one() {
        for (typed, nanos, written) in [
            ("3.3", 3_300_000, "3.3"),
            ("0.1", 100_000, "0.1"),
            ("1.0", 1_000_000, "1"),
            ("86400000", 86_400_000_000_000, "86400000"),
            ("2.0006", 2_001_000, "2.001"),
        ] {
            let span: Millis = typed.parse().unwrap();
            assert_eq!((span.nanos(), span.to_string()), (nanos, written.into()));
            assert_eq!(serde_json::to_string(&span).unwrap(), written);
            assert_eq!(serde_json::from_str::<Millis>(written).unwrap(), span);
        }
    }

    #[test]
    fn what_is_no_span_is_refused() {
        for typed in ["", "-1", "NaN", "inf", "1e13", "3,3", "3ms"] {
            assert_eq!(typed.parse::<Millis>(), Err(EXPECTED), "{typed}");
        }
    }
}
