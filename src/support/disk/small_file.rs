//! Files that are read whole.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

/// A small UTF-8 file. The limit also ends the read of a device that never does.
pub fn read_small(path: &Path, max_bytes: u64) -> io::Result<String> {
    let text = io::read_to_string(File::open(path)?.take(max_bytes + 1))?;
    if text.len() as u64 > max_bytes {
        return Err(io::Error::other(format!("it is longer than {max_bytes} bytes")));
    }
    Ok(text)
}
