//! Finds how often a trace's recorder sent.

use super::flags::TraceHints;
use super::reply::{Reply, Run, SECOND, Summary, Trace};
use fdlab_model::number::duration;
use fdlab_model::stats::Sorted;
use kvnode_support::cli::{Result, failed, usage};
use kvnode_support::os::clock::MS;
use kvnode_values::timing::{MAX_INTERVAL_MS, MIN_INTERVAL_MS};

/// The pace of one file's pings, in nanoseconds.
#[derive(Clone, Copy, Debug)]
pub(super) struct Pace {
    pub interval: f64,
    /// The interval that the recorder was asked for. It sends a little more slowly.
    pub nominal: f64,
    /// How far a time may be out: a second if all are whole seconds, else nothing.
    pub resolution: f64,
    /// Where the interval is from, in words.
    pub source: &'static str,
}

/// The time between two sends that are close in number, and how many intervals that is.
fn step(pair: &[Reply]) -> Option<(f64, f64)> {
    let count = pair[1].seq.zip(pair[0].seq).map_or(Some(1), |(to, from)| to.checked_sub(from));
    let count = count.filter(|count| (1..=10).contains(count))?;
    Some(((pair[1].sent() - pair[0].sent()) as f64, f64::from(count)))
}

/// The mean over the steps that took about as long as most do.
fn by_times(runs: &[&Run], resolution: f64) -> Option<f64> {
    let pairs = || runs.iter().flat_map(|run| run.replies.windows(2));
    // Enough for a median, and far less to hold than a long trace.
    let stride = pairs().count() / 50_000 * 2 + 1;
    let each = pairs().step_by(stride).filter_map(step).map(|(elapsed, count)| elapsed / count);
    let median = each.collect::<Sorted>().median()?;
    // Only numbers can place several replies within one second.
    let is_numbered = pairs().all(|pair| pair[0].seq.is_some());
    let slack = (median / 2.0).max(if is_numbered { 1.4 * resolution } else { 0.0 });
    let regular = pairs()
        .filter_map(step)
        .filter(|(elapsed, count)| (elapsed - median * count).abs() < slack);
    let (elapsed, count) = regular.fold((0.0, 0.0), |sum, step| (sum.0 + step.0, sum.1 + step.1));
    Some(if count > 0.0 { elapsed / count } else { median })
}

fn by_summaries(runs: &[Run]) -> Option<f64> {
    let both =
        |Summary { pings, span }: Summary| Some((span? as f64, pings?.checked_sub(1)? as f64));
    let each = runs.iter().filter_map(|run| both(run.summary?));
    let (span, count) = each.fold((0.0, 0.0), |sum, run| (sum.0 + run.0, sum.1 + run.1));
    (count > 0.0).then(|| span / count)
}

/// The nearest at or below it of the figures that people type: 100, 150, 200 and so on, at any scale.
fn round_down(interval: f64) -> f64 {
    let half_unit = 10f64.powf((1.001 * interval).log10().floor()) / 2.0;
    (1.001 * interval / half_unit).floor() * half_unit
}

impl Pace {
    /// `None` if the trace has too few replies to need one, or to show one.
    pub(super) fn of(trace: &Trace, name: &str, hints: &TraceHints) -> Result<Option<Self>> {
        let timed: Vec<_> = trace.runs.iter().filter(|run| run.has_times).collect();
        let is_whole =
            |reply: &Reply| [reply.arrived, reply.sent()].iter().any(|at| at % SECOND == 0);
        let mut timed_replies = timed.iter().flat_map(|run| &run.replies).peekable();
        let has_times = timed_replies.peek().is_some();
        let is_coarse = match has_times {
            true => timed_replies.all(is_whole),
            false => trace.runs.iter().any(|run| run.started_at.is_some()),
        };
        let resolution = if is_coarse { SECOND as f64 } else { 0.0 };
        let given = hints.interval_ms.map(|ms| ms.nanos() as f64);
        let found = [
            (by_times(&timed, resolution), ""),
            (by_summaries(&trace.runs), " by its summary"),
            (given, " as given"),
            (trace.recorder.fixed_interval.map(|nanos| nanos as f64), ""),
        ];
        let Some((interval, source)) =
            found.into_iter().find_map(|(it, source)| Some((it?, source)))
        else {
            if has_times || trace.replies().count() < 2 {
                return Ok(None);
            }
            return usage(format!(
                "{name} has no times, so its interval is unknown. Give it as --hb_interval_ms, which is \
                 1000 for ping, fping and mtr unless they were told otherwise"
            ));
        };
        if !(0.9 * MIN_INTERVAL_MS.to_f64()..=MAX_INTERVAL_MS.to_f64())
            .contains(&(interval / MS as f64))
        {
            return failed(format!(
                "{name}: its heartbeats are mostly {} apart, and must be from 0.1 ms to an hour. Its times \
                 may be too coarse or in another unit, or it may mix several peers",
                duration(interval / MS as f64)
            ));
        }
        let nominal = given.filter(|&given| given <= interval).unwrap_or(round_down(interval));
        Ok(Some(Self { interval, nominal, resolution, source }))
    }

    /// The slowest that timers alone explain: a tick of the scheduler on each ping, and a percent.
    pub(super) fn slowest_unhindered(self) -> f64 {
        1.01 * self.nominal + (10 * MS) as f64
    }
}
