//! Makes a study's runs, several at a time, each under its load.

use super::axes::DISTURB;
use super::plan::{self, PlannedRun};
use super::{Progress, Sampler, interrupt};
use crate::render::progress::ProgressBar;
use fdlab_rig::disturbance::Disturbance;
use fdlab_rig::hogs::Hogs;
use fdlab_rig::launch::{scratch, words};
use fdlab_rig::scenario::injection;
use fdlab_rig::subject::Subject;
use kvnode_support::cli::{Context, Result, failed};
use kvnode_support::os::clock::{self, Nanos};
use kvnode_support::scoped;
use kvnode_support::terminal::warn;
use kvnode_support::thread::lock;
use kvnode_values::rng::Rng;
use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::sync::{Arc, Mutex};

/// In a run's folder, it holds what is large and tells nothing. It is removed when the run ends.
pub(crate) const WORK: &str = "work";
pub(crate) const RESUME: &str = "Mend that or lower --jobs, and the same command goes on from here";

/// The runs that one command makes.
pub(super) struct Execution {
    pub noun: &'static str,
    pub subjects: Vec<Subject>,
    /// All of the shard's runs, and those of them that are not done.
    pub planned: Vec<PlannedRun>,
    pub pending: Vec<PlannedRun>,
    pub jobs: usize,
    pub stagger: Nanos,
    pub seed: u64,
}

/// An execution under way.
struct Running<S> {
    execution: Execution,
    sampler: S,
    /// The reason, for each setup that was.
    given_up: Mutex<BTreeMap<usize, String>>,
    /// That of the present batch.
    disturbance: Mutex<Option<Arc<Disturbance>>>,
}

impl Execution {
    /// Returns when all are made, or at once on Ctrl-C, with a warning for each setup that was given up.
    pub(super) fn run(self, sampler: impl Sampler) -> Result<Vec<String>> {
        let running = Arc::new(Running {
            execution: self,
            sampler,
            given_up: Mutex::default(),
            disturbance: Mutex::default(),
        });
        let shared = running.clone();
        interrupt::run(move || shared.make_all())?;
        if interrupt::is_interrupted() {
            running.stop_disturbance();
            injection::undo_all().into_iter().for_each(warn);
            running
                .execution
                .pending
                .iter()
                .for_each(|run| _ = fs::remove_dir_all(run.folder.join(WORK)));
            scratch::remove_all();
        }
        let mut reasons: Vec<_> = lock(&running.given_up).values().cloned().collect();
        let mut seen = BTreeSet::new();
        reasons.retain(|reason| seen.insert(reason.clone()));
        Ok(reasons)
    }
}

impl<S: Sampler> Running<S> {
    fn make_all(&self) -> Result<()> {
        let Execution { noun, subjects, planned, pending, jobs, seed, .. } = &self.execution;
        for setup in pending.iter().map(|run| run.setup).collect::<BTreeSet<_>>() {
            // In a thread of its own, whose scheduling the sampler may change.
            let prepared =
                scoped::each([&subjects[setup]], |subject| self.sampler.prepare(subject));
            self.note(setup, prepared.context("a first try")?.swap_remove(0)?);
        }
        // A real-time node would delay an ordinary one beside it, so classes take turns too.
        let state_of = |run: &PlannedRun| {
            let setup = &subjects[run.setup].setup;
            (setup.sched, setup.load, &setup.disturb)
        };
        let bar = ProgressBar::new(pending.len(), noun);
        for batch in plan::batches(pending.clone(), state_of, *jobs, &mut Rng::new(*seed)) {
            self.under_load(&subjects[batch[0].setup], || self.make_batch(&batch, &bar))?;
        }
        drop(bar);
        for subject in subjects {
            let own = planned.iter().filter(|run| run.setup == subject.number);
            if let Some(work) = self.sampler.follow_up(subject, own.collect()) {
                self.under_load(subject, work)?;
            }
        }
        Ok(())
    }

    /// Runs the setup's hogs and its disturbance meanwhile. After Ctrl-C it does nothing.
    fn under_load(&self, subject: &Subject, work: impl FnOnce() -> Result<()>) -> Result<()> {
        if interrupt::is_interrupted() {
            return Ok(());
        }
        let _hogs = Hogs::start(subject.setup.load)?;
        let start = |(_, command)| Disturbance::start(&words::split(command)?).map(Arc::new);
        let started = subject.setup.disturb.split_once('=').map(start).transpose();
        *lock(&self.disturbance) = started.context(blame(subject))?;
        let done = work();
        self.stop_disturbance();
        done
    }

    fn stop_disturbance(&self) {
        lock(&self.disturbance).take().inspect(|disturbance| disturbance.stop());
    }

    fn note(&self, setup: usize, progress: Progress) {
        if let Progress::GivenUp(why) = progress {
            lock(&self.given_up).insert(setup, why);
        }
    }

    /// After a failure, no further run starts.
    fn make_batch(&self, batch: &[PlannedRun], bar: &ProgressBar) -> Result<()> {
        let Execution { subjects, jobs, stagger, .. } = &self.execution;
        let disturbance = lock(&self.disturbance).clone();
        let make = |run: &PlannedRun| {
            if lock(&self.given_up).contains_key(&run.setup) {
                return Ok(());
            } else if run.folder.exists() {
                fs::remove_dir_all(&run.folder)
                    .context(format!("cannot redo {}", run.folder.display()))?;
            }
            let progress = self.sampler.sample(&subjects[run.setup], run, *jobs);
            let _ = fs::remove_dir_all(run.folder.join(WORK));
            if let Some(Err(why)) = disturbance.as_deref().map(Disturbance::check) {
                let _ = fs::remove_dir_all(&run.folder);
                return failed(format!("{}: {why}", blame(&subjects[run.setup])));
            }
            progress.map(|progress| self.note(run.setup, progress))
        };
        let queue = Mutex::new(batch.iter());
        let stop = || *lock(&queue) = [].iter();
        let next = || lock(&queue).next().filter(|_| !interrupt::is_interrupted());
        let jobs = batch.len().min(*jobs) as u64;
        let work = |job: u64| {
            // Runs that start together would also fork, wake and be killed together.
            clock::sleep_until(clock::now() + job * stagger / jobs);
            std::iter::from_fn(next)
                .try_for_each(|run| make(run).map(|()| bar.step()))
                .inspect_err(|_| stop())
        };
        std::thread::scope(|scope| {
            let started = (0..jobs).map(|job| scoped::spawn(scope, move || work(job)));
            let started = started.collect::<std::io::Result<Vec<_>>>().inspect_err(|_| stop());
            let threads = started.or_else(|error| failed(format!("{error}. {RESUME}")))?;
            threads.into_iter().try_for_each(scoped::join)
        })
    }
}

fn blame(subject: &Subject) -> String {
    format!("{DISTURB} {}", subject.setup.disturbance_name())
}
