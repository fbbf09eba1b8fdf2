//! A jitter folder: `jitter.json` says what it was made with, and `blocks.jsonl` holds the samples.

use crate::render::out_dir::{OutDir, REPORT};
use crate::study::resume;
use fdlab_model::setup::Machine;
use fdlab_model::text_file::TextFile;
use fdlab_rig::jitter::block::{Condition, SampleBlock};
use fdlab_rig::jitter::class::SchedClass;
use kvnode_support::cli::{Context, Result, failed};
use kvnode_values::timing::Timing;
use serde::{Deserialize, Serialize};
use serde_json::json;
use std::fs::{File, TryLockError};
use std::io::Write;
use std::os::unix::fs::FileExt;
use std::path::Path;

const MANIFEST: &str = "jitter.json";
const BLOCKS: &str = "blocks.jsonl";
const OLD_BLOCKS: &str = "blocks.jsonl.old";
const FORMAT: u32 = 1;

/// Everything that must match for a run to continue an earlier one. The number of samples may differ.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct JitterSettings {
    /// Each as `NAME=COMMAND`.
    pub variants: Vec<String>,
    /// A fingerprint of each variant's program, so that one that was rebuilt is not mixed in.
    pub programs: Vec<String>,
    pub sched: Vec<SchedClass>,
    pub load: Vec<u64>,
    pub clients: usize,
    pub timing: Timing,
    pub machine: Machine,
}

impl JitterSettings {
    pub(crate) fn conditions(&self) -> Vec<Condition> {
        let of_class = |&sched| self.load.iter().map(move |&load| Condition { sched, load });
        self.sched.iter().flat_map(of_class).collect()
    }
}

/// What a folder holds.
pub(crate) struct StoredBlocks {
    pub settings: JitterSettings,
    pub blocks: Vec<SampleBlock>,
    /// Notes on the lines that could not be read.
    pub skipped: Vec<String>,
}

/// Reads a folder without changing it; `None` if it is no jitter folder.
pub(crate) fn read(folder: &Path) -> Result<Option<StoredBlocks>> {
    let path = folder.join(MANIFEST);
    if !path.exists() {
        return Ok(None);
    }
    let settings = serde_json::from_value(read_settings(&path)?).context(path.display())?;
    let mut blocks = Vec::new();
    let skipped = read_blocks(&folder.join(BLOCKS), &mut blocks)?;
    Ok(Some(StoredBlocks { settings, blocks, skipped }))
}

/// Returns notes on the lines that could not be read.
fn read_blocks(path: &Path, blocks: &mut Vec<SampleBlock>) -> Result<Vec<String>> {
    let keep = |line: &str| {
        blocks.push(serde_json::from_str(line).map_err(|_| "it is not a whole block")?);
        Ok(())
    };
    TextFile::open(path).and_then(|file| file.exact_lines(keep)).context(path.display())
}

fn read_settings(path: &Path) -> Result<serde_json::Value> {
    let stored: JitterManifest<serde_json::Value> = resume::read_manifest(path)?;
    if stored.format > FORMAT {
        return resume::too_new(path, &stored.version);
    }
    Ok(stored.settings)
}

/// The contents of `jitter.json`.
#[derive(Serialize, Deserialize)]
struct JitterManifest<S> {
    format: u32,
    version: String,
    settings: S,
}

/// The blocks of a folder, which no other run may use while this lives.
pub(super) struct BlockStore {
    file: File,
    pub blocks: Vec<SampleBlock>,
    /// Lines of an earlier run that could not be read. Their samples are taken again.
    pub skipped: Vec<String>,
}

impl BlockStore {
    pub(super) fn open(out: &OutDir, settings: &JitterSettings) -> Result<Self> {
        let folder = out.path().display();
        let path = out.path().join(BLOCKS);
        let is_ours = out.path().join(MANIFEST).exists();
        if !is_ours
            && (out.path().join(REPORT).exists() || path.metadata().is_ok_and(|m| m.len() > 0))
        {
            return failed(format!("{folder} holds other results; choose another --out"));
        }
        let opened = File::options().read(true).append(true).create(true).open(&path);
        let file = opened.context(path.display())?;
        // A file system without locks is no reason to refuse.
        if let Err(TryLockError::WouldBlock) = file.try_lock() {
            return failed(format!("another run is using {folder}; wait, or choose another --out"));
        }
        let mut blocks = Vec::new();
        let skipped = read_blocks(&path, &mut blocks)?;
        if is_ours && !(blocks.is_empty() && skipped.is_empty()) {
            check_settings(out, settings)?;
        } else {
            let version = env!("CARGO_PKG_VERSION").into();
            let manifest = JitterManifest { format: FORMAT, version, settings };
            out.write(MANIFEST, &format!("{:#}\n", json!(manifest)))?;
        }
        let mut store = Self { file, blocks, skipped };
        store.mend(out).context(path.display())?;
        Ok(store)
    }

    /// Makes the file fit to append to, whether a kill cut its last line or an editor saved it anew.
    fn mend(&mut self, out: &OutDir) -> std::io::Result<()> {
        let length = self.file.metadata()?.len();
        let mut ends = [b'{', b'\n'];
        if length > 0 {
            self.file.read_exact_at(&mut ends[..1], 0)?;
            self.file.read_exact_at(&mut ends[1..], length - 1)?;
        }
        if ends == *b"{\n" && self.skipped.is_empty() {
            return Ok(());
        }
        // Added to, so that no later repair loses what an earlier one set aside.
        let mut old =
            File::options().append(true).create(true).open(out.path().join(OLD_BLOCKS))?;
        std::io::copy(&mut File::open(out.path().join(BLOCKS))?, &mut old)?;
        self.file.set_len(0)?;
        self.blocks.iter().try_for_each(|block| self.file.write_all(line_of(block).as_bytes()))
    }

    pub(super) fn add(&mut self, block: SampleBlock) -> Result<()> {
        let written = self.file.write_all(line_of(&block).as_bytes());
        self.blocks.push(block);
        written.context(format!("cannot write {BLOCKS}"))
    }
}

fn line_of(block: &SampleBlock) -> String {
    format!("{}\n", json!(block))
}

fn check_settings(out: &OutDir, settings: &JitterSettings) -> Result<()> {
    match resume::differences(&read_settings(&out.path().join(MANIFEST))?, &json!(settings)) {
        None => Ok(()),
        Some(differences) => failed(format!(
            "{} holds samples taken with other settings ({differences}); choose another --out",
            out.path().display()
        )),
    }
}
