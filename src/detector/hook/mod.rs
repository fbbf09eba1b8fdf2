//! `--on_event`: runs the user's command for each verdict, and for the further events that were
//! asked for, one at a time, off the timing threads, and at least once.
//!
//! Each command goes to two threads. The runner runs it, and never waits for the disk. The outbox keeps
//! it in the data folder until the runner says that it has ended.

mod attempt;
mod job;
mod outbox;
mod queue;
mod runner;

pub use outbox::warn_of_owed_commands;

use crate::detect::Verdict;
use crate::eventlog::{Event, Identity, Importance, Log, Sink};
use crate::sinks::VerdictSink;
use kvnode_support::cli::{Context, Result, failed};
use kvnode_support::os::clock::Nanos;
use kvnode_support::terminal::warn;
use kvnode_support::thread::{self, Delivery};
use outbox::Outbox;
use queue::CommandQueue;
use runner::Runner;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

/// How long a node that stops waits for the disk to take the last changes.
const LAST_SAVE_WAIT: Duration = Duration::from_secs(2);

/// The user's command, and how it is to be run.
pub struct Hook {
    pub command: String,
    pub timeout: Nanos,
    /// The events that it runs for, beside verdicts.
    pub further: Vec<&'static str>,
    pub delivery: Delivery,
    pub data_dir: Option<PathBuf>,
    /// Nobody may start the node from that folder again, so it leaves nothing for later.
    pub may_not_return: bool,
}

/// Takes each verdict and event to the log, and those that the command runs for to that too.
pub struct LogAndHook {
    hook: Hook,
    log: Log,
    commands: Arc<CommandQueue>,
}

/// The threads that run the commands and keep them.
pub struct RunningHook {
    commands: Arc<CommandQueue>,
    runner: JoinHandle<()>,
    outbox: Option<JoinHandle<()>>,
    /// Set as the runner ends: the commands that have neither ended nor been kept.
    lost: Arc<AtomicUsize>,
}

impl LogAndHook {
    /// Commands wait until `start`.
    pub fn new(hook: Hook, identity: Identity, log: Log) -> Self {
        let unsaved = hook.data_dir.is_some().then(|| log.unsaved_commands());
        Self { hook, log, commands: Arc::new(CommandQueue::new(identity, unsaved)) }
    }

    /// Runs the commands that the last run left in the folder, and then this run's.
    pub fn start(&self) -> Result<RunningHook> {
        let Hook { command, timeout, delivery, data_dir, may_not_return, .. } = &self.hook;
        let open = |folder: &PathBuf| {
            let outbox = Outbox::open(folder, self.commands.clone(), self.log.clone());
            outbox.context(format!("data folder {}", folder.display()))
        };
        let outbox = data_dir.as_ref().map(open).transpose()?;
        let runner = Runner {
            command: command.clone(),
            timeout: *timeout,
            may_leave_work: outbox.is_some() && !may_not_return,
            inherited: outbox.iter().flat_map(Outbox::owed).collect(),
            commands: self.commands.clone(),
            log: self.log.clone(),
        };
        let lost = Arc::<AtomicUsize>::default();
        let counted = lost.clone();
        let outbox = outbox.map(|outbox| thread::background("outbox", move || outbox.run()));
        let outbox = outbox.transpose().context("--on_event")?;
        let run = move || counted.store(runner.run(), SeqCst);
        let runner = thread::consumer("commands", *delivery, run).context("--on_event")?;
        Ok(RunningHook { commands: self.commands.clone(), runner, outbox, lost })
    }

    /// How many commands found no room.
    pub fn dropped(&self) -> u64 {
        self.commands.dropped()
    }
}

impl RunningHook {
    /// Comes after the last verdict. It calls `working` for as long as it waits for a command.
    pub fn stop(self, working: fn()) -> Result<()> {
        self.commands.stop();
        let mut say_at = Some(Instant::now() + Duration::from_secs(1));
        while !self.runner.is_finished() {
            if say_at.take_if(|at| Instant::now() >= *at).is_some() {
                warn("waiting for --on_event; signal again to stop now");
            }
            working();
            std::thread::sleep(Duration::from_millis(1));
        }
        self.commands.close_outbox();
        if let Some(outbox) = self.outbox {
            thread::join_by(outbox, Instant::now() + LAST_SAVE_WAIT);
        }
        match self.lost.load(SeqCst) {
            0 => Ok(()),
            count => failed(format!(
                "--on_event: stopping with {count} unfinished, each named in the log"
            )),
        }
    }
}

impl Sink for LogAndHook {
    fn record(&self, importance: Importance, event: Event) {
        if self.hook.further.contains(&event.name) {
            self.commands.push(event.clone());
        }
        self.log.record(importance, event);
    }

    fn flush(&self) {
        self.log.flush();
        self.commands.flush();
    }
}

impl VerdictSink for LogAndHook {
    fn queue(&self, verdict: &Verdict) {
        // First, so that the log knows of a command to wait for.
        self.commands.push(verdict.to_event());
        self.log.queue(verdict);
    }

    fn queue_without_command(&self, verdict: &Verdict) {
        self.log.queue(verdict);
    }

    fn queue_command_only(&self, verdict: &Verdict) {
        self.commands.push(verdict.to_event());
    }

    fn wake(&self) {
        self.flush();
    }
}
