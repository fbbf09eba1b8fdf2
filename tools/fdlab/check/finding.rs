//! The result of one check.

/// What was seen, whether that is good or bad.
pub(super) type Finding = std::result::Result<String, String>;

pub(super) fn finding(good: bool, seen: String) -> Finding {
    if good { Ok(seen) } else { Err(seen) }
}
