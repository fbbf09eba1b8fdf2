//! Starts compio on io_uring, or says why the kernel will not have it.

use async_baseline::server::TASKS_A_TURN;
use compio::driver::{DriverType, ProactorBuilder};
use compio::runtime::Runtime;
use std::io;

/// Small, since a ring may count against the memlock limit. A full one is submitted, not refused.
const ENTRIES: u32 = 256;

pub fn start() -> io::Result<Runtime> {
    // Kernels before 6.0 do not know the tuning flags.
    let started = build(true).or_else(|error| match error.raw_os_error() {
        Some(libc::EINVAL) => build(false),
        _ => Err(error),
    });
    started.map_err(|error| {
        let cause = match error.raw_os_error() {
            Some(libc::EPERM | libc::EACCES) => {
                "the sysctl kernel.io_uring_disabled, or a seccomp filter such as a container's"
            }
            Some(libc::ENOSYS) => "a kernel built without it, or a seccomp filter",
            Some(libc::ENOMEM) => "a low memlock limit (ulimit -l)",
            _ => return io::Error::other(format!("cannot start io_uring: {error}")),
        };
        io::Error::other(format!(
            "the kernel refuses io_uring: {error}; the likely cause is {cause}"
        ))
    })
}

fn build(tuned: bool) -> io::Result<Runtime> {
    let mut proactor = ProactorBuilder::new();
    proactor.driver_type(DriverType::IoUring).capacity(ENTRIES);
    // Completions then wait for this thread's next system call, and do not interrupt a spin.
    proactor.single_issuer(tuned).coop_taskrun(tuned).taskrun_flag(tuned);
    Runtime::builder().with_proactor(proactor).event_interval(TASKS_A_TURN.into()).build()
}
