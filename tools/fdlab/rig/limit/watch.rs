//! One run of a healthy pair, with the kernel's counters read beside it.

use super::gaps::{Gap, GapReader};
use crate::hold_ups::{Counters, HoldUpMeter};
use crate::inject::pair::{Pair, PairPlan};
use crate::inject::tail::Tail;
use crate::launch::procfs::{self, UsageMeter};
use fdlab_model::hold_up::HoldUps;
use fdlab_model::judge::discover::DETECTOR_LOG;
use fdlab_model::record::read_log;
use fdlab_model::setup::Usage;
use kvnode_detector::eventlog::name;
use kvnode_support::os::clock::{self, MS, Nanos, SECOND};

/// Left out of every figure.
const START_UP: Nanos = 500 * MS;
/// How often the counters are read. More often would itself wake the scheduler.
const READ_EVERY: Nanos = 25 * MS;
/// A detector that has had no ack for this long after a death is taken to have given up.
const GIVEN_UP: Nanos = SECOND;

/// What is known of one of the two nodes.
pub(super) struct WatchedNode {
    pub pid: u32,
    pub usage: Option<Usage>,
    /// In order of time; at least one.
    counters: Vec<Counters>,
}

impl WatchedNode {
    /// Between the nearest readings on either side of a gap.
    pub(super) fn hold_ups_in(&self, gap: &Gap) -> HoldUps {
        let before = self.counters.partition_point(|it| it.ended <= gap.from).checked_sub(1);
        let after = self.counters.get(self.counters.partition_point(|it| it.began < gap.until()));
        before
            .zip(after)
            .map(|(before, after)| after.since(&self.counters[before]))
            .unwrap_or_default()
    }

    pub(super) fn stolen_us(&self) -> f64 {
        self.counters[self.counters.len() - 1].since(&self.counters[0]).stolen_us.unwrap_or(0.0)
    }
}

/// What one run showed after its start-up.
pub(super) struct Watched {
    pub gaps: Vec<Gap>,
    pub deaths: usize,
    pub is_coarse: bool,
    pub detector: WatchedNode,
    pub monitored: WatchedNode,
    pub in_force: Option<String>,
}

/// Runs the pair for `length`, or until it gives up. The error says why it cannot be run as planned.
pub(super) fn watch(plan: &PairPlan, length: Nanos) -> Result<Watched, String> {
    let mut pair = plan.start()?;
    let window = pair.a_started + START_UP..pair.a_started + START_UP + length;
    clock::sleep_until(window.start - READ_EVERY);
    let [detector, monitored] = follow(plan, &pair, window.end + READ_EVERY);
    let in_force = procfs::class_in_force(pair.a.pid);
    if let Some(why) = pair.b.ended() {
        return Err(format!("B ended: {why}"));
    }
    let a_ended = pair.a.ended();
    pair.finish(false, plan.folder).map_err(|error| error.to_string())?;

    let mut reader = GapReader::new(window, clock::stamp());
    let mut has_declared = false;
    let mut timeout_ms = plan.timing.timeout_ms;
    let read = read_log(&plan.folder.join(DETECTOR_LOG), |record, _| {
        has_declared |= record.is(name::DECLARED_DEAD);
        timeout_ms = record.timing().map_or(timeout_ms, |logged| logged.timeout_ms);
        reader.take(record);
        Ok(())
    });
    match (read, a_ended) {
        (_, Some(why)) if !has_declared => return Err(format!("A ended: {why}")),
        (Err(error), _) => return Err(format!("A wrote no log: {error}")),
        _ if !reader.has_acks() && !has_declared => {
            return Err(format!("A logged no {}", name::ACK_RECEIVED));
        }
        _ if timeout_ms != plan.timing.timeout_ms => {
            let given = plan.timing.timeout_ms;
            return Err(format!("A was given a timeout of {given} ms, and logged {timeout_ms}"));
        }
        _ => {}
    }
    let GapReader { deaths, is_coarse, .. } = reader;
    let gaps = reader.finish(1000.0 * plan.timing.interval_ms.to_f64());
    Ok(Watched { gaps, deaths, is_coarse, detector, monitored, in_force })
}

/// Reads the counters of A and B until `until`, or until A has given its peer up.
fn follow(plan: &PairPlan, pair: &Pair, until: Nanos) -> [WatchedNode; 2] {
    let mut nodes = [pair.a.pid, pair.b.pid()]
        .map(|pid| (pid, HoldUpMeter::of(pid), UsageMeter::start(pid), Vec::new()));
    let mut log = Tail::new(&plan.folder.join(DETECTOR_LOG));
    let mut dead_since = None;
    loop {
        let now = clock::now();
        nodes.iter_mut().for_each(|(_, meter, _, counters)| counters.push(meter.read()));
        // Searched and not parsed, to take little from the nodes.
        log.poll_lines(|line| match dead_since {
            None if line.contains(name::DECLARED_DEAD) => dead_since = Some(now),
            Some(_) if line.contains(name::DECLARED_ALIVE) => dead_since = None,
            _ => {}
        });
        let patience = GIVEN_UP + 2 * plan.timing.interval_ms.nanos();
        if now >= until || dead_since.is_some_and(|since| now > since + patience) {
            break;
        }
        clock::sleep_until(now + READ_EVERY);
    }
    nodes.map(|(pid, _, usage, counters)| WatchedNode {
        pid,
        usage: usage.and_then(|meter| meter.read()),
        counters,
    })
}
