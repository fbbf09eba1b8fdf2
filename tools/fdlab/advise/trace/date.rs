//! Dates and times of day, as nanoseconds.

use super::flags::DateOrder;
use super::reply::LATEST_TIME;

const SECOND: i64 = 1_000_000_000;
const DAY: i64 = 86_400 * SECOND;

/// A date's three numbers, in the order in which they are written.
type DateNumbers = [i64; 3];

/// Reads the dates of one file, in its order. Those without a zone are taken as UTC.
#[derive(Default)]
pub(super) struct DateReader {
    order: Option<DateOrder>,
    /// While the order is unknown. It does not matter so long as the date stays the same.
    only_date: Option<DateNumbers>,
    /// The date changed, and the order is still unknown.
    pub needs_order: bool,
    /// For times of day without a date, which start again at midnight.
    previous: Option<i64>,
}

fn whole(text: &str) -> Option<i64> {
    let is_short = (1..=4).contains(&text.len());
    (is_short && text.bytes().all(|byte| byte.is_ascii_digit())).then(|| text.parse().ok())?
}

/// `None` unless the text is a date alone.
pub(super) fn date_numbers(text: &str) -> Option<DateNumbers> {
    let mut parts = text.split(['-', '/', '.']);
    let numbers = [whole(parts.next()?)?, whole(parts.next()?)?, whole(parts.next()?)?];
    let has_year = numbers[0] > 1900 || numbers[2] > 1900 || text.contains('/');
    (parts.next().is_none() && has_year).then_some(numbers)
}

/// Since 1970, in the Gregorian calendar.
fn days(year: i64, month: i64, day: i64) -> Option<i64> {
    let is_leap = year % 4 == 0 && (year % 100 != 0 || year % 400 == 0);
    let lengths = [31, 28 + i64::from(is_leap), 31, 30, 31, 30, 31, 31, 30, 31, 30, 31];
    let month = usize::try_from(month - 1).ok()?;
    let leap_years_before = |year: i64| (year - 1) / 4 - (year - 1) / 100 + (year - 1) / 400;
    let years = 365 * (year - 1970) + leap_years_before(year) - leap_years_before(1970);
    (1..=*lengths.get(month)?)
        .contains(&day)
        .then(|| years + lengths[..month].iter().sum::<i64>() + day - 1)
}

/// Such as `23:59:01.25`, `11:59:01 PM` or `23:59:01+02:00`; since midnight in UTC.
fn time_of_day(text: &str) -> Option<i64> {
    let is_clock = |c: char| c.is_ascii_digit() || ":.,".contains(c);
    let (clock, suffix) = text.split_at(text.find(|c| !is_clock(c)).unwrap_or(text.len()));
    let (clock, fraction) = clock.split_once(['.', ',']).unwrap_or((clock, ""));
    let parts: Vec<_> = clock.split(':').map(whole).collect::<Option<_>>()?;
    let (mut hour, minute, second) = match parts[..] {
        [hour, minute, second] => (hour, minute, second),
        [hour, minute] if fraction.is_empty() => (hour, minute, 0),
        _ => return None,
    };
    let nanos: i64 = format!("{fraction:0<9.9}").parse().ok()?;
    let mut zone_minutes = 0;
    for word in suffix.to_ascii_uppercase().split_whitespace() {
        match word {
            "Z" | "UTC" | "GMT" => {}
            "AM" => hour %= 12,
            "PM" => hour = hour % 12 + 12,
            _ => {
                let digits = word.strip_prefix(['+', '-'])?.replace(':', "");
                let zone = whole(&digits)? * if digits.len() <= 2 { 100 } else { 1 };
                let sign = if word.starts_with('-') { -1 } else { 1 };
                zone_minutes = sign * (zone / 100 * 60 + zone % 100);
            }
        }
    }
    (hour < 24 && minute < 60 && second <= 60)
        .then_some(((hour * 60 + minute - zone_minutes) * 60 + second) * SECOND + nanos)
}

impl DateReader {
    pub(super) fn new(order: Option<DateOrder>) -> Self {
        Self { order, ..Default::default() }
    }

    pub(super) fn is_date(text: &str) -> bool {
        Self::default().read(text).is_some()
    }

    /// A date with a time, or a time of day alone.
    pub(super) fn read(&mut self, text: &str) -> Option<i64> {
        let dated = text.split_once(['T', ' ']).and_then(|(date, time)| {
            Some((date_numbers(date.trim_end_matches(','))?, date.contains('.'), time))
        });
        let at = match dated {
            Some((numbers, has_dots, time)) => {
                let time = time_of_day(time.trim())?;
                self.day(numbers, has_dots)?.checked_mul(DAY)?.checked_add(time)?
            }
            None => {
                let time = time_of_day(text)?;
                // On the day that puts it from an hour before the previous one to 23 hours after.
                let earliest = self.previous.map_or(time, |previous| previous - DAY / 24);
                earliest + (time - earliest).rem_euclid(DAY)
            }
        };
        self.previous = Some(at).filter(|at| at.unsigned_abs() <= LATEST_TIME.unsigned_abs());
        self.previous
    }

    fn day(&mut self, numbers: DateNumbers, has_dots: bool) -> Option<i64> {
        let [first, second, year] = numbers;
        if first > 1900 {
            return days(first, second, year);
        }
        let year = if year < 100 { 2000 + year } else { year };
        if self.order.is_none() && self.only_date.is_none() {
            if has_dots || first > 12 {
                self.order = Some(DateOrder::DayFirst);
            } else if second > 12 {
                self.order = Some(DateOrder::MonthFirst);
            }
        }
        match self.order {
            Some(DateOrder::DayFirst) => days(year, second, first),
            Some(DateOrder::MonthFirst) => days(year, first, second),
            None => {
                self.needs_order |= *self.only_date.get_or_insert(numbers) != numbers;
                days(year, second, first)
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_moment_in_many_spellings() {
        for text in [
            "2023-11-14T22:13:20.25Z",
            "2023-11-14 22:13:20,250",
            "2023/11/14 22:13:20.250000000999 UTC",
            "2023-11-15T03:43:20.25+05:30",
            "2023-11-14 14:13:20.25 -0800",
            "14.11.2023 22:13:20.25",
            "11/14/23 10:13:20.25 PM",
        ] {
            assert_eq!(DateReader::default().read(text), Some(1_700_000_000_250_000_000), "{text}");
        }
        assert_eq!(DateReader::default().read("2000-03-01 00:00"), Some(951_868_800 * SECOND));
        for text in ["2023-02-29 00:00:00", "24:00:00", "13:20.2", "10.0.0.1", "9999-01-01 00:00"] {
            assert!(!DateReader::is_date(text), "{text}");
        }
    }

    #[test]
    fn a_time_of_day_runs_on_past_midnight() {
        let mut dates = DateReader::default();
        let read = ["23:59:59", "00:00:01", "00:00:00"].map(|text| dates.read(text).unwrap());
        assert_eq!(read, [DAY - SECOND, DAY + SECOND, DAY]);
    }

    #[test]
    fn the_order_of_day_and_month_is_needed_only_once_the_date_changes() {
        let mut dates = DateReader::default();
        dates.read("01/02/2026 23:59:59");
        assert!(!dates.needs_order);
        dates.read("02/02/2026 00:00:00");
        assert!(dates.needs_order);
    }
}
