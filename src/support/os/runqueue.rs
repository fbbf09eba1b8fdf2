//! How many threads want a core at this moment.

use std::fs::File;
use std::os::unix::fs::FileExt;

/// The kernel's count of runnable threads on the whole machine. Reading it touches no disk, and
/// does not allocate.
pub struct RunQueue(Option<File>);

impl RunQueue {
    pub fn open() -> Self {
        Self(File::open("/proc/loadavg").ok())
    }

    /// The caller is one of them. `None` without /proc.
    pub fn length(&self) -> Option<usize> {
        let mut text = [0; 128];
        let count = self.0.as_ref()?.read_at(&mut text, 0).ok()?;
        // As in "0.20 0.18 0.12 1/80 11206".
        let (before_slash, _) = std::str::from_utf8(&text[..count]).ok()?.split_once('/')?;
        before_slash.rsplit(' ').next()?.parse().ok()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::sync::Barrier;
    use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

    #[test]
    fn threads_that_spin_are_counted() {
        let done = AtomicBool::new(false);
        let started = Barrier::new(4);
        let length = std::thread::scope(|scope| {
            for _ in 0..3 {
                scope.spawn(|| {
                    started.wait();
                    while !done.load(Relaxed) {
                        std::hint::spin_loop();
                    }
                });
            }
            started.wait();
            let queue = RunQueue::open();
            let length = (0..100_000).find_map(|_| queue.length().filter(|&length| length >= 4));
            done.store(true, Relaxed);
            length
        });
        assert!(length.is_some());
    }
}
