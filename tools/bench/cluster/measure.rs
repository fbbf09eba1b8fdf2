//! The faults and measurements that several benchmarks of a cluster share.

use super::members::{BenchCluster, KnownAt};
use fdlab_rig::launch::procfs;
use kvnode_support::cli::{Context, Result};
use kvnode_support::os::clock::{self, MS, Nanos, SECOND};
use kvnode_values::rng::Rng;
use nix::sys::signal::Signal;

/// After a fault the logs are left alone for this long, so that reading them takes no core from the
/// members.
const UNDISTURBED: Nanos = 200 * MS;

/// How long after a fault the first of the other members knew of it, and how long until all did.
pub(super) struct DetectionTimes {
    /// When the fault was.
    pub at: Nanos,
    pub first_ms: f64,
    pub all_ms: f64,
}

pub(super) fn millis(from: Nanos, until: Nanos) -> f64 {
    until.saturating_sub(from) as f64 / MS as f64
}

pub(super) fn sleep(span: Nanos) {
    clock::sleep_until(clock::now() + span);
}

impl BenchCluster {
    /// Lets the cluster settle until a random phase, and picks a member. Never the first, through
    /// which the others rejoin.
    pub(super) fn await_victim(&self, rng: &mut Rng) -> usize {
        sleep(SECOND + rng.below(SECOND));
        1 + rng.index(self.members.len() - 1)
    }

    fn signal(&self, members: &[usize], signal: Signal) -> Result<()> {
        members
            .iter()
            .try_for_each(|&member| self.process(member)?.signal(signal).context("a member"))
    }

    /// Kills or stops the victims, and times until the others hold them all dead. None runs afterwards.
    pub(super) fn time_detection(
        &mut self,
        victims: &[usize],
        signal: Signal,
    ) -> Result<DetectionTimes> {
        for &victim in victims {
            self.await_status(victim, true)?;
        }
        if victims.len() > 1 {
            // Otherwise the last to die could still report the first.
            self.signal(victims, Signal::SIGSTOP)?;
        }
        let at = clock::now();
        self.signal(victims, signal)?;
        // Held until the end, because dropping a stopped process kills it.
        let _ending: Vec<_> =
            victims.iter().map(|&victim| self.members[victim].process.take()).collect();
        sleep(UNDISTURBED);
        let mut times = DetectionTimes { at, first_ms: f64::MAX, all_ms: 0.0 };
        for &victim in victims {
            let KnownAt { first, all } = self.await_status(victim, false)?;
            times.first_ms = times.first_ms.min(millis(at, first));
            times.all_ms = times.all_ms.max(millis(at, all));
        }
        Ok(times)
    }

    /// The same for one member at random, which is then started again.
    pub(super) fn time_one_death(
        &mut self,
        signal: Signal,
        rng: &mut Rng,
    ) -> Result<DetectionTimes> {
        let victim = self.await_victim(rng);
        let times = self.time_detection(&[victim], signal)?;
        self.launch(victim)?;
        self.await_status(victim, true).map(|_| times)
    }

    pub(super) fn pause(&self, member: usize, length: Nanos) -> Result<()> {
        let at = clock::now();
        self.signal(&[member], Signal::SIGSTOP)?;
        clock::sleep_until(at + length);
        self.signal(&[member], Signal::SIGCONT)
    }

    /// Pauses one member at random, and says whether nobody was declared dead.
    pub(super) fn survives_pause(&mut self, length: Nanos, rng: &mut Rng) -> Result<bool> {
        let victim = self.await_victim(rng);
        self.read_output();
        let deaths = self.deaths;
        self.pause(victim, length)?;
        sleep(SECOND);
        self.await_status(victim, true)?;
        Ok(self.deaths == deaths)
    }

    /// Over the next `span`, with TCP and IP headers. It counts all that crosses the loopback interface.
    pub(super) fn bytes_per_member_s(&self, span: Nanos) -> f64 {
        let before = procfs::loopback_bytes();
        sleep(span);
        (procfs::loopback_bytes() - before) / self.members.len() as f64 / (span / SECOND) as f64
    }
}
