//! The time at the start of a line: that of `ping -D`, or one that `ts`, `date` or a script put there.

use super::date::{DateReader, WrittenTime};
use super::flags::TraceHints;
use super::reply::{LATEST_TIME, SECOND, from_seconds};
use fdlab_model::text_file::{Taken, TextFile};
use jiff::fmt::strtime::BrokenDownTime;
use jiff::tz::Offset;
use kvnode_support::cli::{Context, Result};
use std::path::Path;

/// Some locales write a decimal comma.
pub(super) fn decimal(text: &str) -> Option<f64> {
    let is_plain = text.bytes().all(|byte| byte.is_ascii_digit() || b".,".contains(&byte));
    is_plain.then(|| text.parse().or_else(|_| text.replace(',', ".").parse()).ok())?
}

/// A count of seconds, or since 1970 of any smaller unit.
fn numeric_stamp(line: &str) -> Option<(i64, &str)> {
    let (word, rest) = line.split_once([' ', '\t']).unwrap_or((line, ""));
    let digits = word.trim_matches(['[', ']', ':', '|', ',']);
    // A short whole number is the size of a packet, or a count of them.
    let is_time = word.starts_with('[') || digits.len() > 8 || digits.contains('.');
    let mut seconds = decimal(digits).filter(|seconds| is_time && seconds.is_finite())?;
    while seconds > (LATEST_TIME / SECOND) as f64 {
        seconds /= 1000.0;
    }
    Some((from_seconds(seconds)?, rest))
}

/// The layouts in which no colon, or one too many, marks the start of the clock.
fn compact_stamp(line: &str) -> Option<(i64, &str)> {
    let layouts: &[&str] = match line.as_bytes() {
        [_, _, b'/', b'A'..=b'Z', ..] => &["%d/%b/%Y:%H:%M:%S %z", "%d/%b/%Y:%H:%M:%S"],
        [b'2', b'0', b'0'..=b'9', b'0'..=b'9', b'0' | b'1', ..] => {
            &["%Y%m%d%H%M%S", "%Y%m%d-%H%M%S", "%Y%m%d_%H%M%S", "%Y%m%dT%H%M%S", "%Y%m%d %H%M%S"]
        }
        _ => return None,
    };
    let (time, length) = (layouts.iter())
        .filter_map(|layout| BrokenDownTime::parse_prefix(layout, line).ok())
        .find(|&(_, length)| length >= "20260131235959".len())?;
    let at = time.offset().unwrap_or(Offset::UTC).to_timestamp(time.to_datetime().ok()?).ok()?;
    Some((from_seconds(at.as_second() as f64)?, line.get(length..)?))
}

/// A line's time, and the recorder's own words. Of two stamps, the second is the recorder's own.
pub(super) fn split<'a>(mut line: &'a str, dates: &mut DateReader) -> (Option<i64>, &'a str) {
    let mut at = None;
    for _ in 0..2 {
        // A terminal echoes Ctrl-C, and `ping -a` rings its bell.
        line = line.strip_prefix("^C").unwrap_or(line).trim_matches('\x07');
        let written = || {
            let (written, rest) = WrittenTime::split(line)?;
            Some((dates.resolve(&written)?, rest))
        };
        let Some((time, rest)) =
            compact_stamp(line).or_else(|| numeric_stamp(line)).or_else(written)
        else {
            break;
        };
        at = Some(time);
        let rest = rest.trim_start_matches([']', '|', ',', '>', ' ', '\t']);
        let after_mark = rest.strip_prefix([':', '-']).filter(|it| !it.starts_with([':', '-']));
        line = after_mark.unwrap_or(rest).trim_start();
    }
    (at, line)
}

/// Calls `take` with the time and the words of each line that has either. Returns notes on those
/// that it refused.
pub(super) fn read_lines(
    path: &Path,
    hints: &TraceHints,
    mut take: impl FnMut(Option<i64>, &str) -> Taken,
) -> Result<Vec<String>> {
    let mut dates = DateReader::new(hints.date_order);
    let each = |line: &str| match split(line, &mut dates) {
        (None, "") => Ok(()),
        (at, words) => take(at, words),
    };
    let name = path.display();
    let notes = TextFile::open(path).and_then(|file| file.lossy_lines(each));
    dates.finish().map_err(|exit| exit.reworded(|why| format!("{name}: {why}")))?;
    notes.context(format!("cannot read {name}"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_stamp_takes_none_of_the_recorder_s_words() {
        let stamps = [
            "[1700000000.000000] ",
            "1700000000000 ",
            "Nov 14 22:13:20 ",
            "Tue Nov 14 22:13:20 CET 2023: ",
            "Tue Nov 14 22:13:20 2023 ",
            "[2023-11-14 22:13:20] ",
            "11/14/2023 10:13:20 PM - ",
            "20231114-221320 ",
            "20231114 221320 ",
            "20231114221320 ",
            "14/Nov/2023:22:13:20 ",
            "2023年 11月 14日 星期二 22:13:20 CST ",
            "Jan  1 00:00:00 [1700000000.0] ",
        ];
        let lines = [
            "2000 packets transmitted, 0 received, 100% packet loss",
            "64 bytes from 10:20:30::1: icmp_seq=1",
            "PING db (192.0.2.1)",
            "--- db ping statistics ---",
            "::1 : [0], timed out",
            "192.0.2.1 : [0], timed out",
            "",
        ];
        for line in lines {
            assert_eq!(split(line, &mut DateReader::default()), (None, line));
            for stamp in stamps {
                let text = format!("{stamp}{line}");
                let (at, words) = split(text.trim_end(), &mut DateReader::default());
                let time_of_day = at.map(|at| at / SECOND % 86_400);
                assert_eq!((time_of_day, words), (Some(80_000), line), "{text}");
            }
        }
    }
}
