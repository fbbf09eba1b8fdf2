//! Runs fdlab's own commands as a user would, and times them.

use fdlab::sweep::cells::{self, SweepGrid};
use fdlab_rig::launch::launcher::Launcher;
use fdlab_rig::launch::{procfs, words};
use kvnode_support::cli::{Context, Result, failed};
use kvnode_support::os::{clock, process};
use std::fs::{self, File};
use std::path::Path;

/// What one run of an `fdlab` command printed, and what it cost.
pub(super) struct CommandRun {
    pub json: serde_json::Value,
    pub seconds: f64,
    pub peak_mb: f64,
}

impl CommandRun {
    pub(super) fn number(&self, key: &str) -> Option<f64> {
        self.json[key].as_f64()
    }
}

/// Runs `fdlab LINE --json` in `folder`.
pub(super) fn fdlab(folder: &Path, line: &str) -> Result<CommandRun> {
    let words = words::split(line).context(line)?;
    let stdout = folder.join("stdout.txt");
    let stderr = folder.join("stderr.txt");
    let mut command = Launcher::own(&words[0]).command(&words[1..]);
    command.arg("--json").current_dir(folder);
    command
        .stdout(File::create(&stdout).context(line)?)
        .stderr(File::create(&stderr).context(line)?);
    process::die_with_parent(&mut command);
    let started = clock::now();
    let mut child = command.spawn().context(line)?;
    let mut peak_kib = 0f64;
    while child.try_wait().context(line)?.is_none() {
        peak_kib = procfs::status(child.id(), "VmHWM").unwrap_or(peak_kib);
        // Often enough to time a short command, and seldom enough not to disturb a long one.
        clock::sleep_until(
            clock::now() + ((clock::now() - started) / 100).clamp(clock::MS, 100 * clock::MS),
        );
    }
    let seconds = (clock::now() - started) as f64 / clock::SECOND as f64;
    match serde_json::from_slice(&fs::read(stdout).context(line)?) {
        Ok(json) => Ok(CommandRun { json, seconds, peak_mb: peak_kib * 1024.0 / 1e6 }),
        Err(_) => failed(format!(
            "fdlab {line}: {}",
            fs::read_to_string(stderr).unwrap_or_default().trim()
        )),
    }
}

/// A finished sweep, and how long it took.
pub(super) struct SweepRun {
    pub grid: SweepGrid,
    pub seconds: f64,
}

/// Runs a sweep into `folder/name`, and reads it back.
pub(super) fn sweep(folder: &Path, name: &str, flags: &str) -> Result<SweepRun> {
    let ran = fdlab(folder, &format!("sweep --out {name} {flags}"))?;
    let grid = cells::read(&[folder.join(name)], &mut Vec::new()).into_iter().next();
    Ok(SweepRun { grid: grid.ok_or("it left no runs").context(name)?, seconds: ran.seconds })
}
