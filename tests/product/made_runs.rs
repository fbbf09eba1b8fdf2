//! Logs of trials that never ran, so that every figure in them is known.

use crate::support::Dir;
use serde_json::{Value, json};

const KILL_MS: f64 = 1_700_000_002_000.0;

/// One trial at an interval of 100 ms.
#[derive(Clone, Copy)]
pub(crate) struct MadeRun {
    pub timeout_ms: u64,
    /// How long before the kill the last ping was sent and answered.
    pub last_ping_ms: f64,
    /// `None` if the detector never declares.
    pub latency_ms: Option<f64>,
}

impl MadeRun {
    /// A detector that declares `late_ms` after a timeout of 400 ms.
    pub(crate) fn late_by(late_ms: f64, last_ping_ms: f64) -> Self {
        Self { timeout_ms: 400, last_ping_ms, latency_ms: Some(400.0 - last_ping_ms + late_ms) }
    }

    pub(crate) fn write(self, dir: &Dir, folder: &str, number: usize) {
        let run_id = format!("fd_run_100_{}_{number}", self.timeout_ms);
        let line = |event: &str, ms: f64| -> String {
            let line: Value = json!({ "event": event, "run_id": run_id, "ts_ms": KILL_MS + ms });
            format!("{line}\n")
        };
        let mut detector = String::new();
        for before_ms in [200.0, 100.0, 0.0].map(|ms| ms + self.last_ping_ms) {
            detector += &(line("hb_ping_sent", -before_ms) + &line("hb_ack_recv", -before_ms));
        }
        detector += &match self.latency_ms {
            Some(ms) => line("declared_dead", ms),
            None => line("hb_ping_sent", 20_000.0),
        };
        dir.write(&format!("{folder}/{run_id}/injector.jsonl"), line("kill_b", 0.0));
        dir.write(&format!("{folder}/{run_id}/A.jsonl"), detector);
    }
}

/// Ten trials, whose kills come 5, 15, ... 95 ms after a ping.
pub(crate) fn write_cell(dir: &Dir, folder: &str, run: impl Fn(f64) -> MadeRun) {
    for index in 0..10 {
        run(5.0 + 10.0 * index as f64).write(dir, folder, index);
    }
}
