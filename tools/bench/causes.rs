//! Plants a cause of lateness, and sees whether `jitter` and `limit` name it.

use super::invoke::fdlab;
use super::results::BenchResults;
use kvnode_support::cli::{Context, Result};
use std::fs;
use std::path::{Path, PathBuf};

const JITTER: &str = "jitter --sched normal --samples 600";
const LIMIT: &str = "limit --duration_s 10";
/// Runs its arguments, and then lets the kernel fire their timers up to 8 ms late.
const LATE_TIMER: &str = r#"(
    sleep 0.2
    for thread in /proc/$$/task/*; do echo 8000000 > "/proc/${thread##*/}/timerslack_ns"; done
) &
exec "$@"
"#;

/// A cgroup that may use 1 ms of a core in every 50. It is removed when this is dropped.
struct Quota(PathBuf);

impl Quota {
    fn create() -> Result<Self> {
        let first = Path::new("/sys/fs/cgroup/cpu");
        let (mount, limits): (_, &[_]) = match first.exists() {
            true => (first, &[("cpu.cfs_period_us", "50000"), ("cpu.cfs_quota_us", "1000")]),
            false => (Path::new("/sys/fs/cgroup"), &[("cpu.max", "1000 50000")]),
        };
        let quota = Self(mount.join(format!("kvnode-bench-{}", std::process::id())));
        fs::create_dir(&quota.0).context(quota.0.display())?;
        for (name, value) in limits {
            fs::write(quota.0.join(name), value).context(name)?;
        }
        Ok(quota)
    }
}

impl Drop for Quota {
    fn drop(&mut self) {
        let _ = fs::remove_dir(&self.0);
    }
}

pub(super) fn run(results: &mut BenchResults, folder: &Path) -> Result<()> {
    let quota = Quota::create()?;
    let join = format!("echo $$ > {}/cgroup.procs; exec \"$@\"", quota.0.display());
    fs::write(folder.join("quota.sh"), join).context("quota.sh")?;
    fs::write(folder.join("timer.sh"), LATE_TIMER).context("timer.sh")?;
    for (planted, cause, flags) in [
        ("4 hogs", "waited", "--load 4".to_owned()),
        ("a quota", "throttled", format!("--load 0 --wrap 'sh {}/quota.sh'", folder.display())),
        ("a late timer", "timer", format!("--load 0 --wrap 'sh {}/timer.sh'", folder.display())),
    ] {
        for (name, study) in [("jitter", JITTER), ("limit", LIMIT)] {
            let variant = "--variant 'deadline=builtin --check_mode deadline'";
            let ran = fdlab(folder, &format!("{study} {variant} {flags} --out {name}-{cause}"))?;
            let latest = ran.json["latest"].as_array().ok_or("no latest samples").context(name)?;
            let named = latest.iter().filter(|sample| sample["cause"] == cause).count();
            let percent = 100.0 * named as f64 / latest.len() as f64;
            results.at_least(
                &format!("{name} with {planted}: named as the cause (%)"),
                percent,
                90.0,
            );
        }
    }
    Ok(())
}
