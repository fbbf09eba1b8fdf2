//! The one shape in which the results of any study are compared.

use fdlab_model::median_interval::CentredLatencies;
use fdlab_model::quantile_interval::BlockedSamples;

/// The cells of one setup.
pub(crate) struct Group {
    pub name: String,
    /// How it was run, in words.
    pub setup: String,
    pub cells: Vec<CellFigures>,
}

/// The samples of one cell.
pub(crate) struct CellFigures {
    pub name: String,
    pub latencies: Option<CentredLatencies>,
    pub lateness: Vec<Lateness>,
    /// False deaths, missed faults and early verdicts; `None` if another cell counts them.
    pub wrong: Option<usize>,
    pub attempts: usize,
}

impl CellFigures {
    pub(crate) fn has_latency(&self) -> bool {
        self.latencies.as_ref().is_some_and(|latencies| !latencies.is_empty())
    }
}

/// Samples of how late something was.
pub(crate) struct Lateness {
    pub name: &'static str,
    pub samples_us: BlockedSamples,
    pub resolution_us: f64,
}
