//! The system's network tools, for namespaces of our own. They need root.

use kvnode_support::cli::{Context, Result, failed};
use nix::sched::{CloneFlags, unshare};
use std::process::Command;

pub(super) fn output(mut command: Command) -> Result<String> {
    let output =
        command.output().context(format!("cannot run {}", command.get_program().display()))?;
    if !output.status.success() {
        return failed(format!("{command:?}: {}", String::from_utf8_lossy(&output.stderr).trim()));
    }
    Ok(String::from_utf8_lossy(&output.stdout).into())
}

fn ip(line: &str) -> Result<String> {
    run("ip", line)
}

fn run(program: &str, line: &str) -> Result<String> {
    let mut command = Command::new(program);
    command.args(line.split(' '));
    output(command)
}

/// A loopback interface in a network namespace that ends with its processes. Only the thread that is
/// given it, and what that thread starts, is in the namespace.
pub(super) struct PrivateLoopback(());

impl PrivateLoopback {
    /// Does the work on a thread of its own, so that later benchmarks have the machine's network.
    pub(super) fn enter<T: Send>(work: impl FnOnce(&Self) -> Result<T> + Send) -> Result<T> {
        let inside = || {
            unshare(CloneFlags::CLONE_NEWNET).context("a network namespace needs root")?;
            ip("link set lo up")?;
            run("nft", "add table inet loss")?;
            run("nft", "add chain inet loss input { type filter hook input priority 0 ; }")?;
            work(&Self(()))
        };
        let outcome = std::thread::scope(|scope| scope.spawn(inside).join());
        outcome.unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    }

    /// From now on each packet is lost with this chance.
    pub(super) fn lose(&self, percent: u32) -> Result<()> {
        let rule = format!("counter numgen random mod 100 < {percent} counter drop");
        run("nft", &format!("add rule inet loss input {rule}")).map(drop)
    }

    /// From now on nothing passes to that port, or else nothing from it.
    pub(super) fn cut(&self, port: u16, is_inward: bool) -> Result<()> {
        let end = if is_inward { "dport" } else { "sport" };
        run("nft", &format!("add rule inet loss input tcp {end} {port} drop")).map(drop)
    }

    pub(super) fn mend(&self) -> Result<()> {
        run("nft", "flush chain inet loss input").map(drop)
    }

    /// Of the packets since `lose`, as the kernel counted them.
    pub(super) fn lost_percent(&self) -> Result<Option<f64>> {
        let rules = run("nft", "list table inet loss")?;
        let count = |rest: &str| rest.split(' ').next()?.parse::<f64>().ok();
        let mut counts = rules.split("counter packets ").skip(1).filter_map(count);
        Ok(counts.next().zip(counts.next()).map(|(all, lost)| 100.0 * lost / all))
    }
}
