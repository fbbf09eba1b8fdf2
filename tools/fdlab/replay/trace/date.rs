//! Dates and times of day, as nanoseconds.

use super::flags::{DATE_ORDER, DateOrder};
use super::reply::{LATEST_TIME, SECOND};
use jiff::civil::{Date, Time};
use jiff::fmt::strtime::BrokenDownTime;
use kvnode_support::cli::{Result, usage};

const HOUR: i64 = 3600 * SECOND;
const DAY: i64 = 24 * HOUR;

/// A moment as it is written, cut into its parts.
#[derive(Default)]
pub(super) struct WrittenTime<'a> {
    /// All that stands before the clock.
    date: &'a str,
    clock: &'a str,
    is_afternoon: Option<bool>,
    /// Ahead of UTC. A zone that has only a name counts as UTC.
    offset: i64,
    /// Where it follows the clock, as `date` and `ctime` put it.
    year: &'a str,
}

fn words(date: &str) -> impl Iterator<Item = &str> {
    date.split(|c: char| !c.is_alphanumeric()).filter(|word| !word.is_empty())
}

fn is_number(word: &str) -> bool {
    word.bytes().all(|byte| byte.is_ascii_digit())
}

/// Whether the text is a date in numbers, and nothing else.
pub(super) fn is_day(text: &str) -> bool {
    let numbers: Vec<_> = text.split(['-', '/', '.']).collect();
    let has_year = numbers.iter().any(|number| number.len() == 4) || text.contains('/');
    numbers.len() == 3
        && has_year
        && numbers.iter().all(|number| (1..=4).contains(&number.len()) && is_number(number))
}

fn offset(word: &str) -> Option<i64> {
    let parsed = ["%:::z", "%z"].iter().find_map(|layout| BrokenDownTime::parse(layout, word).ok());
    Some(i64::from(parsed?.offset()?.seconds()) * SECOND)
}

impl<'a> WrittenTime<'a> {
    /// The moment at the start of a text, and the rest. The text's first colon must be its clock's.
    pub(super) fn split(text: &'a str) -> Option<(Self, &'a str)> {
        let colon = text.find(':')?;
        let date = text[..colon].trim_end_matches(|c: char| c.is_ascii_digit());
        let after = &text[date.len()..];
        let length = after.find(|c: char| !c.is_ascii_digit() && !":.,".contains(c));
        let clock = after[..length.unwrap_or(after.len())].trim_end_matches([':', '.', ',']);
        // These are what an address leaves.
        let is_address = date.ends_with(|c: char| c == '.' || c.is_ascii_hexdigit());
        if !(1..=2).contains(&(colon - date.len())) || !clock.contains(':') || is_address {
            return None;
        }
        let date = date.strip_suffix('T').unwrap_or(date);
        let mut time = Self { date, clock, ..Default::default() };
        let mut rest = &after[clock.len()..];
        loop {
            let next = rest.trim_start();
            let word = next.split([' ', '\t', ']', '|', ',']).next()?.trim_end_matches(':');
            if !time.takes(word) {
                return Some((time, rest));
            }
            rest = &next[word.len()..];
        }
    }

    /// Whether a word after the clock is still part of the moment.
    fn takes(&mut self, word: &'a str) -> bool {
        let is_zone = (3..=5).contains(&word.len()) && word.bytes().all(|b| b.is_ascii_uppercase());
        // Only these write a weekday and a month's name, and no year before the clock.
        let lacks_year = || {
            words(self.date).filter(|word| !is_number(word)).count() == 2
                && words(self.date).count() == 3
        };
        match word {
            "AM" | "am" | "PM" | "pm" => self.is_afternoon = Some(word.starts_with(['P', 'p'])),
            "PING" => return false,
            _ if is_zone || word == "Z" => {}
            _ if word.starts_with(['+', '-']) => match offset(word) {
                Some(offset) => self.offset = offset,
                None => return false,
            },
            _ if word.len() == 4 && is_number(word) && self.year.is_empty() && lacks_year() => {
                self.year = word;
            }
            _ => return false,
        }
        true
    }

    /// Since midnight in UTC.
    fn time_of_day(&self) -> Option<i64> {
        let clock = self.clock.replace(',', ".");
        let time =
            ["%H:%M:%S%.f", "%H:%M"].iter().find_map(|it| Time::strptime(it, &clock).ok())?;
        let nanos = time.duration_since(Time::midnight()).as_nanos() as i64;
        let half_day = |is_afternoon| nanos % (DAY / 2) + i64::from(is_afternoon) * DAY / 2;
        Some(self.is_afternoon.map_or(nanos, half_day) - self.offset)
    }
}

/// What the text of a date has turned out to be.
#[derive(Clone, Copy)]
enum Day {
    /// Its midnight, since 1970.
    Known(i64),
    /// It has no year, or a month in another language, or is not there at all.
    Unknown,
}

/// Reads the dates of one file, in its order.
#[derive(Default)]
pub(super) struct DateReader {
    order: Option<DateOrder>,
    /// While the order is unknown. It does not matter so long as the date stays the same.
    only_date: Option<Date>,
    needs_order: bool,
    /// The latest date and year, which many lines in a row repeat.
    latest_day: Option<(String, String, Day)>,
    previous: Option<i64>,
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
        let (written, _) = WrittenTime::split(text).filter(|(_, rest)| rest.is_empty())?;
        self.resolve(&written)
    }

    pub(super) fn resolve(&mut self, written: &WrittenTime) -> Option<i64> {
        let time = written.time_of_day()?;
        let day = match &self.latest_day {
            Some((date, year, day)) if date == written.date && year == written.year => *day,
            _ => {
                let day = self.day(written)?;
                self.latest_day.insert((written.date.into(), written.year.into(), day)).2
            }
        };
        let at = match day {
            Day::Known(midnight) => midnight.checked_add(time)?,
            // On the day that puts it from an hour before the previous one to 23 hours after.
            Day::Unknown => {
                let earliest = self.previous.map_or(time, |previous| previous - HOUR);
                earliest + (time - earliest).rem_euclid(DAY)
            }
        };
        self.previous = Some(at).filter(|at| at.unsigned_abs() <= LATEST_TIME.unsigned_abs());
        self.previous
    }

    /// Asks for the order of day and month, if the dates so far depend on it.
    pub(super) fn finish(&self) -> Result<()> {
        if self.needs_order {
            return usage(format!(
                "its dates could have the day or the month first; add {DATE_ORDER} dmy or mdy"
            ));
        }
        Ok(())
    }

    fn day(&mut self, written: &WrittenTime) -> Option<Day> {
        let all: Vec<_> = words(written.date).chain(words(written.year)).collect();
        let named = ["%b %d %Y", "%d %b %Y", "%B %d %Y", "%d %B %Y", "%Y %b %d"];
        let date = match all[..] {
            [] => return Some(Day::Unknown),
            // As in 2026年 01月 31日.
            [year, ..] if year.starts_with("20") && !year.is_ascii() => return Some(Day::Unknown),
            [compact] => Date::strptime("%Y%m%d", compact).ok()?,
            [a, b] => return (is_number(a) != is_number(b)).then_some(Day::Unknown),
            [a, b, c] | [_, a, b, c] if [a, b, c].into_iter().all(is_number) => {
                self.numbered_day([a, b, c], written.date.contains('.'))?
            }
            [a, b, c] | [_, a, b, c] if is_number(c) => {
                let text = format!("{a} {b} {c}");
                let date = named.iter().find_map(|layout| Date::strptime(layout, &text).ok());
                let Some(date) = date.filter(|date| date.year() > 1900) else {
                    return Some(Day::Unknown);
                };
                date
            }
            [_, day, _] if is_number(day) => return Some(Day::Unknown),
            _ => return None,
        };
        let since_1970 = date.duration_since(jiff::civil::date(1970, 1, 1));
        since_1970.as_nanos().try_into().ok().map(Day::Known)
    }

    fn numbered_day(&mut self, numbers: [&str; 3], has_dots: bool) -> Option<Date> {
        let text = numbers.join(" ");
        let year = if numbers[2].len() == 4 { "%Y" } else { "%y" };
        let read = |layout: &str| Date::strptime(format!("{layout} {year}"), &text).ok();
        if numbers[0].len() == 4 {
            return Date::strptime("%Y %m %d", &text).ok();
        }
        let (day_first, month_first) = (read("%d %m"), read("%m %d"));
        let date = day_first.or(month_first)?;
        if self.order.is_none() && self.only_date.is_none() {
            if has_dots || month_first.is_none() {
                self.order = Some(DateOrder::DayFirst);
            } else if day_first.is_none() {
                self.order = Some(DateOrder::MonthFirst);
            }
        }
        match self.order {
            Some(DateOrder::DayFirst) => day_first,
            Some(DateOrder::MonthFirst) => month_first,
            None => {
                self.needs_order |= *self.only_date.get_or_insert(date) != date;
                Some(date)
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
            "2023/11/14 22:13:20.250000000 UTC",
            "2023-11-15T03:43:20.25+05:30",
            "2023-11-14 14:13:20.25 -0800",
            "14.11.2023 22:13:20.25",
            "11/14/23 10:13:20.25 PM",
            "Tue 11/14/2023 22:13:20.25",
            "Tue Nov 14 22:13:20.25 2023",
            "Tue Nov 14 10:13:20.25 PM UTC 2023",
            "Tue, 14 Nov 2023 23:13:20.25 +0100",
            "November 14, 2023 22:13:20.25",
            "14-Nov-2023 22:13:20.25",
        ] {
            assert_eq!(DateReader::default().read(text), Some(1_700_000_000_250_000_000), "{text}");
        }
        for text in ["2023-02-29 00:00:00", "25:00:00", "12", "10.0.0.1:80", "fe80::1:20:30", ""] {
            assert_eq!(DateReader::default().read(text), None, "{text}");
        }
    }

    #[test]
    fn times_without_a_whole_date_run_on_past_midnight() {
        for [evening, morning] in [["", ""], ["Dec 31 ", "Jan  1 "], ["Di 30. Okt ", "Mi 1. Dez "]]
        {
            let mut dates = DateReader::default();
            let mut read = |day, clock| dates.read(&format!("{day}{clock}")).unwrap();
            let times = [read(evening, "23:59:59"), read(morning, "00:00:01")];
            assert_eq!(times, [DAY - SECOND, DAY + SECOND]);
        }
    }

    #[test]
    fn the_order_of_day_and_month_is_needed_only_once_the_date_changes() {
        let mut dates = DateReader::default();
        dates.read("01/02/2026 23:59:59");
        assert!(dates.finish().is_ok());
        dates.read("02/02/2026 00:00:00");
        assert!(dates.finish().is_err());
    }
}
