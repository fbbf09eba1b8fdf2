//! CPU hogs, as threads, so that they cannot outlive fdlab.

use kvnode_support::cli::{Context, Result};
use kvnode_support::os::sched;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, mpsc};

/// Threads that spin at normal priority until this is dropped.
pub struct Hogs(Arc<AtomicBool>);

impl Hogs {
    pub fn start(count: u64) -> Result<Self> {
        let hogs = Self(Arc::new(AtomicBool::new(true)));
        for _ in 0..count {
            let running = hogs.0.clone();
            let (sender, demoted) = mpsc::channel();
            let spin = move || {
                // Under chrt an inherited class would starve the very nodes being measured.
                let _ = sender.send(sched::become_ordinary());
                while running.load(Relaxed) {}
            };
            std::thread::Builder::new().name("hog".into()).spawn(spin).context("--load")?;
            demoted.recv().context("--load")?.context(
                "--load: hogs cannot return to normal priority; use --wrap \"nice -n N\" in place of \
                 running fdlab under nice",
            )?;
        }
        Ok(hogs)
    }
}

impl Drop for Hogs {
    fn drop(&mut self) {
        self.0.store(false, Relaxed);
    }
}
