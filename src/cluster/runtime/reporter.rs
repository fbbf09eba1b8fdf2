//! How a member's threads write to the log.

use kvnode_detector::eventlog::{Event, Importance, Sink};
use kvnode_protocol::note::Note;
use kvnode_support::os::clock::{self, Nanos, SECOND};
use kvnode_values::level::Level;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

const REFUSAL_LOG_INTERVAL: Nanos = 10 * SECOND;

/// A handle on the log. It never blocks.
#[derive(Clone)]
pub(crate) struct Reporter {
    sink: Arc<dyn Sink>,
    debug: bool,
    next_refusal: Arc<AtomicU64>,
}

impl Reporter {
    pub(crate) fn new(sink: Arc<dyn Sink>, debug: bool) -> Self {
        Self { sink, debug, next_refusal: Arc::default() }
    }

    pub(crate) fn is_debug(&self) -> bool {
        self.debug
    }

    pub(crate) fn emit(&self, importance: Importance, event: Event) {
        self.sink.emit(importance, event);
    }

    pub(crate) fn note(&self, Note { level, event, text }: Note) {
        let event = Event::now(event);
        match level {
            Level::Debug if !self.debug => {}
            Level::Debug | Level::Info => self.emit(Importance::Info, event.with("message", text)),
            Level::Warn => self.emit(Importance::Warning, event.with("level", "warn").notice(text)),
            Level::Error => self.emit(Importance::Vital, event.with("level", "error").notice(text)),
        }
    }

    /// Logs that a peer refused us, or we a peer. Refusals repeat with every retry, so most are
    /// left out.
    pub(crate) fn peer_refused(&self, text: impl FnOnce() -> String) {
        let now = clock::now();
        let advance = |next| (now >= next).then_some(now + REFUSAL_LOG_INTERVAL);
        if self.next_refusal.fetch_update(Relaxed, Relaxed, advance).is_ok() {
            self.note(Note::error("peer_refused", text()));
        }
    }
}
