//! A scenario's running processes.

use super::deployment::Deployment;
use super::file::ProbeSpec;
use super::probe::Probe;
use super::trial::probes;
use crate::launch::running::Process;
use kvnode_support::os::Signal;
use kvnode_support::os::clock::{self, MS, Nanos, SECOND};
use kvnode_support::thread::lock;
use kvnode_values::rng::Rng;
use std::sync::Mutex;

const READY_TIMEOUT: Nanos = 120 * SECOND;
/// Between two looks at a process that is not ready yet, at the least.
const READY_EVERY: Nanos = 20 * MS;

/// Its processes end when it is dropped, or when the thread that started them does.
pub(super) struct System<'a> {
    pub deployment: &'a Deployment,
    running: Mutex<Vec<Process>>,
}

impl<'a> System<'a> {
    /// Returns once all are ready.
    pub(super) fn start(deployment: &'a Deployment) -> Result<Self, String> {
        let system = Self { deployment, running: Mutex::default() };
        let all = 0..deployment.processes.len();
        for process in all.clone() {
            lock(&system.running).push(deployment.start(process)?);
            system.await_probe(process, &deployment.group_of(process).started, "did not start")?;
        }
        for process in all {
            system.await_probe(
                process,
                &deployment.group_of(process).ready,
                "did not become ready",
            )?;
        }
        system.adopt_descendants();
        Ok(system)
    }

    fn adopt_descendants(&self) {
        lock(&self.running).iter_mut().for_each(Process::adopt_descendants);
    }

    /// With all that it has started.
    pub(super) fn signal(&self, process: usize, signal: Signal) -> Result<(), String> {
        lock(&self.running)[process].signal_all(signal)
    }

    /// Fails if any process but these has ended.
    pub(super) fn check_running(&self, except: &[usize]) -> Result<(), String> {
        for (place, process) in lock(&self.running).iter_mut().enumerate() {
            if let Some(why) = process.ended().filter(|_| !except.contains(&place)) {
                return Err(format!("{} ended: {why}", self.deployment.processes[place].name));
            }
        }
        Ok(())
    }

    /// Tries until there is an answer, while every process runs.
    fn await_answer<T>(&self, mut answer: impl FnMut() -> Option<T>) -> Result<Option<T>, String> {
        let until = clock::now() + READY_TIMEOUT;
        loop {
            self.check_running(&[])?;
            match answer() {
                None if clock::now() < until => clock::sleep_until(clock::now() + READY_EVERY),
                answer => return Ok(answer),
            }
        }
    }

    fn await_probe(
        &self,
        process: usize,
        spec: &Option<ProbeSpec>,
        failure: &str,
    ) -> Result<(), String> {
        let Some(spec) = spec else { return Ok(()) };
        for mut probe in probes(self.deployment, spec, process)? {
            if self.await_answer(|| probe.holds().then_some(()))?.is_none() {
                let name = &self.deployment.processes[process].name;
                return Err(format!(
                    "{name} {failure} in {} s; {}",
                    READY_TIMEOUT / SECOND,
                    probe.last_seen()
                ));
            }
        }
        Ok(())
    }

    pub(super) fn pick_victims(&self, count: usize, rng: &mut Rng) -> Result<Vec<usize>, String> {
        let rule = &self.deployment.scenario.victim;
        let mut candidates = self.deployment.members(&rule.among)?;
        rng.shuffle(&mut candidates);
        let with_probes = |process| {
            let all = rule.condition.as_ref().map(|spec| probes(self.deployment, spec, process));
            Ok((process, all.transpose()?.unwrap_or_default()))
        };
        let mut candidates: Vec<_> =
            candidates.into_iter().map(with_probes).collect::<Result<_, String>>()?;
        let fits = |(process, probes): &mut (usize, Vec<Probe>)| {
            probes.iter_mut().all(Probe::holds).then_some(*process)
        };
        let found = self.await_answer(|| {
            let victims: Vec<_> = candidates.iter_mut().filter_map(fits).take(count).collect();
            (victims.len() == count).then_some(victims)
        })?;
        let too_few = if count == 1 { "none".into() } else { format!("fewer than {count}") };
        found.ok_or(format!("the victim's probe held for {too_few} of {}", rule.among))
    }
}

impl Drop for System<'_> {
    fn drop(&mut self) {
        self.adopt_descendants();
    }
}
