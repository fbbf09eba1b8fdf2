//! Finds a table's separator, header and decimal mark from its first lines.

use super::numbers::{self, Quantity};
use super::split::{NO_SEPARATOR, Splitter};
use super::{NO_REPLY, is_any_of};
use crate::trace::date::DateReader;
use std::collections::BTreeMap;

/// In order of preference. A space stands for any run of blanks.
const SEPARATORS: [char; 5] = ['\t', ';', '|', ',', ' '];

/// How a table is written, and its first rows.
pub(crate) struct TableShape {
    pub(super) separator: char,
    pub(super) decimal_mark: char,
    /// Empty if it has none.
    pub(super) header: Vec<String>,
    pub(super) rows: Vec<Vec<String>>,
    pub(super) width: usize,
}

pub(super) fn is_value(field: &str) -> bool {
    ['.', ','].iter().any(|&mark| numbers::parse(field, mark).is_some())
        || DateReader::is_date(field)
}

fn is_comment(line: &str) -> bool {
    line.starts_with('#')
}

/// The commonest number of fields among the lines with a value, if most lines are such.
fn usual_width(head: &[String], splitter: &Splitter) -> Option<usize> {
    let mut counts = BTreeMap::new();
    let mut lines = 0;
    for line in head.iter().filter(|line| !is_comment(line)) {
        let fields = splitter.split(line);
        lines += usize::from(fields.iter().any(|field| !field.is_empty()));
        if fields.iter().any(|field| is_value(field)) {
            *counts.entry(fields.len()).or_insert(0) += 1;
        }
    }
    let (width, count) = counts.into_iter().max_by_key(|&(_, count)| count)?;
    (2 * count >= lines).then_some(width)
}

impl TableShape {
    /// `None` if the lines are no table of numbers or dates.
    pub(crate) fn of(head: &[String]) -> Option<Self> {
        if head.first()?.starts_with(['{', '['])
            && !head.iter().any(|line| line.starts_with(char::is_numeric))
        {
            return None;
        }
        let single = Self::with(head, NO_SEPARATOR);
        let mut shapes = SEPARATORS.into_iter().filter_map(|separator| Self::with(head, separator));
        match (shapes.find(|shape| shape.width > 1), single) {
            // Under a header of one word, a comma is a decimal mark.
            (Some(shape), Some(single)) if shape.header.is_empty() && !single.header.is_empty() => {
                Some(single)
            }
            (shape, single) => shape.or(single),
        }
    }

    fn with(head: &[String], separator: char) -> Option<Self> {
        let splitter = &Splitter::new(separator);
        let width = usual_width(head, splitter)?;
        let is_row = |line: &&String| {
            let fields = splitter.split(line);
            !is_comment(line) && fields.len() == width && fields.iter().any(|field| is_value(field))
        };
        // A title may have a number in it, but seldom has a row after it.
        let starts_rows = |pair: &[String]| pair.iter().all(|line| is_row(&line));
        let first =
            head.windows(2).position(starts_rows).or(head.iter().position(|it| is_row(&it)))?;
        let names = |line: &String| splitter.split(line.trim_start_matches('#'));
        let is_header = |names: &Vec<String>| {
            let named = names.iter().filter(|name| name.contains(char::is_alphabetic)).count();
            names.len() >= width && 2 * named >= width && !names.iter().any(|name| is_value(name))
        };
        // Blanks also part the words of a comment or a title.
        let fits = |names: &Vec<String>| separator != ' ' || names.len() == width;
        // A word for a lost ping is no header, and unlike one it repeats.
        let before = &head[..first];
        let is_once = |line: &&String| {
            !is_any_of(line, &NO_REPLY) && before.iter().filter(|it| it == line).count() == 1
        };
        let header = before.iter().rev().filter(is_once).map(names).filter(fits).find(is_header);
        let rows: Vec<_> =
            head[first..].iter().filter(is_row).map(|it| splitter.split(it)).collect();
        let proven = rows.iter().flatten().find_map(|field| numbers::decimal_mark(field));
        let has = |mark: char| {
            let is_number = |field: &&String| numbers::parse(field, mark).is_some();
            rows.iter().flatten().filter(is_number).any(|field| field.contains(mark))
        };
        let likely = if separator != ',' && has(',') && !has('.') { ',' } else { '.' };
        let header = header.unwrap_or_default();
        Some(Self {
            separator,
            decimal_mark: proven.unwrap_or(likely),
            width: width.max(header.len()),
            header,
            rows,
        })
    }

    /// `None` for a comment, an empty row or the header.
    pub(super) fn fields(&self, splitter: &Splitter, line: &str) -> Option<Vec<String>> {
        let fields = splitter.split(line);
        // In a table of one column, an empty row is an empty value.
        let is_row =
            !is_comment(line) && (self.width == 1 || fields.iter().any(|field| !field.is_empty()));
        (is_row && fields != self.header).then_some(fields)
    }

    /// Blanks cannot show an empty field, so the rest of such a row moves left.
    pub(super) fn hides_empty_fields(&self) -> bool {
        self.separator == ' '
    }

    pub(super) fn number(&self, field: &str) -> Option<Quantity> {
        numbers::parse(field, self.decimal_mark)
    }

    /// The column's fields in the first rows, without the empty ones.
    pub(super) fn sample(&self, column: usize) -> impl Iterator<Item = &str> {
        let fields = self.rows.iter().filter_map(move |row| row.get(column));
        fields.map(String::as_str).filter(|field| !field.is_empty())
    }

    /// A column as the user would name it.
    pub(super) fn name(&self, column: usize) -> String {
        match self.header.get(column).filter(|name| !name.is_empty()) {
            Some(name) => format!("'{name}'"),
            None => format!("column {}", column + 1),
        }
    }
}
