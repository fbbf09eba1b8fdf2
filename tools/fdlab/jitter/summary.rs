//! The figures of each cell, from its blocks.

use super::results::StoredBlock;
use crate::study::pool::pool;
use crate::study::surroundings::Surroundings;
use fdlab_model::quantile_interval::BlockedSamples;
use fdlab_model::stats::Sorted;
use fdlab_rig::interference::Interference;
use fdlab_rig::jitter::block::{BlockSettings, Method, SampleBlock};
use fdlab_rig::jitter::sample::{Sample, StampSource};

/// The blocks of one setup; at least one. A verdict that never came counts as infinitely late, since
/// leaving it out would improve the figures.
pub(super) struct CellSummary<'a> {
    pub variant: String,
    pub under: Surroundings,
    pub stored: Vec<&'a StoredBlock>,
    blocks: Vec<&'a SampleBlock>,
    /// To the verdict's stamp.
    pub late_us: BlockedSamples,
    /// Until its line had been read.
    pub line_us: BlockedSamples,
}

impl<'a> CellSummary<'a> {
    /// Those in the same surroundings lie together.
    pub(super) fn all(blocks: &'a [StoredBlock]) -> Vec<Self> {
        let key = |it: &&StoredBlock| {
            (it.setup().describe(), it.start.build.clone(), format!("{:?}", it.settings))
        };
        let mut cells: Vec<_> = pool(blocks, key).into_iter().map(Self::of).collect();
        if blocks.iter().any(|block| block.settings != blocks[0].settings) {
            cells.iter_mut().for_each(|cell| cell.under.settings = Some(cell.describe_settings()));
        }
        let longer_names: [fn(&Self) -> String; 2] = [
            |cell| cell.first().setup().implementation,
            |cell| {
                format!(
                    "{} (build {})",
                    cell.variant,
                    cell.first().start.short_build().unwrap_or_default()
                )
            },
        ];
        for longer_name in longer_names {
            let names: Vec<_> =
                cells.iter().map(|cell| (cell.variant.clone(), cell.under.clone())).collect();
            for (cell, name) in cells.iter_mut().zip(&names) {
                if names.iter().filter(|other| *other == name).count() > 1 {
                    cell.variant = longer_name(cell);
                }
            }
        }
        cells.sort_by_cached_key(|cell| {
            let Surroundings { setup, .. } = &cell.under;
            (
                cell.under.rest(),
                setup.wrap.clone(),
                setup.sched,
                setup.load,
                cell.first().start.setup_number,
            )
        });
        cells
    }

    fn of(stored: Vec<&'a StoredBlock>) -> Self {
        let blocks: Vec<_> = stored.iter().map(|it| &it.block).collect();
        let blocked = |figure: fn(&Sample) -> f64| {
            let lost = |block: &SampleBlock| std::iter::repeat_n(f64::INFINITY, block.lost);
            blocks
                .iter()
                .map(|block| block.samples.iter().map(figure).chain(lost(block)).collect())
                .collect()
        };
        let (late_us, line_us) =
            (blocked(|sample| sample.late_us), blocked(|sample| sample.line_us));
        let setup = stored[0].setup();
        Self {
            under: Surroundings::of(&setup),
            variant: setup.variant,
            stored,
            blocks,
            late_us,
            line_us,
        }
    }

    pub(super) fn first(&self) -> &'a StoredBlock {
        self.stored[0]
    }

    pub(super) fn describe_settings(&self) -> String {
        let BlockSettings { timing, clients } = self.first().settings;
        let clients = if clients > 0 { format!(", {clients} clients") } else { String::new() };
        format!("interval {} ms, timeout {} ms{clients}", timing.interval_ms, timing.timeout_ms)
    }

    fn samples(&self) -> impl Iterator<Item = &Sample> {
        self.blocks.iter().flat_map(|block| &block.samples)
    }

    pub(super) fn early(&self) -> usize {
        self.samples().filter(|sample| sample.early).count()
    }

    pub(super) fn lost(&self) -> usize {
        self.blocks.iter().map(|block| block.lost).sum()
    }

    /// The blocks in which a verdict was early or never came.
    pub(crate) fn wrong_blocks(&self) -> usize {
        let has_early = |block: &SampleBlock| block.samples.iter().any(|sample| sample.early);
        self.blocks.iter().filter(|block| block.lost > 0 || has_early(block)).count()
    }

    pub(super) fn too_soon(&self) -> usize {
        self.blocks.iter().map(|block| block.too_soon).sum()
    }

    pub(super) fn interference(&self) -> Interference {
        self.blocks
            .iter()
            .map(|block| block.interference)
            .fold(Interference::default(), Interference::plus)
    }

    /// The least exact source that any of its stamps had.
    pub(super) fn stamp(&self) -> StampSource {
        self.samples().map(|sample| sample.stamp).max().unwrap_or_default()
    }

    pub(crate) fn resolution_us(&self) -> f64 {
        if self.stamp() == StampSource::TsMs { 500.0 } else { 1.0 }
    }

    pub(super) fn method(&self) -> Method {
        self.blocks[0].method
    }

    /// Each class that its node was found in.
    pub(super) fn in_force(&self) -> String {
        let mut all: Vec<_> =
            self.blocks.iter().filter_map(|block| block.in_force.as_deref()).collect();
        all.sort_unstable();
        all.dedup();
        if all.is_empty() { "unknown".into() } else { all.join(" and ") }
    }

    pub(super) fn observer_realtime(&self) -> bool {
        self.blocks.iter().all(|block| block.observer_realtime)
    }

    pub(super) fn own_send_us(&self) -> impl Iterator<Item = f64> {
        self.samples().map(|sample| sample.send_us)
    }

    pub(super) fn own_read_us(&self) -> impl Iterator<Item = f64> {
        self.blocks.iter().flat_map(|block| block.own_read_us.iter().copied())
    }

    /// The mean over the node's runs.
    pub(super) fn cpu_percent(&self) -> Option<f64> {
        let runs = self.blocks.iter().flat_map(|block| &block.usage);
        runs.map(|usage| usage.cpu_percent).collect::<Sorted>().mean()
    }

    /// The most of any run.
    pub(super) fn rss_kib(&self) -> Option<f64> {
        self.blocks
            .iter()
            .flat_map(|block| &block.usage)
            .map(|usage| usage.rss_kib)
            .reduce(f64::max)
    }

    /// The mean over the node's runs.
    pub(super) fn requests_per_s(&self) -> Option<f64> {
        let runs = self.blocks.iter().flat_map(|block| &block.requests_per_s);
        runs.copied().collect::<Sorted>().mean()
    }
}
