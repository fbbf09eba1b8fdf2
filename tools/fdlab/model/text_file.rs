//! Reads the start of a text file, or all of a JSON file, however it was saved.

use kvnode::internal::base::lines;
use serde::de::DeserializeOwned;
use std::io::{self, BufRead, BufReader, Read};
use std::path::Path;

const HEAD_LINES: usize = 1000;
const HEAD_BYTES: u64 = 1 << 20;
const BOM: &str = "\u{feff}";

/// The first lines that are not blank.
pub(crate) fn head(path: &Path) -> io::Result<Vec<String>> {
    let mut head = Vec::new();
    for line in lines::open(path)?.take(HEAD_BYTES).split(b'\n') {
        let line = line?;
        head.push(lines::trim(&String::from_utf8_lossy(&line)).to_owned());
        head.pop_if(|line| line.is_empty());
        if head.len() == HEAD_LINES {
            break;
        }
    }
    Ok(head)
}

/// An error names the line and the column.
pub(crate) fn json<T: DeserializeOwned>(path: &Path) -> io::Result<T> {
    let mut source = BufReader::new(lines::open(path)?);
    if source.fill_buf()?.starts_with(BOM.as_bytes()) {
        source.consume(BOM.len());
    }
    Ok(serde_json::from_reader(source)?)
}
