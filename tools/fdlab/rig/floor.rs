//! How late a bare sleep wakes: the limit for any detector that sleeps.

use super::launch::launcher::Launcher;
use super::launch::procfs;
use super::launch::program::{OTHER_USER, niceness_refusal};
use fdlab_model::stats::Sorted;
use kvnode_support::cli::{Context, Result, failed};
use kvnode_support::os::clock::{self, US};
use kvnode_support::os::{process, sched};
use kvnode_support::terminal::print;
use kvnode_support::ticker::Ticker;
use std::ffi::OsString;

/// The name of its row and its curve in a report.
pub const FLOOR: &str = "bare sleep (floor)";
/// The hidden command that runs `probe`.
pub const COMMAND: &str = "__floor";
/// What the probe says if a wrapper, such as a script that calls `sudo`, has made it root.
const BECAME_ROOT: &str = "root";
/// The first wakes of a new process pay for its start.
const WARM_UP: usize = 2;

/// Lateness in microseconds, from a child process under the words of `--wrap`.
pub fn measure(wrap: &[String], samples: usize, period_us: u64) -> Result<Vec<f64>> {
    measure_under(wrap, samples, period_us).or_else(|why| failed(format!("--wrap {why}")))
}

/// The same under a wrapper from anywhere, so its errors name no flag.
pub fn measure_under(wrap: &[String], samples: usize, period_us: u64) -> Result<Vec<f64>> {
    let launcher = Launcher { wrap: wrap.to_vec(), ..Launcher::own(COMMAND) };
    let mut command = launcher.command(&[samples.to_string(), period_us.to_string()]);
    process::die_with_parent(&mut command);
    let output =
        command.output().context(format!("cannot run {}", command.get_program().display()))?;
    let printed = String::from_utf8_lossy(&output.stdout);
    let late: Vec<f64> = printed.lines().filter_map(|line| line.parse().ok()).collect();
    let said = String::from_utf8_lossy(&output.stderr);
    if !output.status.success() || late.len() != samples {
        // "Permission denied" or "Operation not permitted".
        let lacks_privilege = said.contains("ermi");
        let hint = if lacks_privilege {
            sched::with_cgroup_obstacle(
                "Raising priority needs root, CAP_SYS_NICE, or an rtprio or nice limit in /etc/security/limits.conf",
            )
        } else {
            "It must run the command that follows it".into()
        };
        return failed(format!(
            "'{}' does not work ({}): {}. {hint}",
            wrap.join(" "),
            output.status,
            said.trim()
        ));
    }
    if let Some(refusal) = niceness_refusal(&said) {
        return failed(format!("'{}': {refusal}", wrap.join(" ")));
    }
    if printed.lines().any(|line| line == BECAME_ROOT) && procfs::own_user() != Some(0) {
        return failed(format!("'{}' {OTHER_USER}", wrap.join(" ")));
    }
    Ok(late)
}

/// The child. It sleeps with plain `clock_nanosleep`, not the detector's own sleep, so that it is
/// an independent reference.
pub fn probe(words: &[OsString]) -> Result<()> {
    let number =
        |index: usize| words.get(index).and_then(|word| word.to_str()?.parse::<u32>().ok());
    let Some((samples, period_us)) = number(0).zip(number(1)) else {
        return failed("use fdlab floor");
    };
    sched::keep_time();
    let mut ticker = Ticker::new(clock::now(), u64::from(period_us) * US);
    let mut sleep = |_| {
        ticker.advance(clock::now());
        let due = ticker.due();
        clock::nanosleep_until(due);
        (clock::now().saturating_sub(due) / US).to_string()
    };
    let late: Vec<_> = (0..samples as usize + WARM_UP).map(&mut sleep).collect();
    if procfs::is_real_root() {
        print(BECAME_ROOT);
    }
    print(late[WARM_UP..].join("\n"));
    Ok(())
}

/// Whether bare sleeps were too irregular for microsecond figures to mean much.
pub fn floor_warning(floor_us: &Sorted) -> Option<String> {
    let p99 = floor_us.quantile(0.99).filter(|&us| us > 1000.0)?;
    Some(format!(
        "the machine was noisy: one bare sleep in a hundred woke over {p99:.0} µs late, so the tails \
         measure the scheduler and not the detector. Remove the load, or use --wrap \"chrt -f 50\""
    ))
}
