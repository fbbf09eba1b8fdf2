//! The file that `fdlab kv export` writes and `import` reads: one key and its value a line.
//!
//! The first line also has `export_of`, the prefix, and the last has `export_keys`, their number.
//! So a file that has lost lines is known, and one that people write needs neither field.

use fdlab_model::lenient::keep_null;
use fdlab_model::text_file::TextFile;
use kvnode_protocol::replication::{MAX_KEY_BYTES, MAX_VALUE_BYTES};
use kvnode_support::cli::{Context, Result, failed};
use kvnode_support::terminal::warn;
use serde::Deserialize;
use serde_json::json;
use serde_json::value::RawValue;

/// A key as it is backed up.
#[derive(Clone, Debug, PartialEq)]
pub struct DumpEntry {
    pub key: String,
    pub value: String,
    /// The node key of its leaseholder.
    pub lease: Option<u32>,
}

/// One line. Only an export of nothing has one with no entry.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct DumpLine {
    pub entry: Option<DumpEntry>,
    pub export_of: Option<String>,
    pub export_keys: Option<u32>,
}

/// A line as it is written. It needs a `value`, or the value's JSON as `text`.
#[derive(Deserialize)]
struct Fields<'a> {
    #[serde(alias = "path")]
    key: Option<String>,
    /// `null` is a value like any other.
    #[serde(default, borrow, deserialize_with = "keep_null")]
    value: Option<&'a RawValue>,
    text: Option<String>,
    lease: Option<u32>,
    export_of: Option<String>,
    export_keys: Option<u32>,
}

impl DumpLine {
    pub fn to_json(&self) -> String {
        let mut fields = Vec::new();
        if let Some(DumpEntry { key, value, lease }) = &self.entry {
            fields.push(format!(r#""key":{}"#, json!(key)));
            // A value that cannot stand on one line as it is goes as a string, to come back exactly.
            let fits_a_line = value.trim() == value && !value.contains(['\n', '\r']);
            fields.push(if fits_a_line {
                format!(r#""value":{value}"#)
            } else {
                format!(r#""text":{}"#, json!(value))
            });
            fields.extend(lease.map(|node_key| format!(r#""lease":{node_key}"#)));
        }
        fields.extend(self.export_of.iter().map(|it| format!(r#""export_of":{}"#, json!(it))));
        fields.extend(self.export_keys.map(|count| format!(r#""export_keys":{count}"#)));
        format!("{{{}}}", fields.join(","))
    }

    pub fn parse(line: &str) -> std::result::Result<Self, String> {
        const SHAPE: &str = r#"expected one {"key": "...", "value": ...} a line"#;
        let parsed = line.starts_with('{').then(|| serde_json::from_str(line)).ok_or(SHAPE)?;
        let Fields { key, value, text, lease, export_of, export_keys } = parsed
            .map_err(|error| format!("{}; {SHAPE}", error.to_string().replace("line 1 ", "")))?;
        let value = text.or(value.map(|value| value.get().into()));
        let entry = match (key, value) {
            (None, None) if export_keys.is_some() && export_of.is_some() => None,
            (None, _) => return Err(format!("it has no key; {SHAPE}")),
            (_, None) => return Err(format!("it has no value; {SHAPE}")),
            (Some(key), Some(value)) => Some(DumpEntry { key, value, lease }.checked()?),
        };
        Ok(Self { entry, export_of, export_keys })
    }
}

impl DumpEntry {
    fn checked(self) -> std::result::Result<Self, String> {
        serde_json::from_str::<&RawValue>(&self.value)
            .map_err(|error| format!("its text is not JSON: {error}"))?;
        match (self.key.len(), self.value.len()) {
            (1..=MAX_KEY_BYTES, ..=MAX_VALUE_BYTES) => Ok(self),
            _ => Err(format!(
                "a key has 1 to {MAX_KEY_BYTES} bytes, and a value at most {MAX_VALUE_BYTES}"
            )),
        }
    }
}

/// A whole file, which may hold several exports.
#[derive(Default)]
pub(crate) struct Dump {
    pub entries: Vec<DumpEntry>,
    /// The prefix of each export that begins in it.
    pub prefixes: Vec<String>,
    /// The number of keys of each export that ends in it.
    counts: Vec<u32>,
}

impl Dump {
    /// The whole file is checked before anything is written. `-` is standard input.
    pub(crate) fn read(file: &str, may_be_cut: bool) -> Result<Self> {
        let mut dump = Self::default();
        let take = |line: &str| {
            let DumpLine { entry, export_of, export_keys } = DumpLine::parse(line)?;
            dump.entries.extend(entry);
            dump.prefixes.extend(export_of);
            dump.counts.extend(export_keys);
            Ok(())
        };
        let name = if file == "-" { "standard input" } else { file };
        let source = match file {
            "-" => TextFile::new(name.as_ref(), std::io::stdin()),
            _ => TextFile::open(file.as_ref()),
        };
        let bad =
            source.and_then(|it| it.exact_lines(take)).context(format!("cannot read {name}"))?;
        bad.iter().for_each(|note| warn(note.replace("skipped: ", "")));
        if !bad.is_empty() {
            return failed(format!("{name} has bad lines; nothing was imported"));
        }
        match dump.flaw().filter(|_| !may_be_cut) {
            Some(flaw) => failed(format!(
                "{name} {flaw}; nothing was imported. To take what it has, add --force"
            )),
            None => Ok(dump),
        }
    }

    fn flaw(&self) -> Option<String> {
        let found = self.entries.len() as u64;
        let exported: u64 = self.counts.iter().copied().map(u64::from).sum();
        if self.prefixes.len() > self.counts.len() {
            Some("is cut short: the last line of its export is missing".into())
        } else if self.prefixes.len() < self.counts.len() {
            Some("lacks the first line of its export".into())
        } else if found < exported {
            Some(format!("has only {found} of the {exported} keys that were exported"))
        } else {
            (found == 0 && self.counts.is_empty())
                .then(|| "is empty, as after a failed export".into())
        }
    }
}
