//! One trial: start the processes, wait until they are ready, hurt one, and watch the others.

use super::deployment::{Deployment, Viewpoint};
use super::file::ProbeSpec;
use super::observation::{Observation, Observer, Sighting};
use super::probe::Probe;
use super::result::TrialResult;
use crate::launch::running::Process;
use crate::launch::wait::wait_for;
use fdlab_model::fault::Fault;
use kvnode_support::os::Signal;
use kvnode_support::os::clock::{self, MS, Nanos, SECOND};
use kvnode_support::scoped as threads;
use kvnode_values::rng::Rng;

const READY_TIMEOUT: Nanos = 120 * SECOND;
/// Between two looks at a process that is not ready yet, at the least.
const READY_EVERY: Nanos = 20 * MS;
/// How long a pause is watched after its end.
const AFTER_PAUSE: Nanos = 3 * SECOND;
const LONGEST_MS: u64 = 86_400_000;

/// The scenario's times, with this trial's settings.
pub struct TrialTimes {
    cycle: Nanos,
    warmup: Nanos,
    wait: Nanos,
}

/// A trial under way. Its processes end when it is dropped.
pub struct ScenarioTrial<'a> {
    deployment: &'a Deployment,
    running: Vec<Process>,
}

pub fn times(deployment: &Deployment) -> Result<TrialTimes, String> {
    let scenario = &deployment.scenario;
    let span = |text, field, usual_ms| {
        Ok::<_, String>(deployment.number(text, field, usual_ms, 0..=LONGEST_MS)? * MS)
    };
    Ok(TrialTimes {
        cycle: span(scenario.cycle_ms.as_ref(), "cycle_ms", 1000)?,
        warmup: span(scenario.warmup_ms.as_ref(), "warmup_ms", 2000)?,
        wait: span(scenario.wait_ms.as_ref(), "wait_ms", 60_000)?,
    })
}

pub fn observers(deployment: &Deployment, victim: usize) -> Result<Vec<usize>, String> {
    let mut all = Vec::new();
    for group in &deployment.scenario.observers.0 {
        all.extend(deployment.members(&group.0)?.into_iter().filter(|&process| process != victim));
    }
    all.sort_unstable();
    all.dedup();
    if all.is_empty() { Err("there is no observer but the victim".into()) } else { Ok(all) }
}

/// One probe, or if it speaks of `{other...}`, one for each other process of the group.
pub fn probes(deployment: &Deployment, spec: &ProbeSpec, own: usize) -> Result<Vec<Probe>, String> {
    if !serde_json::json!(spec).to_string().contains("{other.") {
        return Ok(vec![Probe::new(spec, deployment, Viewpoint::of(own))?]);
    }
    let others =
        deployment.members(&deployment.group_of(own).name)?.into_iter().filter(|&it| it != own);
    others
        .map(|other| {
            Probe::new(spec, deployment, Viewpoint { other: Some(other), ..Viewpoint::of(own) })
        })
        .collect()
}

pub fn detection(deployment: &Deployment, own: usize, victim: usize) -> Result<Probe, String> {
    let viewpoint = Viewpoint { victim: Some(victim), ..Viewpoint::of(own) };
    Probe::new(&deployment.scenario.detection, deployment, viewpoint)
}

impl<'a> ScenarioTrial<'a> {
    /// Fills in the result. The error is the reason why the trial is invalid.
    pub fn run(
        deployment: &'a Deployment,
        result: &mut TrialResult,
        rng: &mut Rng,
    ) -> Result<(), String> {
        let mut trial = Self { deployment, running: Vec::new() };
        let all = 0..deployment.processes.len();
        for process in all.clone() {
            trial.running.push(deployment.start(process)?);
            trial.await_probe(process, &deployment.group_of(process).started, "did not start")?;
        }
        for process in all {
            trial.await_probe(
                process,
                &deployment.group_of(process).ready,
                "did not become ready",
            )?;
        }
        let victim = trial.pick_victim(rng)?;
        trial.running.iter_mut().for_each(Process::adopt_descendants);
        result.victim = deployment.processes[victim].name.clone();
        trial.inject_and_watch(victim, result)
    }

    /// Fails if any process but `except` has ended.
    fn check_running(&mut self, except: Option<usize>) -> Result<(), String> {
        for (place, process) in self.running.iter_mut().enumerate() {
            if let Some(why) = process.ended().filter(|_| Some(place) != except) {
                return Err(format!("{} ended: {why}", self.deployment.processes[place].name));
            }
        }
        Ok(())
    }

    /// Tries until there is an answer, while every process runs.
    fn await_answer<T>(
        &mut self,
        mut answer: impl FnMut() -> Option<T>,
    ) -> Result<Option<T>, String> {
        let until = clock::now() + READY_TIMEOUT;
        loop {
            self.check_running(None)?;
            match answer() {
                None if clock::now() < until => clock::sleep_until(clock::now() + READY_EVERY),
                answer => return Ok(answer),
            }
        }
    }

    fn await_probe(
        &mut self,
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

    fn pick_victim(&mut self, rng: &mut Rng) -> Result<usize, String> {
        let deployment = self.deployment;
        let rule = &deployment.scenario.victim;
        let mut candidates = deployment.members(&rule.among)?;
        rng.shuffle(&mut candidates);
        let Some(spec) = &rule.condition else { return Ok(candidates[0]) };
        let of_each = candidates.iter().map(|&process| probes(deployment, spec, process));
        let mut of_each = of_each.collect::<Result<Vec<_>, _>>()?;
        let found = self
            .await_answer(|| of_each.iter_mut().position(|all| all.iter_mut().all(Probe::holds)))?;
        Ok(candidates
            [found.ok_or(format!("the victim's probe held for none of {}", rule.among))?])
    }

    fn inject_and_watch(&mut self, victim: usize, result: &mut TrialResult) -> Result<(), String> {
        let deployment = self.deployment;
        let places = observers(deployment, victim)?;
        let mut watched = Vec::new();
        for (place, &process) in places.iter().enumerate() {
            let mut probe = detection(deployment, process, victim)?;
            let last_look = clock::now();
            if !probe.start_from_now() {
                let name = &deployment.processes[process].name;
                return Err(format!(
                    "the detection probe does not work on {name}; {}",
                    probe.last_seen()
                ));
            }
            watched.push(Observer { place, probe, last_look });
        }
        // A look at a log takes no time, but a question may hang, and must not hold up the others.
        let teams = match watched[0].probe.reads_log() {
            true => vec![watched],
            false => watched.into_iter().map(|observer| vec![observer]).collect(),
        };
        let watch = &Observation::new(places.len());
        let span = std::thread::scope(|scope| {
            let start = |team| threads::spawn(scope, move || watch.run(team)).map(drop);
            let started = teams.into_iter().try_for_each(start).map_err(|error| error.to_string());
            let span = started.and_then(|()| self.hurt(victim, result, watch));
            watch.end();
            span
        })?;
        let sightings: Vec<_> =
            watch.sightings().map(|it| it.filter(|it| it.by <= span.until)).collect();
        let names = places.iter().map(|&process| deployment.processes[process].name.clone());
        let after_fault_ms =
            |sighting: &Sighting| (sighting.by as f64 - span.fault as f64) / MS as f64;
        result.knew_ms =
            names.zip(sightings.iter().map(|it| it.as_ref().map(after_fault_ms))).collect();
        let widths_ms =
            sightings.iter().flatten().map(|it| (it.by - it.not_before) as f64 / MS as f64);
        result.resolution_ms = widths_ms.reduce(f64::max);
        result.outcome = result.judge();
        result.last_seen = watch.last_seen();
        Ok(())
    }

    fn hurt(
        &mut self,
        victim: usize,
        result: &TrialResult,
        watch: &Observation,
    ) -> Result<WatchedSpan, String> {
        let TrialTimes { cycle, warmup, wait } = times(self.deployment)?;
        clock::sleep_until(clock::now() + warmup + (result.phase * cycle as f64) as Nanos);
        self.check_running(None)?;
        let fault = clock::now();
        self.running[victim].signal_all(if result.fault == Fault::Kill {
            Signal::SIGKILL
        } else {
            Signal::SIGSTOP
        })?;
        let mut until = fault + wait;
        if let Some(ms) = result.fault.length_ms() {
            clock::sleep_until(fault + ms.nanos());
            self.running[victim].signal_all(Signal::SIGCONT)?;
            until = fault + ms.nanos() + AFTER_PAUSE;
        }
        let except = (result.fault == Fault::Kill).then_some(victim);
        let is_settled = || match self.check_running(except) {
            _ if watch.sightings().all(|sighting| sighting.is_some()) => Some(Ok(())),
            Ok(()) => None,
            Err(why) => Some(Err(why)),
        };
        wait_for(until.saturating_sub(clock::now()), is_settled).transpose()?;
        Ok(WatchedSpan { fault, until })
    }
}

impl Drop for ScenarioTrial<'_> {
    fn drop(&mut self) {
        self.running.iter_mut().for_each(Process::adopt_descendants);
    }
}

/// From the fault to the last moment at which a sighting counts.
#[derive(Clone, Copy)]
struct WatchedSpan {
    fault: Nanos,
    until: Nanos,
}
