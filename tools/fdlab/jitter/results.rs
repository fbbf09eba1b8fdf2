//! The blocks of one study of jitter or several.

use super::report;
use super::summary::CellSummary;
use crate::render::out_dir::OutDir;
use crate::render::page::ReportPage;
use crate::study::figures::{CellFigures, Group, Lateness};
use crate::study::pool::pool;
use crate::study::sources::Sources;
use crate::study::store::Study;
use crate::study::{Report, Results, StoredRun};
use fdlab_model::setup::{RunStart, Setup, join};
use fdlab_model::text_file::TextFile;
use fdlab_rig::jitter::block::{BlockSettings, SampleBlock};
use kvnode_support::cli::Result;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use std::collections::HashMap;
use std::path::PathBuf;

pub(super) const BLOCK_FILE: &str = "block.json";
/// All the blocks, one a line. Format 1 had them nowhere else.
const ALL_BLOCKS: &str = "blocks.jsonl";

/// The contents of `block.json`.
#[derive(Serialize, Deserialize)]
pub(super) struct StoredBlock {
    pub start: RunStart,
    pub settings: BlockSettings,
    #[serde(flatten)]
    pub block: SampleBlock,
    #[serde(skip)]
    pub folder: PathBuf,
}

impl StoredBlock {
    pub(super) fn setup(&self) -> Setup {
        self.start.setup.clone().unwrap_or_default()
    }

    fn to_line(&self) -> String {
        let (mut line, setup) = (json!(self), self.setup());
        line["variant"] = setup.variant.into();
        line["condition"] = json!({ "sched": setup.sched, "load": setup.load });
        format!("{line}\n")
    }

    /// A line of format 1, which left the rest to the manifest.
    fn from_line(study: &Study, line: &str) -> Option<Self> {
        let (line, stored) = (serde_json::from_str::<Value>(line).ok()?, &study.settings);
        let name = line["variant"].as_str()?;
        let mut variants = stored["variants"].as_array()?.iter().enumerate();
        let (number, command) = variants.find_map(|(number, it)| {
            Some((number, it.as_str()?.strip_prefix(&format!("{name}="))?))
        })?;
        let setup = Setup {
            variant: name.into(),
            implementation: format!("{name}: {command}"),
            ..Setup::deserialize(&line["condition"]).ok()?
        };
        let start = RunStart {
            setup: Some(setup),
            setup_number: number,
            machine: Deserialize::deserialize(&stored["machine"]).ok(),
            build: stored["programs"][number].as_str().map(Into::into),
            ..Default::default()
        };
        let (settings, block) =
            (Deserialize::deserialize(stored).ok()?, Deserialize::deserialize(&line).ok()?);
        Some(Self { start, settings, block, folder: study.folder.clone() })
    }
}

/// The results of `jitter`.
pub(super) struct JitterResults(Vec<StoredBlock>);

impl JitterResults {
    pub(super) fn read(sources: &Sources, notes: &mut Vec<String>) -> Self {
        let records = sources.records(BLOCK_FILE, notes).into_iter();
        let mut blocks: Vec<_> =
            records.map(|(_, run, it)| StoredBlock { folder: run.folder, ..it }).collect();
        let mut first_seen_in = HashMap::new();
        for study in sources.studies.iter().filter(|study| study.plans.is_empty()) {
            let path = study.folder.join(ALL_BLOCKS);
            let keep = |line: &str| {
                if *first_seen_in.entry(line.to_owned()).or_insert(&study.folder) != &study.folder {
                    return Err("it is a copy of another block".into());
                }
                blocks.push(StoredBlock::from_line(study, line).ok_or("it is not a whole block")?);
                Ok(())
            };
            let skipped = TextFile::open(&path).and_then(|file| file.exact_lines(keep));
            notes.extend(
                skipped.unwrap_or_else(|error| vec![format!("{}: {error}", path.display())]),
            );
        }
        Self(blocks)
    }
}

impl Results for JitterResults {
    fn runs(&self) -> Vec<StoredRun<'_>> {
        (self.0.iter())
            .map(|it| StoredRun {
                folder: &it.folder,
                start: &it.start,
                is_valid: true,
                is_final: true,
            })
            .collect()
    }

    fn report(self: Box<Self>, page: &mut ReportPage, out: &OutDir) -> Result<Report> {
        out.write(ALL_BLOCKS, &self.0.iter().map(StoredBlock::to_line).collect::<String>())?;
        Ok(Report { json: report::write(&CellSummary::all(&self.0), page, out)?, failure: None })
    }

    fn figures(self: Box<Self>, _: &mut Vec<String>) -> Vec<Group> {
        let figures = |cell: CellSummary| CellFigures {
            name: cell.under.without_label().label(),
            latencies: None,
            // One process's wrong verdicts come in bursts, so only blocks are independent.
            wrong: Some(cell.wrong_blocks()),
            attempts: cell.late_us.blocks().len(),
            lateness: vec![
                Lateness {
                    name: "lateness",
                    resolution_us: cell.resolution_us(),
                    samples_us: cell.late_us,
                },
                Lateness { name: "time to the line", resolution_us: 1.0, samples_us: cell.line_us },
            ],
        };
        let has_labels = self.0.iter().any(|block| block.setup().label != self.0[0].setup().label);
        let name = |cell: &CellSummary| {
            join([Some(cell.variant.clone()), has_labels.then(|| cell.under.setup.label.clone())])
        };
        let group = |cells: Vec<CellSummary>| Group {
            name: name(&cells[0]),
            setup: format!(
                "{}, {}",
                cells[0].first().setup().implementation,
                cells[0].describe_settings()
            ),
            cells: cells.into_iter().map(figures).collect(),
        };
        pool(CellSummary::all(&self.0), name).into_iter().map(group).collect()
    }
}
