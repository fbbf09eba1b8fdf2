//! Seeded damage to good input.

use kvnode_values::rng::Rng;

pub(crate) const EDGE_NUMBERS: [&str; 12] = [
    "0",
    "-1",
    "1",
    "0.5",
    "4294967295",
    "9007199254740991",
    "8999999999999999",
    "9223372036854775807",
    "18446744073709551615",
    "18446744073709551616",
    "1e308",
    "null",
];

/// Replaces some of the numbers, and keeps the shape.
pub(crate) fn renumber(rng: &mut Rng, text: &str, chance: f64) -> String {
    let mut after_separator = false;
    let runs = text
        .as_bytes()
        .chunk_by(|a, b| a.is_ascii_digit() == b.is_ascii_digit())
        .map(String::from_utf8_lossy);
    let replace = |run: std::borrow::Cow<str>| {
        let is_number =
            std::mem::replace(&mut after_separator, run.ends_with([':', ',', '[', ' ']));
        if is_number && rng.chance(chance) {
            EDGE_NUMBERS[rng.index(EDGE_NUMBERS.len())].into()
        } else {
            run.into_owned()
        }
    };
    runs.map(replace).collect()
}

/// Also flips, cuts and repeats bytes.
pub(crate) fn mangle(rng: &mut Rng, text: &str) -> Vec<u8> {
    let mut bytes = renumber(rng, text, 0.2).into_bytes();
    for _ in 0..rng.below(3) {
        let start = rng.index(bytes.len());
        let end = start + rng.index(bytes.len() - start).min(12);
        match rng.below(4) {
            0 => bytes[start] = rng.bits() as u8,
            1 => bytes[start] = b"{}[]\",:\\\r\n"[rng.index(10)],
            2 => drop(bytes.drain(start..end)),
            _ => drop(bytes.splice(start..start, bytes[start..end].to_vec())),
        }
    }
    bytes
}
