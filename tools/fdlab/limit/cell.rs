//! The figures of each cell, from its blocks.

use super::results::StoredGaps;
use crate::study::columns::short_names;
use crate::study::pool::pool;
use crate::study::surroundings::Surroundings;
use fdlab_model::poisson;
use fdlab_model::setup::{Usage, join};
use fdlab_model::stats::Sorted;
use fdlab_model::student::USUAL_RISK;
use fdlab_model::tally::Tally;
use fdlab_rig::limit::block::GapBlock;
use kvnode_values::millis::Millis;

const HOUR_US: f64 = 3.6e9;

/// The next tenth of a millisecond above every gap; `None` without gaps. A log in whole milliseconds may
/// understate a gap by nearly one, and gets a whole number.
pub(super) fn safe_timeout<'a>(blocks: impl Iterator<Item = &'a GapBlock>) -> Option<Millis> {
    let above = |block: &GapBlock| {
        let step_us = if block.is_coarse { 1000 } else { 100 };
        // A death says that the timeout was too short, whatever the log makes of the gap.
        let failed_us =
            block.timeout_ms.filter(|_| block.deaths > 0).map_or(0, |it| it.nanos() / 1000);
        let longest_us = (block.longest_gap_us.min(1e15) as u64).max(failed_us);
        Millis::from_micros((longest_us / step_us + 1) * step_us)
    };
    blocks.filter(|block| block.observed_us > 0.0).map(above).max()
}

/// Whether a live run got through without a false death.
pub(super) fn is_confirmation(live: &GapBlock) -> bool {
    live.deaths == 0 && live.observed_us > 0.0
}

/// The blocks of one setup at one interval; at least one.
pub(super) struct GapCell<'a> {
    /// Its variant, with whatever else it takes to tell it from the others in its surroundings.
    pub name: String,
    pub under: Surroundings,
    pub stored: Vec<&'a StoredGaps>,
    pub past_interval_us: Tally,
    pub ping_late_us: Tally,
    pub round_trip_us: Tally,
}

impl<'a> GapCell<'a> {
    /// Those in the same surroundings lie together.
    pub(super) fn all(blocks: &'a [StoredGaps]) -> Vec<Self> {
        let key = |it: &&StoredGaps| {
            (it.setup().describe(), it.start.build.clone(), it.interval_ms, it.block.timeout_ms)
        };
        let mut cells: Vec<_> = pool(blocks, key).into_iter().map(Self::of).collect();
        cells.sort_by_cached_key(|cell| {
            let setup = &cell.under.setup;
            (cell.interval_ms(), cell.under.rest(), setup.wrap.clone(), setup.sched, setup.load)
        });
        for same in cells.chunk_by_mut(|a, b| a.under == b.under).filter(|same| same.len() > 1) {
            let facts = |cell: &Self| {
                let first = cell.stored[0];
                let build = first.start.short_build().unwrap_or_default();
                vec![cell.name.clone(), first.setup().implementation, format!("build {build}")]
            };
            let names = short_names(&same.iter().map(facts).collect::<Vec<_>>());
            same.iter_mut().zip(names).for_each(|(cell, name)| cell.name = name);
        }
        cells
    }

    fn of(stored: Vec<&'a StoredGaps>) -> Self {
        let merged = |tally: fn(&GapBlock) -> &Tally| {
            let mut all = Tally::default();
            stored.iter().for_each(|it| all.merge(tally(&it.block)));
            all
        };
        let (first, setup) = (stored[0], stored[0].setup());
        let settings = join([
            Some(format!("interval {} ms", first.interval_ms)),
            first.block.timeout_ms.map(|timeout| format!("timeout {timeout} ms")),
        ]);
        Self {
            under: Surroundings { settings: Some(settings), ..Surroundings::of(&setup) },
            name: setup.variant,
            past_interval_us: merged(|block| &block.past_interval_us),
            ping_late_us: merged(|block| &block.ping_late_us),
            round_trip_us: merged(|block| &block.round_trip_us),
            stored,
        }
    }

    /// Without the live runs.
    pub(super) fn blocks(&self) -> impl Iterator<Item = &'a GapBlock> {
        self.stored.iter().map(|it| &it.block)
    }

    fn live_runs(&self) -> impl Iterator<Item = &'a GapBlock> {
        self.stored.iter().flat_map(|it| &it.live)
    }

    fn with_live_runs(&self) -> impl Iterator<Item = &'a GapBlock> {
        self.blocks().chain(self.live_runs())
    }

    /// The one with the longest timeout, which is the last.
    pub(super) fn live_run(&self) -> Option<&'a GapBlock> {
        self.live_runs().max_by_key(|live| live.timeout_ms)
    }

    pub(super) fn interval_ms(&self) -> Millis {
        self.stored[0].interval_ms
    }

    /// That of `--hb_timeout_ms`.
    pub(super) fn timeout_ms(&self) -> Option<Millis> {
        self.stored[0].block.timeout_ms
    }

    /// At that timeout.
    pub(super) fn false_deaths(&self) -> Option<usize> {
        self.timeout_ms().map(|_| self.blocks().map(|block| block.deaths).sum())
    }

    pub(super) fn is_coarse(&self) -> bool {
        self.blocks().any(|block| block.is_coarse)
    }

    pub(super) fn observed_us(&self) -> f64 {
        self.blocks().map(|block| block.observed_us).sum()
    }

    pub(super) fn longest_gap_ms(&self) -> f64 {
        self.with_live_runs().map(|block| block.longest_gap_us).fold(0.0, f64::max) / 1000.0
    }

    pub(super) fn safe_timeout_ms(&self) -> Millis {
        safe_timeout(self.with_live_runs()).unwrap_or_default()
    }

    /// With 95% confidence, the safe timeout makes no more false deaths than this in an hour.
    pub(super) fn most_deaths_an_hour(&self) -> f64 {
        let observed_us: f64 = self.with_live_runs().map(|block| block.observed_us).sum();
        poisson::upper(0, USUAL_RISK) * HOUR_US / observed_us
    }

    /// How often a gap was longer than this timeout.
    pub(super) fn deaths_an_hour_at(&self, timeout_ms: f64) -> f64 {
        let allowed_us = 1000.0 * (timeout_ms - self.interval_ms().to_f64());
        self.past_interval_us.count_above(allowed_us) as f64 * HOUR_US / self.observed_us()
    }

    /// The mean over a node's runs.
    pub(super) fn cpu_percent(&self, node: fn(&GapBlock) -> &[Usage]) -> Option<f64> {
        self.blocks().flat_map(node).map(|usage| usage.cpu_percent).collect::<Sorted>().mean()
    }
}
