//! The figures of each cell, from its blocks.

use fdlab_model::quantile_interval::BlockedSamples;
use fdlab_model::stats::Sorted;
use fdlab_rig::jitter::block::{Condition, Method, SampleBlock};
use fdlab_rig::jitter::interference::Interference;
use fdlab_rig::jitter::sample::{Sample, StampSource};
use fdlab_rig::jitter::sampler::GIVE_UP;
use fdlab_rig::variant::NamedCommand;
use kvnode_support::os::clock::US;

/// One variant under one condition. It has at least one block. A verdict that never came counts as
/// one that came when fdlab gave up.
pub(crate) struct CellSummary<'a> {
    pub variant: &'a str,
    pub condition: Condition,
    blocks: Vec<&'a SampleBlock>,
    /// To the verdict's stamp.
    pub late_us: BlockedSamples,
    /// Until its line had been read.
    pub line_us: BlockedSamples,
}

impl<'a> CellSummary<'a> {
    /// The cells that have blocks, condition by condition.
    pub(super) fn all(
        variants: &'a [NamedCommand],
        conditions: &[Condition],
        blocks: &'a [SampleBlock],
    ) -> Vec<Self> {
        let cells_of = |&condition: &Condition| {
            variants.iter().filter_map(move |variant| Self::of(&variant.name, condition, blocks))
        };
        conditions.iter().flat_map(cells_of).collect()
    }

    pub(crate) fn of(
        variant: &'a str,
        condition: Condition,
        all: &'a [SampleBlock],
    ) -> Option<Self> {
        let blocks: Vec<_> = all.iter().filter(|block| block.is_of(variant, condition)).collect();
        let blocked = |figure: fn(&Sample) -> f64| {
            // Left out, the worst verdicts of all would improve a cell's figures.
            let lost = |block: &SampleBlock| std::iter::repeat_n((GIVE_UP / US) as f64, block.lost);
            blocks
                .iter()
                .map(|block| block.samples.iter().map(figure).chain(lost(block)).collect())
                .collect()
        };
        let late_us = blocked(|sample| sample.late_us);
        let line_us = blocked(|sample| sample.line_us);
        (!blocks.is_empty()).then_some(Self { variant, condition, blocks, late_us, line_us })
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
