//! The flags that say what a trace itself does not.

use kvnode_support::cli::{Args, Flag, Result, flag};
use kvnode_values::millis::Millis;

pub(crate) const PEER: Flag =
    flag("peer", "NAME", "", "Whose heartbeats, if there are several peers");
pub(super) const TIME_COLUMN: Flag =
    flag("time_column", "COLUMN", "", "A table's times: a header, or a number from 1");
pub(super) const TIME_IS: Flag = flag("time_is", "WHEN", "", "sent or received");
pub(super) const TIME_UNIT: Flag = flag("time_unit", "UNIT", "", "s, ms, us or ns");
pub(super) const DATE_ORDER: Flag =
    flag("date_order", "ORDER", "", "dmy or mdy, for dates like 01/02/2026");
pub(super) const RTT_COLUMN: Flag = flag("rtt_column", "COLUMN", "", "Its round trips, or none");
pub(super) const RTT_UNIT: Flag = flag("rtt_unit", "UNIT", "", "s, ms, us or ns");
pub(super) const SEQ_COLUMN: Flag =
    flag("seq_column", "COLUMN", "", "Its sequence numbers, or none");
pub(super) const PEER_COLUMN: Flag =
    flag("peer_column", "COLUMN", "", "Its peers, or none; several with commas");
pub(super) const LOST_IF: Flag =
    flag("lost_if", "COLUMN=VALUE", "", "What marks a row as a lost ping, also with !=, or none");

pub const GROUP: &[Flag] = &[
    PEER,
    TIME_COLUMN,
    TIME_IS,
    TIME_UNIT,
    RTT_COLUMN,
    RTT_UNIT,
    SEQ_COLUMN,
    PEER_COLUMN,
    LOST_IF,
    DATE_ORDER,
];

/// A unit of time.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct TimeUnit {
    pub name: &'static str,
    pub nanos: i64,
}

impl TimeUnit {
    pub(super) const ALL: [Self; 4] = [
        Self { name: "s", nanos: 1_000_000_000 },
        Self { name: "ms", nanos: 1_000_000 },
        Self { name: "us", nanos: 1000 },
        Self { name: "ns", nanos: 1 },
    ];

    /// From a word in lower case.
    pub(super) fn named(word: &str) -> Option<Self> {
        let index = match word {
            "s" | "sec" | "secs" | "second" | "seconds" => 0,
            "ms" | "msec" | "msecs" | "millis" | "millisecond" | "milliseconds" => 1,
            "us" | "µs" | "μs" | "usec" | "usecs" | "micros" | "microsecond" | "microseconds" => {
                2
            }
            "ns" | "nsec" | "nsecs" | "nanos" | "nanosecond" | "nanoseconds" => 3,
            _ => return None,
        };
        Some(Self::ALL[index])
    }
}

/// What a table's times are the times of.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum TimeIs {
    Sent,
    Received,
}

/// Which comes first in a date whose year is last.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum DateOrder {
    DayFirst,
    MonthFirst,
}

/// What the user has said of the traces.
#[derive(Debug, Default)]
pub struct TraceHints {
    pub peer: Option<String>,
    /// For a trace without times.
    pub interval_ms: Option<Millis>,
    pub(super) time_column: Option<String>,
    pub(super) rtt_column: Option<String>,
    pub(super) seq_column: Option<String>,
    pub(super) peer_column: Option<String>,
    pub(super) lost_if: Option<String>,
    pub(super) time_is: Option<TimeIs>,
    pub(super) time_unit: Option<TimeUnit>,
    pub(super) rtt_unit: Option<TimeUnit>,
    pub(super) date_order: Option<DateOrder>,
    /// One of those given that only a table can use.
    pub(super) table_flag: Option<Flag>,
}

impl TraceHints {
    pub fn read(args: &Args, interval_ms: Option<Millis>) -> Result<Self> {
        let units = TimeUnit::ALL.map(|unit| (unit.name, unit));
        let moments = [("sent", TimeIs::Sent), ("received", TimeIs::Received)];
        let orders = [("dmy", DateOrder::DayFirst), ("mdy", DateOrder::MonthFirst)];
        Ok(Self {
            peer: args.optional(PEER)?,
            interval_ms,
            time_column: args.optional(TIME_COLUMN)?,
            rtt_column: args.optional(RTT_COLUMN)?,
            seq_column: args.optional(SEQ_COLUMN)?,
            peer_column: args.optional(PEER_COLUMN)?,
            lost_if: args.optional(LOST_IF)?,
            time_is: args.optional_choice(TIME_IS, &moments)?,
            time_unit: args.optional_choice(TIME_UNIT, &units)?,
            rtt_unit: args.optional_choice(RTT_UNIT, &units)?,
            date_order: args.optional_choice(DATE_ORDER, &orders)?,
            table_flag: (GROUP.iter().copied())
                .find(|&it| ![PEER.name, DATE_ORDER.name].contains(&it.name) && args.has(it)),
        })
    }
}
