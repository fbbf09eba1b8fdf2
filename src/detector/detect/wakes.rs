//! Keeps account of how late a checker wakes.

use super::settings::Settings;
use crate::eventlog::{Event, name};
use crate::metrics::meter::Meter;
use kvnode_support::histogram::{Histogram, Percentiles};
use kvnode_support::os::clock::{Nanos, Stamp, US};

/// The lateness of one checker's wakes, for its last log line and for the metrics.
pub(crate) struct WakeTally<'a> {
    settings: &'a Settings,
    meter: &'a Meter,
    late_us: Histogram,
}

impl<'a> WakeTally<'a> {
    pub(crate) fn new(settings: &'a Settings, meter: &'a Meter) -> Self {
        Self { settings, meter, late_us: Histogram::default() }
    }

    /// Counts a wake that was planned for `due`. One that a bell has `rung` says nothing of the
    /// timer. Returns the event to log if it was late enough to be a stall.
    pub(crate) fn record(&mut self, due: Nanos, at: Stamp, rung: bool) -> Option<Event> {
        let late = at.mono.saturating_sub(due);
        if !rung {
            self.late_us.record(late / US);
            self.meter.wake_lateness.record(late);
        }
        self.settings.stall(due, at.mono)?;
        self.meter.count_stall();
        Some(Event::new(name::OBSERVER_STALLED, at).micros("stalled_us", late))
    }

    /// In microseconds.
    pub(crate) fn percentiles(&self) -> Percentiles {
        self.late_us.percentiles()
    }
}
