//! What a command needs to tell whether a folder holds its own earlier results.

use fdlab_model::text_file::TextFile;
use kvnode_support::cli::{Context, Result, failed};
use serde::de::DeserializeOwned;
use serde_json::{Map, Value};
use std::collections::BTreeSet;
use std::path::Path;

/// Reads the JSON file that says what a folder was made with, however it has since been saved.
pub(crate) fn read_manifest<T: DeserializeOwned>(path: &Path) -> Result<T> {
    (TextFile::open(path).context(path.display())?.json())
        .context(format!("{} is damaged; restore it, or use another folder", path.display()))
}

/// The failure for a manifest whose format this build does not know.
pub(crate) fn too_new<T>(path: &Path, version: &str) -> Result<T> {
    failed(format!(
        "{} was made by a newer fdlab ({version}); upgrade, or choose another --out",
        path.display()
    ))
}

/// The fields in which two JSON objects of settings differ, for people; `None` if in none.
pub(crate) fn differences(was: &Value, now: &Value) -> Option<String> {
    let differs = |key: &String| {
        (was[key] != now[key]).then(|| match key.as_str() {
            "program" => "the program has changed".into(),
            _ => format!("{key} was {}, now {}", was[key], now[key]),
        })
    };
    let keys: BTreeSet<_> =
        [was, now].into_iter().filter_map(Value::as_object).flat_map(Map::keys).collect();
    let all: Vec<_> = keys.into_iter().filter_map(differs).collect();
    (!all.is_empty()).then(|| all.join("; "))
}
