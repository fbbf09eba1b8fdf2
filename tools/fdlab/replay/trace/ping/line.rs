//! Knows a line of `ping` by its shape, since its words depend on the language.

use crate::trace::reply::{Summary, round_trip_ms};
use crate::trace::stamp::decimal;
use serde::Deserialize;
use std::net::IpAddr;

/// What one line says.
#[derive(Debug)]
pub(super) enum PingLine<'a> {
    /// The start of a run on Linux or macOS.
    Banner {
        name: &'a str,
        address: &'a str,
    },
    Reply(ReplyLine<'a>),
    /// This ping has no reply yet, or has drawn an ICMP error.
    NoReply {
        seq: u32,
        is_error: bool,
    },
    Summary {
        summary: Summary,
        received: u64,
    },
    /// The start of a reply, or its end.
    Cut,
    Other,
}

/// What a line says of one reply.
#[derive(Debug)]
pub(super) struct ReplyLine<'a> {
    /// The words before its figures, among which is any name of the peer.
    pub source: &'a str,
    pub address: &'a str,
    /// Windows gives none.
    pub seq: Option<u32>,
    pub round_trip_ms: Option<f32>,
    /// It ends in a remark, as a duplicate, a damaged reply and one from another address do.
    pub has_remark: bool,
}

/// Such as `ttl=64` or `time<1ms`.
#[derive(Clone, Copy)]
struct Field<'a> {
    before: &'a str,
    number: &'a str,
    after: &'a str,
}

impl Field<'_> {
    fn is_ttl(self) -> bool {
        let label = self.before.trim_end().rsplit(' ').next().unwrap_or("");
        label.eq_ignore_ascii_case("ttl") || label == "hlim"
    }

    /// Whether one word follows that can be a unit, and then only a remark or Windows' TTL.
    fn has_unit(self) -> bool {
        let rest = self.after.trim_start();
        let (unit, rest) = rest.split_once(char::is_whitespace).unwrap_or((rest, ""));
        let rest = rest.trim_start();
        unit.starts_with(|c: char| c.is_alphabetic() || !c.is_ascii())
            && !unit.contains(['=', '<'])
            && (rest.is_empty() || rest.starts_with(['(', '（']) || rest.starts_with("TTL"))
    }
}

fn fields(line: &str) -> impl Iterator<Item = Field<'_>> {
    line.match_indices(['=', '<']).filter_map(|(at, _)| {
        let rest = &line[at + 1..];
        let length = rest.find(|c: char| !c.is_ascii_digit() && c != '.' && c != ',');
        let (number, after) = rest.split_at(length.unwrap_or(rest.len()));
        (!number.is_empty()).then_some(Field { before: &line[..at], number, after })
    })
}

/// The last IP address in a text, with its zone. Some languages join an ending to it with a colon.
pub(super) fn address(text: &str) -> Option<&str> {
    let mut words = text.rsplit(|c: char| !c.is_ascii_alphanumeric() && !".:%".contains(c));
    words.find_map(|word| {
        let ends = word.rmatch_indices(':').map(|(at, _)| &word[..at]);
        let is_address =
            |it: &&str| it.split('%').next().is_some_and(|ip| ip.parse::<IpAddr>().is_ok());
        [word.trim_end_matches(':')].into_iter().chain(ends.take(3)).find(is_address)
    })
}

pub(super) fn numbers(text: &str) -> impl Iterator<Item = u64> {
    text.split(|c: char| !c.is_ascii_digit()).filter_map(|digits| digits.parse().ok())
}

/// Like `9 packets transmitted, 8 received, 11% packet loss, time 8012ms`. Only iputils has the time.
fn summary(line: &str) -> Option<PingLine<'_>> {
    let parts: Vec<_> =
        line.split([',', '，']).map(str::trim).filter(|it| !it.is_empty()).collect();
    let [sent, received, .., last] = parts[..] else { return None };
    let is_time = !last.contains('%') && !last.starts_with(|c: char| c.is_ascii_digit());
    let span_ms = numbers(last).next().filter(|&ms| is_time && ms < 1 << 40);
    let has_counts = numbers(sent).count() == 1 && numbers(received).count() == 1;
    let span = span_ms.map(|ms| ms as i64 * 1_000_000);
    let summary = Summary { pings: numbers(sent).next(), span };
    let received = numbers(received).next()?;
    (has_counts && line.contains('%') && !line.contains(['=', '[', '/']))
        .then_some(PingLine::Summary { summary, received })
}

/// Like `PING db (192.0.2.1) 56(84) bytes of data.`, or macOS's `PING6(56=40+8+8 bytes) ::1 --> ::2`.
fn banner(line: &str) -> Option<PingLine<'_>> {
    if line.starts_with("PING6(") {
        return address(line).map(|address| PingLine::Banner { name: address, address });
    }
    let (word, rest) = line.split_once(' ')?;
    let (name, rest) = rest.split_once('(')?;
    let address = address(rest.split_once(')')?.0)?;
    let is_ping = word.chars().count() == 4 && word.chars().all(char::is_uppercase);
    is_ping.then(|| PingLine::Banner { name: name.trim(), address })
}

/// A line of iputils' `ping -j`: a reply, or the summary.
#[derive(Deserialize)]
struct JsonLine<'a> {
    host: &'a str,
    seq: Option<u32>,
    transmitted: Option<u64>,
    received: Option<u64>,
    /// A reply's is text, and the summary's a number; both in milliseconds.
    #[serde(default)]
    time: serde_json::Value,
}

fn json(line: &str) -> Option<PingLine<'_>> {
    // Its remarks are not JSON, and come first.
    let start = line.find('{')?;
    let JsonLine { host, seq, transmitted, received, time } =
        serde_json::from_str(&line[start..]).ok()?;
    if let Some(received) = received {
        let span = time.as_u64().filter(|&ms| ms < 1 << 40).map(|ms| ms as i64 * 1_000_000);
        return Some(PingLine::Summary { summary: Summary { pings: transmitted, span }, received });
    }
    Some(PingLine::Reply(ReplyLine {
        source: host,
        address: address(host)?,
        seq: Some(seq?),
        round_trip_ms: time.as_str().and_then(decimal).and_then(round_trip_ms),
        has_remark: start > 0,
    }))
}

/// Linux and macOS write the number, the TTL and the time; Windows the size, the time and the TTL,
/// or over IPv6 only the time.
fn with_fields<'a>(first: Field<'a>, mut others: impl Iterator<Item = Field<'a>>) -> PingLine<'a> {
    let (source, seq) = (first.before, first.number.parse().ok());
    let mut has_ttl = false;
    let time = others.find(|field| {
        has_ttl |= field.is_ttl();
        !field.is_ttl() && field.has_unit()
    });
    // The words of an error also follow a number, but after a space.
    let is_alone = first.has_unit() && (!first.after.starts_with(' ') || first.after == " ms");
    let reply = |address, seq, time: Option<Field>| {
        PingLine::Reply(ReplyLine {
            source,
            address,
            seq,
            round_trip_ms: time.and_then(|it| decimal(it.number)).and_then(round_trip_ms),
            has_remark: time.is_some_and(|it| it.after.contains(['(', '（'])),
        })
    };
    match (address(source), seq, time) {
        (Some(address), _, Some(time)) if time.after.contains("TTL") => {
            reply(address, None, Some(time))
        }
        // A ping of under 16 bytes has no room for its own time.
        (Some(address), Some(_), _)
            if time.is_some() || (has_ttl && fields(first.after).count() == 1) =>
        {
            reply(address, seq, time)
        }
        _ if has_ttl || time.is_some() || first.is_ttl() => PingLine::Cut,
        (Some(address), ..) if is_alone => reply(address, None, Some(first)),
        (address, Some(seq), _) if !is_alone => {
            PingLine::NoReply { seq, is_error: address.is_some() }
        }
        _ => PingLine::Cut,
    }
}

impl<'a> PingLine<'a> {
    pub(super) fn of(line: &'a str) -> Self {
        if line.ends_with('}') {
            return json(line).unwrap_or(Self::Other);
        }
        let mut fields = fields(line);
        match (banner(line), fields.next()) {
            (Some(banner), _) => banner,
            (None, Some(first)) => with_fields(first, fields),
            (None, None) => {
                // macOS's, which is not translated.
                let timeout = line.strip_prefix("Request timeout for icmp_seq ");
                match timeout.and_then(|seq| seq.parse().ok()) {
                    Some(seq) => Self::NoReply { seq, is_error: false },
                    None => summary(line).unwrap_or(Self::Other),
                }
            }
        }
    }
}
