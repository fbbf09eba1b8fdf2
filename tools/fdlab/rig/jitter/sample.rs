//! How late one verdict was, from the times that fdlab took itself. Pure.

use fdlab_model::hold_up::LateCause;
use fdlab_model::record::Moment;
use kvnode_support::os::clock::{MS, Nanos, SECOND, US};
use serde::{Deserialize, Serialize};

/// The last ack before a silence.
#[derive(Clone, Copy, Debug)]
pub(super) struct SentAck {
    /// Just before the write, so the node cannot have had it any sooner.
    pub at: Nanos,
    /// The same moment on the wall clock.
    pub wall: Nanos,
    /// How long the write took.
    pub took: Nanos,
}

/// A `declared_dead` line.
#[derive(Clone, Copy, Debug)]
pub(super) struct SeenVerdict {
    /// The time written in it, if there is one.
    pub stamp: Option<Moment>,
    /// When fdlab had read it.
    pub read_at: Nanos,
}

/// Where a verdict's time came from. Later variants are less exact.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum StampSource {
    #[default]
    MonoUs,
    TsMs,
    /// The line has no time on a clock that we share, so the time of reading it stands in.
    Line,
}

/// One verdict. Lateness counts from the ack's send plus the timeout, and is negative if early.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Sample {
    /// To the verdict's stamp.
    pub late_us: f64,
    /// Until its line had been read.
    pub line_us: f64,
    /// How long fdlab's own write of the ack took.
    pub send_us: f64,
    /// Whether it came before the timeout had passed, beyond any rounding of its stamp.
    pub early: bool,
    pub stamp: StampSource,
    /// Its deadline on `CLOCK_MONOTONIC`, and the node's process. Release 0.1 kept neither, and no cause.
    pub deadline_us: Option<u64>,
    pub pid: Option<u32>,
    #[serde(default)]
    pub cause: LateCause,
}

impl Sample {
    /// `None` if the verdict was made before the ack was sent, and so is not about this silence.
    pub(super) fn measure(ack: SentAck, verdict: SeenVerdict, timeout: Nanos) -> Option<Self> {
        let micros = |span: Nanos| span as f64 / US as f64;
        let read_us = micros(verdict.read_at - ack.at);
        // A stamp outside this range is on another clock, such as the process's uptime.
        let plausible = |us: &f64| (-micros(SECOND)..=read_us).contains(us);
        let by_mono = verdict.stamp.and_then(|stamp| stamp.mono_us).map(|us| us - micros(ack.at));
        let by_wall = verdict.stamp.map(|stamp| stamp.wall_ms * 1000.0 - micros(ack.wall));
        // A stamp is cut to its unit, so the true time lies up to one unit after it.
        let (stamp, from_us, unit_us) = match [by_mono, by_wall].map(|us| us.filter(plausible)) {
            [Some(us), _] => (StampSource::MonoUs, us, 1.0),
            [None, Some(us)] => (StampSource::TsMs, us, micros(MS)),
            [None, None] => (StampSource::Line, read_us, 0.0),
        };
        let until_us = (from_us + unit_us).min(read_us);
        // A node that logs whole milliseconds may count in them too, as the specification's does.
        let rounding_us = if stamp == StampSource::MonoUs { 0.0 } else { micros(MS) };
        let late = |since_ack_us: f64| ((since_ack_us - micros(timeout)) * 10.0).round() / 10.0;
        (until_us > 0.0).then(|| Self {
            late_us: late((from_us + until_us) / 2.0),
            line_us: late(read_us),
            send_us: micros(ack.took),
            early: until_us + rounding_us < micros(timeout),
            stamp,
            deadline_us: Some((ack.at + timeout) / US),
            pid: None,
            cause: LateCause::Unknown,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const WALL_MS: f64 = 1_700_000_000_000.0;

    /// The ack goes at 5 s, the timeout is 20 ms, and the line is read 3 ms after the deadline.
    fn measure(wall_ms: f64, mono_us: Option<f64>) -> Option<Sample> {
        let ack = SentAck { at: 5 * SECOND, wall: WALL_MS as u64 * MS, took: 12 * US };
        let stamp = Some(Moment { wall_ms, mono_us });
        Sample::measure(ack, SeenVerdict { stamp, read_at: 5023 * MS }, 20 * MS)
    }

    #[test]
    fn lateness_counts_from_the_send_plus_the_timeout() {
        let stamp = StampSource::MonoUs;
        let expected = Sample {
            late_us: 70.5,
            line_us: 3000.0,
            send_us: 12.0,
            early: false,
            stamp,
            deadline_us: Some(5_020_000),
            pid: None,
            cause: LateCause::Unknown,
        };
        assert_eq!(measure(WALL_MS + 20.0, Some(5_020_070.0)), Some(expected));
    }

    #[test]
    fn an_early_verdict_is_marked_and_one_from_before_the_ack_is_no_sample() {
        let early = measure(WALL_MS + 19.0, Some(5_019_990.0)).unwrap();
        assert!(early.early && early.late_us == -9.5);
        assert_eq!(measure(WALL_MS - 1.0, Some(4_999_900.0)), None);
    }

    #[test]
    fn a_stamp_on_another_clock_gives_way_to_the_next_best_time() {
        for mono_us in [None, Some(31_000.0), Some(5_024_000.0)] {
            let sample = measure(WALL_MS + 21.0, mono_us).unwrap();
            assert_eq!((sample.stamp, sample.late_us), (StampSource::TsMs, 1500.0));
        }
        assert!(!measure(WALL_MS + 18.0, None).unwrap().early);
        assert!(measure(WALL_MS + 17.0, None).unwrap().early);
        let sample = measure(5021.0, None).unwrap();
        assert_eq!((sample.stamp, sample.late_us), (StampSource::Line, 3000.0));
    }
}
