//! The `Date` header.

use kvnode_support::os::clock::{self, SECOND};
use std::cell::RefCell;

const WEEKDAYS_FROM_1970: [&str; 7] = ["Thu", "Fri", "Sat", "Sun", "Mon", "Tue", "Wed"];
const MONTHS: [&str; 12] =
    ["Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec"];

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
            *latest = DateLine { second, text: line(second) };
        }
        out.extend_from_slice(latest.text.as_bytes());
    });
}

fn line(unix_second: u64) -> String {
    let (days, time) = (unix_second / 86_400, unix_second % 86_400);
    let leap_day =
        |year: u64| u64::from(year.is_multiple_of(if year.is_multiple_of(100) { 400 } else { 4 }));
    let (mut year, mut month, mut day) = (1970, 0, days);
    while day >= 365 + leap_day(year) {
        day -= 365 + leap_day(year);
        year += 1;
    }
    let lengths = [31, 28 + leap_day(year), 31, 30, 31, 30, 31, 31, 30, 31, 30, 31];
    while day >= lengths[month] {
        day -= lengths[month];
        month += 1;
    }
    format!(
        "Date: {}, {:02} {} {year} {:02}:{:02}:{:02} GMT\r\n",
        WEEKDAYS_FROM_1970[(days % 7) as usize],
        day + 1,
        MONTHS[month],
        time / 3600,
        time / 60 % 60,
        time % 60
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_date_follows_the_clock_through_leap_years_and_backwards() {
        for (second, date) in [
            (0, "Thu, 01 Jan 1970 00:00:00"),
            (951_868_799, "Tue, 29 Feb 2000 23:59:59"),
            (951_868_800, "Wed, 01 Mar 2000 00:00:00"),
            (1_735_689_599, "Tue, 31 Dec 2024 23:59:59"),
            (4_107_542_400, "Mon, 01 Mar 2100 00:00:00"),
            (784_111_777, "Sun, 06 Nov 1994 08:49:37"),
        ] {
            let mut out = Vec::new();
            write_header_at(second, &mut out);
            assert_eq!(String::from_utf8(out).unwrap(), format!("Date: {date} GMT\r\n"));
        }
    }
}
