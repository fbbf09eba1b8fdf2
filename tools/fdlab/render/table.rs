//! One table, in every format. Text stays text in all of them.

use super::svg::escape;
use fdlab_model::number::{decimals, readable};
use kvnode_values::millis::Millis;
use kvnode_values::text::printable;
use serde_json::json;

/// Text of more bytes than this may break in the middle of a word.
const WRAPPED_FROM: usize = 24;

/// One field of a table. A number that is not finite becomes `Empty`.
#[derive(Clone, Debug, PartialEq)]
pub enum TableValue {
    Empty,
    Number(f64),
    /// An interval or a timeout, which is never rounded.
    Setting(Millis),
    /// Figures that are already written out, such as an interval. They line up as numbers do.
    Figures(String),
    Text(String),
    /// Whether a check held.
    Passed(bool),
}

macro_rules! from {
    ($($kind:ty => |$value:ident| $made:expr),* $(,)?) => {
        $(impl From<$kind> for TableValue { fn from($value: $kind) -> Self { $made } })*
    };
}

from! {
    f64 => |number| if number.is_finite() { Self::Number(number) } else { Self::Empty },
    Millis => |span| Self::Setting(span),
    u64 => |number| Self::Number(number as f64),
    usize => |number| Self::Number(number as f64),
    &str => |text| Self::Text(text.into()),
    &String => |text| Self::Text(text.clone()),
    String => |text| Self::Text(text),
}

impl<T: Into<TableValue>> From<Option<T>> for TableValue {
    fn from(value: Option<T>) -> Self {
        value.map_or(Self::Empty, Into::into)
    }
}

pub(crate) fn figures(text: impl Into<Option<String>>) -> TableValue {
    text.into().map_or(TableValue::Empty, TableValue::Figures)
}

fn pass_or_fail(passed: bool) -> &'static str {
    if passed { "pass" } else { "FAIL" }
}

/// Builds a row from values of mixed types.
#[macro_export]
macro_rules! row {
    ($($value:expr),* $(,)?) => { vec![$($crate::render::table::TableValue::from($value)),*] };
}
pub use row;

/// Named columns, and rows with one value for each.
#[derive(Clone, Debug)]
pub struct DataTable {
    headers: Vec<String>,
    pub(super) rows: Vec<Vec<TableValue>>,
}

impl DataTable {
    pub fn new(headers: &[impl ToString], rows: impl IntoIterator<Item = Vec<TableValue>>) -> Self {
        Self {
            headers: headers.iter().map(ToString::to_string).collect(),
            rows: rows.into_iter().collect(),
        }
    }

    /// Whether it has nothing but the names of its rows.
    pub(crate) fn is_empty(&self) -> bool {
        self.rows
            .iter()
            .all(|row| row.len() > 1 && row[1..].iter().all(|it| *it == TableValue::Empty))
    }

    /// The same rows under other headers, such as words for people in place of column names.
    pub fn headed(&self, headers: &[impl ToString]) -> Self {
        Self::new(headers, self.rows.clone())
    }

    /// For each column, whether it holds text, which stands to the left.
    pub(super) fn text_columns(&self) -> Vec<bool> {
        let is_text = |column: usize| {
            self.rows
                .iter()
                .any(|row| matches!(row[column], TableValue::Text(_) | TableValue::Passed(_)))
        };
        (0..self.headers.len()).map(is_text).collect()
    }

    /// The header and the rows, as people read them.
    pub(super) fn shown(&self) -> Vec<Vec<String>> {
        let show = |value: &TableValue| match value {
            TableValue::Empty => "-".into(),
            TableValue::Passed(passed) => pass_or_fail(*passed).into(),
            TableValue::Number(number) => readable(*number),
            TableValue::Setting(span) => span.to_string(),
            TableValue::Text(text) | TableValue::Figures(text) => printable(text),
        };
        let rows = self.rows.iter().map(|row| row.iter().map(show).collect());
        std::iter::once(self.headers.iter().map(|text| printable(text)).collect())
            .chain(rows)
            .collect()
    }

    pub fn csv(&self) -> String {
        let field = |value: &TableValue| match value {
            TableValue::Empty => String::new(),
            TableValue::Passed(passed) => pass_or_fail(*passed).into(),
            TableValue::Number(number) => decimals(*number, 6),
            TableValue::Setting(span) => span.to_string(),
            TableValue::Text(text) | TableValue::Figures(text) => {
                // A spreadsheet would run these as formulas.
                let guard =
                    if text.trim_start().starts_with(['=', '+', '-', '@']) { "'" } else { "" };
                let text = format!("{guard}{}", printable(text));
                if text.contains([',', '"', ';']) {
                    format!("\"{}\"", text.replace('"', "\"\""))
                } else {
                    text
                }
            }
        };
        let rows =
            self.rows.iter().map(|row| row.iter().map(field).collect::<Vec<_>>().join(",") + "\n");
        self.headers.join(",") + "\n" + &rows.collect::<String>()
    }

    pub(crate) fn markdown(&self) -> String {
        let mut rows: Vec<Vec<_>> = self
            .shown()
            .iter()
            .map(|row| row.iter().map(|text| markdown_text(text)).collect())
            .collect();
        let rule = |is_text| if is_text { "---".into() } else { "--:".into() };
        rows.insert(1, self.text_columns().into_iter().map(rule).collect());
        rows.iter().map(|row| format!("| {} |\n", row.join(" | "))).collect()
    }

    pub(crate) fn html(&self) -> String {
        let text_columns = self.text_columns();
        let row = |(index, row): (usize, &Vec<String>)| {
            let tag = if index == 0 { "th" } else { "td" };
            let cells = row.iter().zip(&text_columns).map(|(text, &is_text)| {
                // Long text wraps, so that no table needs scrolling.
                let class = match is_text {
                    true if text.len() > WRAPPED_FROM => " class=\"text long\"",
                    true => " class=\"text\"",
                    false => "",
                };
                format!("<{tag}{class}>{}</{tag}>", escape(text))
            });
            format!("<tr>{}</tr>\n", cells.collect::<String>())
        };
        format!(
            "<div class=\"scroll\"><table>\n{}</table></div>\n",
            self.shown().iter().enumerate().map(row).collect::<String>()
        )
    }

    /// An array of objects, keyed by the headers.
    pub fn json(&self) -> serde_json::Value {
        let value = |value: &TableValue| match value {
            TableValue::Empty => json!(null),
            TableValue::Passed(passed) => json!(pass_or_fail(*passed)),
            TableValue::Number(number) if number.fract() == 0.0 && number.abs() < 9e15 => {
                json!(*number as i64)
            }
            TableValue::Number(number) => json!(number),
            TableValue::Setting(span) => json!(span),
            TableValue::Text(text) | TableValue::Figures(text) => json!(text),
        };
        let object = |row: &Vec<TableValue>| {
            self.headers
                .iter()
                .cloned()
                .zip(row.iter().map(value))
                .collect::<serde_json::Map<_, _>>()
        };
        self.rows.iter().map(object).collect()
    }
}

pub(crate) fn markdown_text(text: &str) -> String {
    let escaped = |c: char| ["\\`*[]<>|&".contains(c).then_some('\\'), Some(c)];
    printable(text).chars().flat_map(escaped).flatten().collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn text_stays_text_in_every_format() {
        let table = DataTable::new(&["a", "b", "c"], [row!["=1+1,\"<b>|\n", -2.50, None::<f64>]]);
        assert_eq!(table.csv(), "a,b,c\n\"'=1+1,\"\"<b>|\\n\",-2.5,\n");
        assert!(table.html().contains("&lt;b&gt;") && table.markdown().contains("\\<b\\>\\|"));
        assert_eq!(table.terminal().lines().count(), 2);
    }
}
