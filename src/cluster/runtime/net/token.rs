//! Checks a secret that a peer or a client presents.

/// Compares in constant time, so that timing does not show which byte differs.
pub(crate) fn same_token(expected: &str, given: &str) -> bool {
    let given_bytes = given.bytes().chain(std::iter::repeat(0));
    let differences = expected
        .bytes()
        .zip(given_bytes)
        .fold(0, |so_far, (a, b)| std::hint::black_box(so_far | (a ^ b)));
    (differences == 0) & (expected.len() == given.len())
}

#[cfg(test)]
mod tests {
    #[test]
    fn only_the_whole_token_matches() {
        assert!(super::same_token("secret", "secret"));
        for wrong in ["", "secre", "secret\0", "secrets", "Secret"] {
            assert!(!super::same_token("secret", wrong), "{wrong:?}");
        }
    }
}
