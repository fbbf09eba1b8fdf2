//! Student's t distribution, which widens an interval for a spread that is only estimated.

use std::f64::consts::PI;

/// From here on the distribution is the normal one, to three digits.
const MAX_DEGREES: usize = 1000;

/// The chance of an error that a 95% interval takes.
pub const USUAL_RISK: f64 = 0.05;

/// Bonferroni's correction: the risk for each of several tests that take the usual one together.
pub fn risk_of_each(tests: usize) -> f64 {
    USUAL_RISK / tests.max(1) as f64
}

/// The chance of a value within `tan(angle) * sqrt(degrees)` of zero. For a whole number of degrees
/// of freedom it is a finite sum.
fn chance_within(angle: f64, degrees: usize) -> f64 {
    let (sin, cos) = angle.sin_cos();
    let is_odd = degrees % 2 == 1;
    let mut term = if is_odd { cos } else { 1.0 };
    let mut sum = 0.0;
    for power in (degrees % 2..degrees).step_by(2).take(degrees / 2) {
        sum += term;
        term *= cos * cos * (power + 1) as f64 / (power + 2) as f64;
    }
    if is_odd { 2.0 / PI * (angle + sin * sum) } else { sin * sum }
}

/// The t that is exceeded, in either direction, with the chance `risk`.
pub(crate) fn critical_t(risk: f64, degrees_of_freedom: usize) -> f64 {
    let degrees = degrees_of_freedom.clamp(1, MAX_DEGREES);
    let mut low = 0.0;
    let mut high = PI / 2.0;
    for _ in 0..50 {
        let middle = (low + high) / 2.0;
        if chance_within(middle, degrees) < 1.0 - risk { low = middle } else { high = middle }
    }
    high.tan() * (degrees as f64).sqrt()
}

/// The same for the normal distribution.
pub fn critical_z(risk: f64) -> f64 {
    critical_t(risk, MAX_DEGREES)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn critical_values_match_the_tables() {
        for (risk, degrees, expected) in [
            (0.05, 1, 12.706),
            (0.05, 2, 4.303),
            (0.05, 9, 2.262),
            (0.05, 30, 2.042),
            (0.002, 9, 4.297),
            (0.01, 4, 4.604),
        ] {
            assert!((critical_t(risk, degrees) - expected).abs() < 1e-3, "{risk}, {degrees}");
        }
        assert!((critical_z(0.05) - 1.96).abs() < 0.003);
    }
}
