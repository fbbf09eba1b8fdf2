//! Reads a node's log the moment that it is written.

use super::sample::SeenVerdict;
use crate::inject::tail::Tail;
use fdlab_model::record::LogRecord;
use kvnode_detector::eventlog::name::DECLARED_DEAD;
use kvnode_support::os::clock::{self, MS, Nanos, SECOND, US};
use kvnode_support::os::file::FileChanges;
use std::fs::File;
use std::io::{self, Write};
use std::path::Path;
use std::sync::mpsc;

/// Sleeps until a log file grows, and looks in it for deaths.
pub(super) struct LogFollower {
    changes: FileChanges,
    tail: Tail,
}

impl LogFollower {
    /// Makes the file, empty.
    pub(super) fn create(path: &Path) -> io::Result<Self> {
        File::create(path)?;
        let changes = FileChanges::of(path)?;
        Ok(Self { changes, tail: Tail::new(path) })
    }

    /// The first `declared_dead` among the lines not read before; `None` if there is none by `until`.
    pub(super) fn await_death(&mut self, until: Nanos) -> Option<SeenVerdict> {
        loop {
            let expired = clock::now() >= until;
            let mut death = None;
            self.tail.poll_lines(|line| {
                // Most lines are not parsed: under client load there are a great many.
                if death.is_none() && line.contains(DECLARED_DEAD) {
                    let read_at = clock::now();
                    let record = LogRecord::parse(line).ok().filter(|line| line.is(DECLARED_DEAD));
                    death =
                        record.map(|record| SeenVerdict { stamp: record.moment().ok(), read_at });
                }
            });
            if death.is_some() || expired {
                return death;
            }
            self.changes.wait(until);
        }
    }
}

/// How long the calling thread takes to read a line, from just before another thread writes it, in
/// microseconds. This much of any figure for a node's line is not the node's doing.
pub(super) fn own_read_us(path: &Path, count: usize) -> io::Result<Vec<f64>> {
    let mut watch = LogFollower::create(path)?;
    let mut file = File::options().append(true).open(path)?;
    let (request, requests) = mpsc::channel();
    let write_lines = move || -> io::Result<()> {
        for () in requests {
            // Long enough for the reader to be asleep.
            clock::sleep_until(clock::now() + MS);
            let mono_us = clock::now() / US;
            let line = format!(
                r#"{{"event":"{DECLARED_DEAD}","ts_ms":0,"extra":{{"mono_us":{mono_us}}}}}"#
            );
            file.write_all((line + "\n").as_bytes())?;
        }
        Ok(())
    };
    let writer = std::thread::Builder::new().spawn(write_lines)?;
    let measure = |_| {
        request.send(()).ok()?;
        let seen = watch.await_death(clock::now() + SECOND)?;
        Some((seen.read_at / US) as f64 - seen.stamp?.mono_us?)
    };
    let delays = (0..count).map_while(measure).collect();
    drop(request);
    writer.join().expect("writing does not panic").map(|()| delays)
}
