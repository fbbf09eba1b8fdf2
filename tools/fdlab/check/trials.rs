//! The trials behind the checklist. Each catches a mistake that the others let through.

use super::timing::LoggedTimes;
use fdlab_model::fault::Fault;
use fdlab_model::judge::trial::Trial;
use fdlab_model::setup::Setup;
use fdlab_rig::inject::injector;
use fdlab_rig::inject::plan::{TrialPlan, TrialSettings};
use fdlab_rig::launch::launcher::Launcher;
use fdlab_rig::subject::Subject;
use kvnode_support::cli::Result;
use kvnode_support::os::clock;
use kvnode_values::millis::ms;
use kvnode_values::timing::{MAX_INTERVAL_MS, MAX_TIMEOUT_MS, MIN_INTERVAL_MS, Timing};
use std::path::Path;

/// One trial to run, in the folder of that name.
pub(super) struct Probe {
    pub folder: &'static str,
    pub fault: Fault,
    pub timing: Timing,
}

/// A trial that has run, and its raw logs' times.
pub(super) struct Probed {
    pub trial: Trial,
    pub times: LoggedTimes,
}

/// A kill; a stop, in which pings can still be sent; a stop at another setting; and a short pause.
pub(super) fn probes(timing: Timing) -> [Probe; 4] {
    let Timing { interval_ms, timeout_ms } = timing;
    // Whole numbers, since an implementation need take no others.
    let slower = Timing {
        interval_ms: ms((interval_ms * 3 / 2).rounded_up()).min(MAX_INTERVAL_MS),
        timeout_ms: ms((timeout_ms * 5 / 2).rounded_up()).min(MAX_TIMEOUT_MS),
    };
    let pause_ms = (timeout_ms.saturating_sub(interval_ms) * 3 / 5).max(MIN_INTERVAL_MS);
    [
        Probe { folder: "trial", fault: Fault::Kill, timing },
        Probe { folder: "stop", fault: Fault::Stop, timing },
        Probe { folder: "second-setting", fault: Fault::Stop, timing: slower },
        Probe { folder: "pause", fault: Fault::Pause(pause_ms), timing },
    ]
}

impl Probe {
    pub(super) fn run(
        &self,
        launcher: &Launcher,
        implementation: &str,
        out: &Path,
    ) -> Result<Probed> {
        let Self { folder, fault, timing } = *self;
        // Long enough for a detector that repeats itself to do so.
        let settle_ms = timing.timeout_ms + timing.interval_ms * 2;
        let conditions = TrialSettings {
            subject: Subject {
                launcher: launcher.clone(),
                setup: Setup {
                    implementation: implementation.into(),
                    fault,
                    observe_ms: fault.length_ms().map(|ms| ms + settle_ms),
                    ..Default::default()
                },
                number: 0,
            },
            warmup_ms: (timing.interval_ms * 12).max(ms(1000)),
            wait_ms: None,
            linger_ms: if fault.lasts() { settle_ms } else { ms(0) },
            jobs: 1,
        };
        let run_id = timing.run_id(clock::wall_ms());
        let run_id = if fault == Fault::Kill { run_id } else { format!("{run_id}_{folder}") };
        let plan = TrialPlan { run_id, folder: out.join(folder), timing, phase: 0.5, seed: 0 };
        let trial = injector::run(&conditions, &plan)?;
        Ok(Probed { times: LoggedTimes::read(&trial, timing, fault)?, trial })
    }
}
