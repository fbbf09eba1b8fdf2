//! Numbers as people read them.

use crate::estimate::Estimate;

/// At most this many decimals, without trailing zeros.
pub fn decimals(number: f64, places: usize) -> String {
    let text = format!("{number:.places$}");
    let text =
        if text.contains('.') { text.trim_end_matches('0').trim_end_matches('.') } else { &text };
    if text == "-0" { "0".into() } else { text.into() }
}

/// Three significant digits, two under 1, and never fewer than the whole number has.
pub fn readable(number: f64) -> String {
    let digits = if number == 0.0 { 0 } else { number.abs().log10().floor() as i32 + 1 };
    let wanted = if digits > 0 { 3 } else { 2 };
    decimals(number, (wanted - digits).clamp(0, 7) as usize)
}

/// A span of time, in the unit that suits it.
pub fn duration(ms: f64) -> String {
    match ms.abs() {
        ..1.0 => format!("{} µs", decimals(ms * 1000.0, 0)),
        ..10_000.0 => format!("{} ms", readable(ms)),
        ..120_000.0 => format!("{} s", readable(ms / 1000.0)),
        ..7_200_000.0 => format!("{} minutes", readable(ms / 60_000.0)),
        _ => format!("{} hours", readable(ms / 3_600_000.0)),
    }
}

/// Such as "1 trial" and "2 trials".
pub fn counted<N: PartialEq + From<u8> + std::fmt::Display>(count: N, noun: &str) -> String {
    format!("{count} {noun}{}", if count == N::from(1) { "" } else { "s" })
}

/// Such as "a, b and c".
pub fn listed(items: &[String]) -> String {
    match items {
        [first @ .., last] if !first.is_empty() => format!("{} and {last}", first.join(", ")),
        _ => items.concat(),
    }
}

/// An estimate's interval, with `?` for an end that is unknown; `None` if both are.
pub fn interval(estimate: Estimate) -> Option<String> {
    interval_with(estimate, readable)
}

/// Like `interval`, with each end written by `show`.
pub fn interval_with(
    Estimate { low, high, .. }: Estimate,
    show: fn(f64) -> String,
) -> Option<String> {
    low.or(high)?;
    let [low, high] = [low, high].map(|end| end.map_or("?".into(), show));
    Some(format!("{low} to {high}"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn figures_have_no_more_digits_than_people_use() {
        assert_eq!(
            [0.2847, 1.046, 12.64, 355.2, 4196.4].map(readable),
            ["0.28", "1.05", "12.6", "355", "4196"]
        );
        assert_eq!(
            [0.2847, -2.5, 4196.4, 30_000.0, 9e6].map(duration),
            ["285 µs", "-2.5 ms", "4196 ms", "30 s", "2.5 hours"]
        );
    }
}
