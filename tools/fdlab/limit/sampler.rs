//! Takes one block of gaps, and at the end tries each cell's timeout in a live run.

use super::cell::{is_confirmation, safe_timeout};
use super::command::INTERVALS;
use super::results::{BLOCK_FILE, LIVE_FILE, StoredGaps};
use crate::render::out_dir::OutDir;
use crate::render::progress::say;
use crate::study::plan::{Coordinates, PlannedRun};
use crate::study::pool::pool;
use crate::study::surroundings::Surroundings;
use crate::study::{FollowUp, Progress, Sampler, interrupt};
use fdlab_model::text_file::TextFile;
use fdlab_rig::limit::block::{GapBlock, GapPlan};
use fdlab_rig::subject::Subject;
use kvnode_support::cli::Result;
use kvnode_support::terminal::warn;
use kvnode_values::millis::{Millis, ms};
use serde::de::DeserializeOwned;
use serde_json::json;

/// A live run that makes a false death has found a longer gap, and the next tries a timeout above it.
const MAX_LIVE_RUNS: usize = 3;

pub(super) fn interval_at(point: &Coordinates) -> Millis {
    point.get(INTERVALS.name).and_then(|text| text.parse().ok()).unwrap_or_default()
}

fn name_of(subject: &Subject) -> String {
    format!("{} ({})", subject.setup.variant, Surroundings::of(&subject.setup))
}

fn stored<T: DeserializeOwned>(run: &PlannedRun, name: &str) -> Option<T> {
    TextFile::open(&run.folder.join(name)).and_then(TextFile::json).ok()
}

/// The sampler of `limit`.
pub(super) struct LimitSampler {
    pub timeout_ms: Option<Millis>,
    pub live_seconds: u64,
}

/// A cell whose timeout has yet to be confirmed.
struct Unconfirmed<'a> {
    /// Its folder takes the live runs.
    first: &'a PlannedRun,
    blocks: Vec<GapBlock>,
    live: Vec<GapBlock>,
}

impl Unconfirmed<'_> {
    /// `None` if there is no more to try.
    fn next_timeout(&self) -> Option<Millis> {
        // Further blocks may have outdated earlier live runs.
        let measured = safe_timeout(self.blocks.iter());
        let tries = || self.live.iter().filter(|live| live.timeout_ms >= measured);
        let is_done = tries().count() >= MAX_LIVE_RUNS || tries().any(is_confirmation);
        safe_timeout(self.blocks.iter().chain(&self.live)).filter(|_| !is_done)
    }
}

impl LimitSampler {
    fn confirm(&self, subject: &Subject, mut cell: Unconfirmed) -> Result<()> {
        let (launcher, interval_ms) = (&subject.launcher, interval_at(&cell.first.point));
        let run_live = |timeout_ms| {
            let seconds = self.live_seconds;
            GapPlan { launcher, interval_ms, timeout_ms: Some(timeout_ms), seconds }.measure()
        };
        while let Some(timeout_ms) = cell.next_timeout() {
            say(format!("Trying a timeout of {timeout_ms} ms on {}.", name_of(subject)));
            // A node need not take fractions.
            match run_live(timeout_ms).or_else(|_| run_live(ms(timeout_ms.rounded_up()))) {
                Ok(_) if interrupt::is_interrupted() => break,
                Ok(block) => cell.live.push(block),
                Err(why) => {
                    warn(format!("{} cannot run live: {why}", name_of(subject)));
                    break;
                }
            }
            OutDir::create(&cell.first.folder)?.write(LIVE_FILE, &json!(cell.live).to_string())?;
        }
        Ok(())
    }
}

impl Sampler for LimitSampler {
    fn sample(&self, subject: &Subject, run: &PlannedRun, jobs: usize) -> Result<Progress> {
        let (launcher, interval_ms) = (&subject.launcher, interval_at(&run.point));
        let seconds = run.round.size as u64;
        let plan = GapPlan { launcher, interval_ms, timeout_ms: self.timeout_ms, seconds };
        let why = match plan.measure() {
            // The report has been working beside it.
            Ok(_) if interrupt::is_interrupted() => return Ok(Progress::GoesOn),
            Ok(block) if block.observed_us > 0.0 => {
                let start = subject.run_start(run.seed, jobs);
                let gaps = StoredGaps { start, interval_ms, block, ..Default::default() };
                OutDir::create(&run.folder)?.write(BLOCK_FILE, &json!(gaps).to_string())?;
                return Ok(Progress::GoesOn);
            }
            Ok(_) => "it had no two acks after its start-up; a death may have ended it".into(),
            Err(why) => why,
        };
        Ok(Progress::GivenUp(format!(
            "{} is given up at {interval_ms} ms: {why}",
            name_of(subject)
        )))
    }

    fn follow_up<'a>(
        &'a self,
        subject: &'a Subject,
        runs: Vec<&'a PlannedRun>,
    ) -> Option<FollowUp<'a>> {
        let unconfirmed = |runs: Vec<&'a PlannedRun>| {
            let blocks = runs.iter().filter_map(|run| stored::<StoredGaps>(run, BLOCK_FILE));
            let first = *runs.iter().find(|run| run.folder.join(BLOCK_FILE).exists())?;
            let live = stored(first, LIVE_FILE).unwrap_or_default();
            let cell = Unconfirmed { first, blocks: blocks.map(|it| it.block).collect(), live };
            cell.next_timeout().map(|_| cell)
        };
        let cells: Vec<_> =
            pool(runs, |run| run.point_number).into_iter().filter_map(unconfirmed).collect();
        let has_work = !cells.is_empty();
        let work = move || cells.into_iter().try_for_each(|cell| self.confirm(subject, cell));
        has_work.then(|| Box::new(work) as FollowUp)
    }
}
