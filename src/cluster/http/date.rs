//! The `Date` header.

use httpdate::HttpDate;
use kvnode_support::os::clock::{self, SECOND};
use std::cell::RefCell;
use std::time::{Duration, UNIX_EPOCH};

/// The header's line for one second.
struct DateLine {
    second: u64,
    text: String,
}

thread_local! {
    /// One for each connection's thread, so that answers share no lock.
    static LATEST: RefCell<DateLine> =
        const { RefCell::new(DateLine { second: u64::MAX, text: String::new() }) };
}

pub(super) fn write_header(out: &mut Vec<u8>) {
    write_header_at(clock::wall() / SECOND, out);
}

fn write_header_at(second: u64, out: &mut Vec<u8>) {
    LATEST.with_borrow_mut(|latest| {
        if latest.second != second {
            let date = HttpDate::from(UNIX_EPOCH + Duration::from_secs(second));
            *latest = DateLine { second, text: format!("Date: {date}\r\n") };
        }
        out.extend_from_slice(latest.text.as_bytes());
    });
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_date_follows_the_clock_even_backwards() {
        for (second, date) in
            [(951_868_800, "Wed, 01 Mar 2000 00:00:00"), (784_111_777, "Sun, 06 Nov 1994 08:49:37")]
        {
            let mut out = Vec::new();
            write_header_at(second, &mut out);
            assert_eq!(String::from_utf8(out).unwrap(), format!("Date: {date} GMT\r\n"));
        }
    }
}
