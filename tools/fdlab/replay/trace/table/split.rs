//! Cuts a table's lines into fields.

use crate::trace::date::is_day;
use crate::trace::flags::TimeUnit;
use csv::{Position, ReaderBuilder, StringRecord, Terminator};
use std::cell::RefCell;
use std::io::{Cursor, SeekFrom};

/// That of a table with one column. No line has it.
pub(super) const NO_SEPARATOR: char = '\r';

/// Reads each line as CSV on its own, so that a stray quote cannot swallow the rows after it.
pub(super) struct Splitter {
    /// A space stands for any run of blanks.
    separator: char,
    /// Kept, because making one costs far more than a line does.
    reader: RefCell<csv::Reader<Cursor<Vec<u8>>>>,
}

impl Splitter {
    pub(super) fn new(separator: char) -> Self {
        let reader = (ReaderBuilder::new().has_headers(false).flexible(true))
            .delimiter(separator as u8)
            .terminator(Terminator::Any(b'\n'))
            .from_reader(Cursor::default());
        Self { separator, reader: reader.into() }
    }

    pub(super) fn split(&self, line: &str) -> Vec<String> {
        let by_blanks = self.separator == ' ';
        let line = if by_blanks { line.replace(char::is_whitespace, " ") } else { line.into() };
        let mut reader = self.reader.borrow_mut();
        let mut record = StringRecord::new();
        let rewound = reader.seek_raw(SeekFrom::Start(0), Position::new());
        *reader.get_mut() = Cursor::new(line.into());
        if rewound.and_then(|()| reader.read_record(&mut record)).is_err() || record.is_empty() {
            return if by_blanks { Vec::new() } else { vec![String::new()] };
        }
        // A quote after a separator and a space is still there.
        let fields = record.iter().map(|field| field.trim().trim_matches('"').trim());
        if by_blanks { join_words(fields) } else { fields.map(String::from).collect() }
    }
}

/// A date and its time, or a value and its unit, are one field.
fn join_words<'a>(words: impl Iterator<Item = &'a str>) -> Vec<String> {
    let mut joined: Vec<String> = Vec::new();
    for word in words.filter(|word| !word.is_empty()) {
        let is_suffix = TimeUnit::named(word.trim_matches(['(', ')', '[', ']'])).is_some()
            || ["AM", "PM", "UTC"].contains(&word);
        match joined.last_mut() {
            Some(last) if is_suffix || (word.contains(':') && is_day(last)) => {
                *last = format!("{last} {word}")
            }
            _ => joined.push(word.into()),
        }
    }
    joined
}
