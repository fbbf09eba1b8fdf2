//! The blocks of one study of gaps or several.

use super::cell::GapCell;
use super::report;
use crate::render::out_dir::OutDir;
use crate::render::page::ReportPage;
use crate::study::figures::{CellFigures, Group, Lateness};
use crate::study::pool::pool;
use crate::study::sources::Sources;
use crate::study::{Report, Results, StoredRun};
use fdlab_model::setup::{RunStart, Setup};
use fdlab_rig::limit::block::GapBlock;
use kvnode_support::cli::Result;
use kvnode_values::millis::Millis;
use serde::{Deserialize, Serialize};
use std::collections::HashMap;
use std::path::PathBuf;

pub(super) const BLOCK_FILE: &str = "gaps.json";
/// In the folder of a cell's first block: its live runs.
pub(super) const LIVE_FILE: &str = "live.json";
/// How many of a block's gaps stand for it in `diff`.
const COMPARED_GAPS: u64 = 2000;

/// The contents of `gaps.json`.
#[derive(Default, Serialize, Deserialize)]
pub(super) struct StoredGaps {
    pub start: RunStart,
    pub interval_ms: Millis,
    pub block: GapBlock,
    #[serde(skip)]
    pub folder: PathBuf,
    #[serde(skip)]
    pub live: Vec<GapBlock>,
}

impl StoredGaps {
    pub(super) fn setup(&self) -> Setup {
        self.start.setup.clone().unwrap_or_default()
    }
}

/// The results of `limit`.
pub(super) struct LimitResults(Vec<StoredGaps>);

impl LimitResults {
    pub(super) fn read(sources: &Sources, notes: &mut Vec<String>) -> Self {
        let live = sources.records::<Vec<GapBlock>>(LIVE_FILE, notes).into_iter();
        let mut live: HashMap<_, _> = live.map(|(_, run, blocks)| (run.folder, blocks)).collect();
        let blocks = sources.records(BLOCK_FILE, notes).into_iter().map(|(_, run, stored)| {
            let live = live.remove(&run.folder).unwrap_or_default();
            StoredGaps { folder: run.folder, live, ..stored }
        });
        Self(blocks.collect())
    }
}

impl Results for LimitResults {
    fn runs(&self) -> Vec<StoredRun<'_>> {
        let run = |(folder, start)| StoredRun { folder, start, is_valid: true, is_final: true };
        self.0.iter().map(|it| (&*it.folder, &it.start)).map(run).collect()
    }

    fn report(self: Box<Self>, page: &mut ReportPage, out: &OutDir) -> Result<Report> {
        Ok(Report { json: report::write(&GapCell::all(&self.0), page, out)?, failure: None })
    }

    fn figures(self: Box<Self>, _: &mut Vec<String>) -> Vec<Group> {
        let figures = |cell: &GapCell| {
            let thinned = cell.blocks().map(|block| block.past_interval_us.thinned(COMPARED_GAPS));
            CellFigures {
                name: cell.under.without_label().label(),
                latencies: None,
                // False deaths come in bursts, so only blocks are independent.
                wrong: cell.timeout_ms().map(|_| cell.blocks().filter(|it| it.deaths > 0).count()),
                attempts: cell.stored.len(),
                lateness: vec![Lateness {
                    name: "gap past the interval",
                    resolution_us: if cell.is_coarse() { 1000.0 } else { 1.0 },
                    samples_us: thinned.collect(),
                }],
            }
        };
        let group = |cells: Vec<GapCell>| Group {
            name: cells[0].name.clone(),
            setup: cells[0].stored[0].setup().implementation,
            cells: cells.iter().map(figures).collect(),
        };
        let key = |cell: &GapCell| (cell.name.clone(), cell.under.setup.label.clone());
        pool(GapCell::all(&self.0), key).into_iter().map(group).collect()
    }
}
