//! One trial: start the processes, hurt the victims, watch the others, heal, and watch again.

use super::conditions::Conditions;
use super::deployment::{Deployment, Viewpoint};
use super::file::ProbeSpec;
use super::injection::Injection;
use super::observation::{Observation, Relation, Sighting};
use super::probe::Probe;
use super::result::TrialResult;
use super::system::System;
use super::wrong_verdicts::count_during;
use crate::launch::wait::wait_for;
use fdlab_model::fault::Fault;
use kvnode_support::os::clock::{self, MS, Nanos};
use kvnode_values::rng::Rng;
use std::collections::BTreeMap;

const LONGEST_MS: u64 = 86_400_000;

/// The scenario's times, with this trial's settings.
pub struct TrialTimes {
    cycle: Nanos,
    warmup: Nanos,
    wait: Nanos,
    after: Nanos,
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
        after: span(scenario.after_ms.as_ref(), "after_ms", 3000)?,
    })
}

/// The places of all the processes that are watched, victims included.
pub fn observers(deployment: &Deployment) -> Result<Vec<usize>, String> {
    let mut all = Vec::new();
    for group in &deployment.scenario.observers.0 {
        all.extend(deployment.members(&group.0)?);
    }
    all.sort_unstable();
    all.dedup();
    Ok(all)
}

/// One probe, or if it speaks of `{other...}`, one for each other process of the group.
pub fn probes(deployment: &Deployment, spec: &ProbeSpec, own: usize) -> Result<Vec<Probe>, String> {
    if !spec.speaks_of("other") {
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

/// Fills in the result. The error is the reason why the trial is invalid.
pub fn run(
    deployment: &Deployment,
    conditions: &Conditions,
    result: &mut TrialResult,
    rng: &mut Rng,
) -> Result<(), String> {
    let system = &System::start(deployment)?;
    let victims = &system.pick_victims(conditions.victims, rng)?;
    let names: Vec<_> = victims.iter().map(|&it| &*deployment.processes[it].name).collect();
    result.victim = names.join(" ");
    let trial = ScenarioTrial {
        deployment,
        injection: Injection { system, fault: result.fault, victims },
        times: times(deployment)?,
        observe: conditions.observe_ms.nanos(),
    };
    // What the switch did while all were starting spoils nothing.
    let switch_report = || deployment.network.as_ref().map(|it| it.take_report()).transpose();
    switch_report().map_err(|error| error.to_string())?;
    let bystanders = trial.undivided()?;
    let (counts, ()) = count_during(deployment, &bystanders, || trial.inject_and_watch(result))?;
    trial.add_wrong_verdicts(&bystanders, counts, result);
    if let Some(report) = switch_report().map_err(|error| error.to_string())? {
        result.switch_late_ms = Some(report.latest as f64 / MS as f64);
        report.check(trial.times.cycle)?;
    }
    result.outcome = result.judge();
    Ok(())
}

fn ms_since(start: Nanos, sighting: Option<Sighting>) -> Option<f64> {
    sighting.map(|sighting| (sighting.by as f64 - start as f64) / MS as f64)
}

/// A trial whose processes are ready, and whose victims are chosen.
struct ScenarioTrial<'a> {
    deployment: &'a Deployment,
    injection: Injection<'a>,
    times: TrialTimes,
    /// The length of a passing fault that has none of its own.
    observe: Nanos,
}

impl ScenarioTrial<'_> {
    fn relations(&self, subjects: &[usize]) -> Result<Vec<Relation>, String> {
        let of_one = |observer| subjects.iter().map(move |&subject| Relation { observer, subject });
        let all = observers(self.deployment)?.into_iter().flat_map(of_one);
        Ok(all.filter(|it| it.observer != it.subject).collect())
    }

    /// Those in which a verdict finds a victim.
    fn with_victims(&self) -> Result<Vec<Relation>, String> {
        let mut all = self.relations(self.injection.victims)?;
        all.retain(|it| {
            !self.injection.hits(it.observer) && !self.injection.victims.contains(&it.observer)
        });
        if all.is_empty() { Err("the fault hits every observer".into()) } else { Ok(all) }
    }

    /// Those in which any verdict is wrong: the subject runs, and the observer can reach it.
    fn undivided(&self) -> Result<Vec<Relation>, String> {
        let (scenario, injection) = (&self.deployment.scenario, &self.injection);
        let names_victim = scenario.detection.speaks_of("victim");
        let mut all = match names_victim {
            true => self.relations(&self.deployment.members(&scenario.victim.among)?)?,
            false => self.relations(&injection.victims[..1])?,
        };
        all.retain(|it| match [it.observer, it.subject].map(|process| injection.hits(process)) {
            [false, false] => true,
            // An observer that wakes must not blame its own pause on the others.
            [true, false] if matches!(injection.fault, Fault::Pause(_) | Fault::Stop) => {
                names_victim
            }
            [true, false] if injection.is_only_lossy() => names_victim,
            [false, true] => injection.is_only_lossy(),
            [true, true] => injection.fault.losses().is_some() && names_victim,
            _ => false,
        });
        Ok(all)
    }

    fn add_wrong_verdicts(
        &self,
        relations: &[Relation],
        counts: Vec<usize>,
        result: &mut TrialResult,
    ) {
        for (relation, count) in relations.iter().zip(counts) {
            let all = result.wrong_verdicts.get_or_insert_default();
            if count > 0 {
                *all.entry(relation.describe(self.deployment)).or_default() += count;
            }
        }
    }

    fn by_name(
        &self,
        relations: &[Relation],
        times_ms: impl Iterator<Item = Option<f64>>,
    ) -> BTreeMap<String, Option<f64>> {
        let name = |relation: &Relation| match self.injection.victims {
            [_] => self.deployment.processes[relation.observer].name.clone(),
            _ => relation.describe(self.deployment),
        };
        relations.iter().map(name).zip(times_ms).collect()
    }

    /// One for each relation, or none. In a log, only further lines count.
    fn recovery_probes(&self, relations: &[Relation]) -> Result<Vec<Probe>, String> {
        let Some(spec) = &self.deployment.scenario.recovery else { return Ok(Vec::new()) };
        let start = |relation: &Relation| {
            let mut probe = relation.probe(self.deployment, spec)?;
            if probe.reads_log() {
                probe.start_from_now();
            }
            Ok(probe)
        };
        relations.iter().map(start).collect()
    }

    fn inject_and_watch(&self, result: &mut TrialResult) -> Result<(), String> {
        let (deployment, relations) = (self.deployment, self.with_victims()?);
        let first_look = |relation: &Relation| {
            let mut probe = relation.probe(deployment, &deployment.scenario.detection)?;
            if probe.start_from_now() {
                return Ok(probe);
            }
            let name = &deployment.processes[relation.observer].name;
            Err(format!("the detection probe does not work on {name}; {}", probe.last_seen()))
        };
        let probes = relations.iter().map(first_look).collect::<Result<_, _>>()?;
        let recoveries = self.recovery_probes(&relations)?;
        let TrialTimes { cycle, warmup, .. } = self.times;
        let due = clock::now() + warmup + (result.phase * cycle as f64) as Nanos;
        let (watch, span) = Observation::during(probes, |watch| {
            self.await_until(due, || false)?;
            self.hurt_and_heal(watch, &relations, recoveries, result)
        })?;
        let sightings: Vec<_> =
            watch.sightings().map(|it| it.filter(|it| it.by <= span.until)).collect();
        result.knew_ms =
            self.by_name(&relations, sightings.iter().map(|&it| ms_since(span.fault, it)));
        let widths_ms =
            sightings.iter().flatten().map(|it| (it.by - it.not_before) as f64 / MS as f64);
        result.resolution_ms = widths_ms.reduce(f64::max);
        result.last_seen = watch.last_seen();
        Ok(())
    }

    fn hurt_and_heal(
        &self,
        watch: &Observation,
        relations: &[Relation],
        recoveries: Vec<Probe>,
        result: &mut TrialResult,
    ) -> Result<WatchedSpan, String> {
        let Injection { system, fault: kind, .. } = self.injection;
        system.check_running(&[])?;
        let length = match kind.lasts() {
            true => self.times.wait,
            false => kind.length_ms().map_or(self.observe, |ms| ms.nanos()),
        };
        let fault = clock::now();
        let is_settled = || kind.lasts() && watch.sightings().all(|it| it.is_some());
        let held =
            self.injection.begin().and_then(|()| self.await_until(fault + length, is_settled));
        if let Err(why) = held {
            // The user's command may have changed something that outlasts the trial.
            let _ = self.injection.undo();
            return Err(why);
        }
        let until = if kind.lasts() { clock::now() } else { fault + length + self.times.after };
        let can_show_recovery = self.deployment.scenario.recovery.is_some();
        if kind != Fault::Kill && (kind != Fault::Stop || can_show_recovery) {
            let all = relations.iter().copied().zip(recoveries).zip(watch.sightings());
            self.heal(all.filter_map(|(it, sighting)| sighting.map(|_| it)).collect(), result)?;
        }
        Ok(WatchedSpan { fault, until })
    }

    /// Undoes the fault, times the recovery of those that `knew`, and watches for a while longer.
    fn heal(
        &self,
        mut knew: Vec<(Relation, Probe)>,
        result: &mut TrialResult,
    ) -> Result<(), String> {
        // One that has taken the victim back during the fault has no recovery left to time.
        let early = knew.extract_if(.., |(_, probe)| probe.reads_log() && probe.holds());
        let mut recovered: Vec<_> = early.map(|(relation, _)| relation).collect();
        let (knew, probes): (Vec<_>, Vec<_>) = knew.into_iter().unzip();
        let healed = clock::now();
        self.injection.undo()?;
        let (watch, ()) = Observation::during(probes, |watch| {
            self.await_until(healed + self.times.wait, || watch.sightings().all(|it| it.is_some()))
        })?;
        result.recovered_ms = self.by_name(&knew, watch.sightings().map(|it| ms_since(healed, it)));

        // An observer that has taken the victim back can reach it, so another verdict is wrong.
        let timed = knew.iter().zip(watch.sightings()).filter(|(_, it)| it.is_some());
        recovered.extend(timed.map(|(&relation, _)| relation));
        // The others are counted all along.
        recovered.retain(|it| self.injection.hits(it.subject) && !self.injection.is_only_lossy());
        recovered.sort_by_key(|it| it.observer);
        let settle = || self.await_until(clock::now() + self.times.after, || false);
        let (counts, ()) = count_during(self.deployment, &recovered, settle)?;
        self.add_wrong_verdicts(&recovered, counts, result);
        Ok(())
    }

    /// Returns at that time, or sooner if it `is_settled`. Fails if a process ends by itself.
    fn await_until(&self, until: Nanos, is_settled: impl Fn() -> bool) -> Result<(), String> {
        let look = || match self.injection.system.check_running(self.injection.mortal()) {
            _ if is_settled() => Some(Ok(())),
            Ok(()) => None,
            Err(why) => Some(Err(why)),
        };
        wait_for(until.saturating_sub(clock::now()), look).unwrap_or(Ok(()))
    }
}

/// From the fault to the last moment at which a sighting counts.
#[derive(Clone, Copy)]
struct WatchedSpan {
    fault: Nanos,
    until: Nanos,
}
