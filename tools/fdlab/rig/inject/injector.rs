//! One trial: warm up, wait for a phase of the heartbeat cycle, cause the fault, watch, and judge.

use super::log::InjectorLog;
use super::machine::{self, MACHINE_FAILED};
use super::monitored::stamped;
use super::pair::{DID_NOT_START, HOST_B, LinkPlan, Pair, PairPlan, holds_on};
use super::plan::{TrialPlan, TrialSettings};
use crate::hold_ups::HoldUpMeter;
use crate::launch::procfs::UsageMeter;
use crate::launch::wait::wait_for;
use crate::network::{Cut, Network};
use crate::proxy::Proxy;
use crate::remote::node::RemoteNode;
use crate::subject::Subject;
use fdlab_model::fault::{Fault, RESUME_EVENT};
use fdlab_model::judge::discover::{DETECTOR_LOG, RunFolder};
use fdlab_model::judge::evidence::{Declaration, InjectedFault};
use fdlab_model::judge::log_mistake::likely_mistake;
use fdlab_model::judge::rules::{self, default_wait_ms};
use fdlab_model::judge::trial::Trial;
use fdlab_model::record::Moment;
use fdlab_model::setup::{RunEnd, RunStart, Setup};
use kvnode_detector::eventlog::name;
use kvnode_detector::wire::client::Client;
use kvnode_detector::wire::message::Message;
use kvnode_support::cli::{Context, Result};
use kvnode_support::os::clock::{self, MS, Nanos, SECOND, Stamp, US};
use kvnode_support::os::{Signal, sched};
use kvnode_support::scoped as threads;
use kvnode_values::millis::Millis;
use serde_json::json;
use std::io;
use std::time::Duration;

/// How many heartbeat cycles the injector tries, if it keeps waking too late for its phase.
const PHASE_ATTEMPTS: usize = 5;
/// As long as the default warm-up.
const SLOW_START: Nanos = 2 * SECOND;

/// An error means that the results could not be written; a node's failure is an invalid trial.
pub fn run(settings: &TrialSettings, plan: &TrialPlan) -> Result<Trial> {
    // A thread of its own: the nodes inherit its class and die with it, and it can then leave
    // the real-time class without affecting the next trial.
    let outcome = std::thread::scope(|scope| {
        threads::spawn(scope, || record(settings, plan)).map(threads::join)
    });
    outcome.context(&plan.run_id)?.context(format!("cannot write {}", plan.folder.display()))
}

fn record(settings: &TrialSettings, plan: &TrialPlan) -> io::Result<Trial> {
    let wait_ms = settings.wait_ms.unwrap_or(default_wait_ms(plan.timing.timeout_ms));
    let mut log = InjectorLog::create(&plan.folder, &plan.run_id, plan.timing)?;
    let start = RunStart {
        wait_ms: settings.wait_ms,
        warmup_ms: Some(settings.warmup_ms),
        ..settings.subject.run_start(plan.seed, settings.jobs)
    };
    log.event("run_start", clock::stamp(), start)?;

    let mut injector =
        Injector { settings, plan, log, wait_ms, end: RunEnd::default(), failure: Ok(()) };
    let invalid = injector.run_pair().err();
    sched::leave_realtime();
    let Injector { mut log, end, failure, .. } = injector;
    failure?;
    let disk = machine::probe_disk(&plan.folder);

    let read = || rules::read(&RunFolder::ours(&plan.folder), true, &mut Vec::new()).swap_remove(0);
    let seen = read().evidence;
    let unanswered =
        seen.detector.missing_ack_reason().filter(|_| !end.declared_at_start).map(|reason| {
            let log = plan.folder.join(DETECTOR_LOG);
            likely_mistake(&log, clock::wall_ms() as f64).unwrap_or(reason.into())
        });
    let mut invalid = invalid.or(unanswered);
    // A declaration that is in the log stands, whatever else went wrong.
    if invalid.is_some() || seen.detector.declared.is_none() {
        let shortage = disk.err().map(|error| error.to_string());
        let shortage = shortage.or_else(|| machine::shortage(&plan.folder, invalid.as_deref()));
        invalid = shortage.map(|what| format!("{MACHINE_FAILED}: {what}")).or(invalid);
    }
    if let Some(Declaration { at: declared, extra }) = seen.detector.declared
        && let Some(InjectedFault { at: failed, .. }) = seen.injector.fault
    {
        let latency = json!({
            "t_fail": failed.wall_ms as u64,
            "detection_latency_ms": (declared.wall_ms - failed.wall_ms) as i64,
            "detection_latency_us": declared.exact_us_since(failed).map(|us| us as i64),
        });
        let mono_us = declared.mono_us.map(|us| us as u64);
        log.line(
            name::DECLARED_DEAD,
            declared.wall_ms as u64,
            latency,
            json!({ "mono_us": mono_us, "cause": extra.cause.0 }),
        )?;
    }
    log.event("run_end", clock::stamp(), RunEnd { invalid, ..end })?;
    Ok(read())
}

/// What the machine ran out of, if that is what spoiled the trial.
pub fn machine_failure(trial: &Trial) -> Option<&str> {
    trial.why_invalid().filter(|reason| reason.starts_with(MACHINE_FAILED))
}

/// Why a node did not start, if one did not. Further trials would most likely fail the same way.
pub fn start_failure(trial: &Trial) -> Option<&str> {
    trial.why_invalid().filter(|reason| reason.contains(DID_NOT_START))
}

fn answers_pings(pair: &Pair) -> bool {
    let ping = Message::Ping { seq: Some(0), ts_ms: Some(clock::wall_ms()), identify: false };
    let address = pair.b_address.into();
    holds_on(pair.network.as_ref().map(|network| network.host(HOST_B)), || {
        Client::connect(&address, Duration::from_secs(1))
            .is_ok_and(|mut client| matches!(client.call(&ping), Ok(Message::Ack { .. })))
    })
}

/// One trial under way, and what it has to report at its end.
struct Injector<'a> {
    settings: &'a TrialSettings,
    plan: &'a TrialPlan,
    log: InjectorLog,
    wait_ms: Millis,
    end: RunEnd,
    /// The first failure to write `log`. It is reported once the nodes have ended.
    failure: io::Result<()>,
}

impl Injector<'_> {
    /// The error is the reason why the trial is invalid.
    fn run_pair(&mut self) -> std::result::Result<(), String> {
        let Subject { launcher, setup, .. } = &self.settings.subject;
        let plan = self.plan;
        let is_direct = setup.fault.losses().is_none() && setup.link.is_direct();
        let link = (!is_direct).then_some(LinkPlan { link: setup.link, seed: plan.seed });
        let mut pair = PairPlan {
            launcher,
            folder: &plan.folder,
            run_id: &plan.run_id,
            timing: plan.timing,
            link,
        }
        .start()?;
        sched::keep_time();
        // What the switch did while the nodes were starting spoils nothing.
        let _ = pair.network.as_ref().map(Network::take_report);
        let outcome = self.inject_and_watch(&mut pair).and_then(|()| {
            let one_way = self.real_delay(&mut pair);
            self.end.remote = pair.b.remote().map(|node| node.account(one_way)).transpose()?;
            let Some(network) = &pair.network else { return Ok(()) };
            let report = network.take_report().map_err(|error| error.to_string())?;
            report.check(plan.timing.interval_ms.nanos())
        });
        let lost =
            pair.b.remote().and_then(|node| Some(format!("{MACHINE_FAILED}: {}", node.lost()?)));
        let saved = pair.finish(setup.fault == Fault::Stop, &plan.folder);
        if self.failure.is_ok() {
            self.failure = saved;
        }
        lost.map_or(outcome, Err)
    }

    /// One way to B's host, without what a proxy adds.
    fn real_delay(&self, pair: &mut Pair) -> Nanos {
        let Some(node) = pair.b.remote() else { return 0 };
        let is_direct = |_: &f64| self.settings.subject.setup.link.is_direct();
        let logged_us = pair.log.least_round_trip_us.filter(is_direct);
        logged_us.map_or(node.one_way, |us| (us.min(1e9) / 2.0 * US as f64) as Nanos)
    }

    fn inject_and_watch(&mut self, pair: &mut Pair) -> std::result::Result<(), String> {
        let Setup { fault, observe_ms, .. } = self.settings.subject.setup;
        let started = pair.a_started;
        let warm = started + self.settings.warmup_ms.nanos();
        self.sleep_until(warm.min(started + 20 * MS));
        let meter = UsageMeter::start(pair.a.pid);
        self.sleep_until(warm);
        // A log that shows pings will show the ack. Another program's log may be buffered, so
        // without pings it gets only the time that a slow start may take.
        let logs_pings = self.settings.subject.launcher.logs_pings();
        let is_quiet = || !logs_pings && clock::now() > started + SLOW_START;
        wait_for(self.plan.timing.timeout_ms.nanos() + SECOND, || {
            let log = pair.log.refresh();
            (log.acks > 0 || log.declared || (log.last_ping.is_none() && is_quiet())).then_some(())
        });
        for (name, ended) in [("A", pair.a.ended()), ("B", pair.b.ended())] {
            if let Some(why) = ended {
                return Err(format!("{name} ended before the fault: {why}"));
            }
        }
        // Without an ack, only a ping of our own tells a false death from a B that does not work.
        self.end.declared_at_start = pair.log.declared && pair.log.acks == 0 && answers_pings(pair);

        // Read now: threads that end after the declaration take their counters with them.
        self.end.usage = meter.and_then(|meter| meter.read());
        pair.b.remote().map(RemoteNode::synchronise).transpose()?;
        let mut hold_up_meter = HoldUpMeter::of(pair.a.pid);
        let before_fault = hold_up_meter.read();
        self.sleep_until_phase(pair);
        let failed = begin_fault(fault, pair)?;
        self.log_event(
            fault.event(),
            failed,
            json!({ "planned_phase": self.plan.phase, "pid": pair.b.pid() }),
        );

        if let Some(ms) = fault.length_ms() {
            self.sleep_until(failed.mono + ms.nanos());
            let resumed = end_fault(fault, pair)?;
            self.log_event(RESUME_EVENT, resumed, json!({}));
        }
        sched::leave_realtime();
        match observe_ms {
            Some(ms) => self.sleep_until(failed.mono + ms.nanos()),
            None => self.await_declaration(pair, failed.mono),
        }
        self.end.hold_ups = Some(hold_up_meter.read().since(&before_fault));
        if fault == Fault::None && !pair.log.refresh().declared {
            self.end.usage = meter.and_then(|meter| meter.read()).or(self.end.usage);
        }
        self.sleep_until(clock::now() + self.settings.linger_ms.nanos());

        let gone = || pair.b.is_gone(pair.b_port.address()).then_some(());
        if fault == Fault::Kill && wait_for(SECOND, gone).is_none() {
            return Err("B outlived the kill".into());
        }
        match pair.a.ended() {
            Some(why) if !pair.log.refresh().declared => {
                Err(format!("A ended without declaring: {why}"))
            }
            _ => Ok(()),
        }
    }

    /// Returns at the wanted phase, counted from a ping in A's log, else from A's start.
    fn sleep_until_phase(&mut self, pair: &mut Pair) {
        let interval = self.plan.timing.interval_ms.nanos();
        // The cycle that matters is the one where the fault acts.
        let Setup { fault, link, .. } = self.settings.subject.setup;
        let delay = (link.delay_to_ms(fault) * MS as f64) as Nanos;
        let at_b = (self.plan.phase * interval as f64) as Nanos + delay + self.real_delay(pair);
        // A signal to another host must set out earlier.
        let signals_b = matches!(fault, Fault::Kill | Fault::Stop | Fault::Pause(_));
        let lead = pair.b.remote().filter(|_| signals_b).map_or(0, |node| node.request_delay());
        let offset = at_b + lead.next_multiple_of(interval) - lead;
        for _ in 0..PHASE_ATTEMPTS {
            let ping = pair.log.refresh().last_ping;
            let now = clock::stamp();
            let origin = ping.map_or(pair.a_started, |ping| on_our_clock(ping, now));
            let first = origin + offset;
            let due =
                first + (now.mono + 200 * US).saturating_sub(first).div_ceil(interval) * interval;
            self.sleep_until(due);
            if clock::now() - due <= (interval / 20).max(500 * US) {
                return;
            }
        }
    }

    /// Stays asleep until the declaration is due: polling would keep a core awake, and a core
    /// that is awake runs the detector's timer sooner.
    fn await_declaration(&mut self, pair: &mut Pair, failed: Nanos) {
        let give_up = failed + self.wait_ms.nanos();
        let Setup { fault, link, .. } = self.settings.subject.setup;
        let settings =
            pair.log.settings.as_ref().filter(|settings| settings.sees_evidence_of(fault));
        let evidence_ms =
            settings.and_then(|settings| settings.model_ms(self.plan.timing, &link, fault));
        let due_ms = evidence_ms.and_then(Millis::from_f64).unwrap_or(self.plan.timing.timeout_ms);
        let mut next = failed + due_ms.nanos() + 13 * MS;
        loop {
            self.sleep_until(next.min(give_up));
            if pair.log.refresh().declared || next >= give_up || pair.a.ended().is_some() {
                return;
            }
            next = clock::now() + 20 * MS;
        }
    }

    fn sleep_until(&mut self, due: Nanos) {
        let due = due.max(clock::now());
        clock::sleep_until(due);
        self.end.injector_late_us = self.end.injector_late_us.max(Some((clock::now() - due) / US));
    }

    fn log_event(&mut self, event: &str, at: Stamp, extra: serde_json::Value) {
        if self.failure.is_ok() {
            self.failure = self.log.event(event, at, extra);
        }
    }
}

/// Returns the moment just before the fault.
fn begin_fault(fault: Fault, pair: &mut Pair) -> std::result::Result<Stamp, String> {
    match fault {
        Fault::Kill => pair.b.signal(Signal::SIGKILL),
        Fault::Stop | Fault::Pause(_) => pair.b.signal(Signal::SIGSTOP),
        Fault::PauseObserver(_) => stamped(|| pair.a.signal(Signal::SIGSTOP)),
        _ => stamped(|| change_link(pair, fault, true)),
    }
}

/// Undoes a fault that has a length.
fn end_fault(fault: Fault, pair: &mut Pair) -> std::result::Result<Stamp, String> {
    match fault {
        Fault::Pause(_) => pair.b.signal(Signal::SIGCONT),
        Fault::PauseObserver(_) => stamped(|| pair.a.signal(Signal::SIGCONT)),
        _ => stamped(|| change_link(pair, fault, false)),
    }
}

/// Begins or ends a fault of the link, and does nothing for any other.
fn change_link(pair: &Pair, fault: Fault, begins: bool) -> std::result::Result<(), String> {
    if let Some((network, losses)) = pair.network.as_ref().zip(fault.losses()) {
        network.cut(Cut::around([HOST_B], if begins { losses } else { [0.0; 2] }));
    }
    let change = |proxy: &Proxy| match fault {
        Fault::Blackhole => {
            proxy.blackhole();
            Ok(())
        }
        Fault::Outage(_) if begins => proxy.begin_outage(),
        Fault::Outage(_) => proxy.end_outage(),
        _ => Ok(()),
    };
    pair.proxy.iter().try_for_each(change).map_err(|error| format!("cannot drop packets: {error}"))
}

/// A logged time on our monotonic clock. It goes by the wall clock if the log has no monotonic
/// time, or counts it from another origin.
pub(crate) fn on_our_clock(logged: Moment, now: Stamp) -> Nanos {
    let present = Moment { wall_ms: now.wall_ms as f64, mono_us: Some((now.mono / US) as f64) };
    let at = match logged.mono_us {
        Some(us) if logged.shares_origin(present) => us * US as f64,
        _ => now.mono as f64 - (now.wall_ms as f64 - logged.wall_ms) * MS as f64,
    };
    (at as Nanos).min(now.mono)
}
