//! Numbers as tables have them: with a decimal point or comma, in groups of three, or with a unit.

use crate::trace::flags::TimeUnit;

const BILLION: i128 = 1_000_000_000;
const GROUP_MARKS: [char; 5] = [' ', '\u{a0}', '\u{202f}', '\'', '’'];

/// A number, exact to nine places, and the unit that was written after it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Quantity {
    billionths: i128,
    pub unit: Option<TimeUnit>,
}

impl Quantity {
    pub(super) fn value(self) -> f64 {
        self.billionths as f64 / BILLION as f64
    }

    pub(super) fn whole(self) -> Option<i128> {
        (self.billionths % BILLION == 0).then_some(self.billionths / BILLION)
    }

    /// `usual` counts unless it has a unit of its own.
    pub(super) fn nanos(self, usual: TimeUnit) -> Option<i64> {
        let nanos = self.billionths.checked_mul(self.unit.unwrap_or(usual).nanos.into())?;
        (nanos / BILLION).try_into().ok()
    }
}

/// The decimal mark that this field proves. `1,234` proves none.
pub(super) fn decimal_mark(field: &str) -> Option<char> {
    let proves = |mark| parse(field, mark).is_some();
    match ['.', ','].map(proves) {
        [true, false] => Some('.'),
        [false, true] => Some(','),
        _ => None,
    }
}

pub(super) fn parse(field: &str, decimal_mark: char) -> Option<Quantity> {
    let digits = field.trim_end_matches(char::is_alphabetic);
    let unit = match &field[digits.len()..] {
        "" => None,
        word => Some(TimeUnit::named(&word.to_lowercase())?),
    };
    let digits = digits.trim_end();
    if digits.contains(['e', 'E']) {
        let value: f64 = digits.replace(decimal_mark, ".").parse().ok()?;
        return (value.abs() < 1e20)
            .then(|| Quantity { billionths: (value * 1e9).round() as i128, unit });
    }
    let sign = if digits.starts_with(['-', '−']) { -1 } else { 1 };
    let digits = digits.strip_prefix(['-', '−', '+']).unwrap_or(digits);
    let (whole, fraction) = digits.split_once(decimal_mark).unwrap_or((digits, ""));
    let mut groups = whole.split(|c| c == '.' || c == ',' || GROUP_MARKS.contains(&c));
    let first = groups.next()?;
    let can_lead = (1..=3).contains(&first.len()) && !first.starts_with('0');
    if !groups.all(|group| can_lead && group.len() == 3) || first.len() + fraction.len() == 0 {
        return None;
    }
    if !fraction.bytes().all(|byte| byte.is_ascii_digit()) {
        return None;
    }
    let mut billionths: i128 = 0;
    let places = fraction.chars().chain(std::iter::repeat('0')).take(9);
    let is_mark = |c: &char| *c == '.' || *c == ',' || GROUP_MARKS.contains(c);
    for digit in whole.chars().filter(|c| !is_mark(c)).chain(places) {
        billionths = billionths.checked_mul(10)?.checked_add(digit.to_digit(10)?.into())?;
    }
    Some(Quantity { billionths: sign * billionths, unit })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn nanoseconds_since_1970_keep_every_digit() {
        let [seconds, .., nanos] = TimeUnit::ALL;
        for (field, mark, unit) in [
            ("1700000000.123456789", '.', seconds),
            ("1.700.000.000,123456789", ',', seconds),
            ("1,700,000,000,123.456789 ms", '.', seconds),
            ("1700000000123456789", ',', nanos),
        ] {
            assert_eq!(parse(field, mark).unwrap().nanos(unit), Some(1_700_000_000_123_456_789));
        }
        assert_eq!(parse("-2,5E-3", ',').unwrap().value(), -0.0025);
        for field in
            ["", "-", "1,23", "10.0.0.1", "1.123456789,5", "12:00", "5 apples", "NaN", "1e999"]
        {
            assert_eq!(parse(field, '.'), None, "{field}");
        }
    }

    #[test]
    fn three_digits_after_a_mark_leave_it_open() {
        let marks = ["1,234", "1.234", "0,234", "1234,567", "1.25", "7"].map(decimal_mark);
        assert_eq!(marks, [None, None, Some(','), Some(','), Some('.'), None]);
    }
}
