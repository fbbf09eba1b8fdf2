//! Tables that fit a terminal. Into a pipe each row stays one line, for the programs that read it.

use super::table::{DataTable, TableValue};
use comfy_table::{CellAlignment, ColumnConstraint, ContentArrangement, Table, Width, presets};
use console::{Color, style};
use kvnode_values::text::WIDTH;

/// That of stdout, if it is a terminal.
pub(crate) fn width() -> Option<usize> {
    let stdout = console::Term::stdout();
    stdout.is_term().then(|| stdout.size_checked().map_or(WIDTH, |(_, columns)| columns.into()))
}

impl DataTable {
    pub(crate) fn terminal(&self) -> String {
        let text = self.within(width());
        if !matches!(self.rows.first().map(|row| &row[0]), Some(TableValue::Passed(_))) {
            return text;
        }
        // Only now, since colours would count towards the width.
        let coloured =
            |(word, colour)| (format!("\n{word}"), format!("\n{}", style(word).fg(colour)));
        let words = [("pass", Color::Green), ("FAIL", Color::Red)].map(coloured);
        words.iter().fold(text, |text, (plain, coloured)| text.replace(plain, coloured))
    }

    /// A table that is too wide even with its text wrapped is shown in parts, each with its leading text.
    fn within(&self, width: Option<usize>) -> String {
        let is_text = self.text_columns();
        let leading = is_text.iter().take_while(|&&is_text| is_text).count().clamp(1, 2);
        let too_wide = |text: &str| {
            width.is_some_and(|width| {
                text.lines().any(|line| console::measure_text_width(line) > width)
            })
        };
        let (mut parts, mut columns) = (Vec::new(), Vec::new());
        for column in 0..is_text.len() {
            columns.push(column);
            if columns.len() > leading + 1
                && width.is_some()
                && too_wide(&self.draw(&columns, width))
            {
                parts.push(self.draw(&columns[..columns.len() - 1], width));
                columns = (0..leading).chain([column]).collect();
            }
        }
        parts.push(self.draw(&columns, width));
        parts.join("\n\n")
    }

    fn draw(&self, columns: &[usize], width: Option<usize>) -> String {
        const GAP: u16 = 2;
        let (rows, is_text) = (self.shown(), self.text_columns());
        let mut table = Table::new();
        table
            .load_preset(presets::NOTHING)
            .add_rows(rows.iter().map(|row| columns.iter().map(|&at| &row[at])));
        if let Some(width) = width {
            table
                .set_content_arrangement(ContentArrangement::Dynamic)
                .set_width(width as u16 + GAP);
        }
        for (column, &at) in table.column_iter_mut().zip(columns) {
            // Figures stay on one line, and words stay whole unless they are very long.
            let words = rows[0][at].split(' ');
            let fields = rows[1..].iter().map(|row| &*row[at]);
            let longest = words.chain(fields).map(console::measure_text_width).max().unwrap_or(0);
            let least = if is_text[at] { longest.min(18) } else { longest };
            column
                .set_constraint(ColumnConstraint::LowerBoundary(Width::Fixed(least as u16 + GAP)));
            column.set_padding((0, GAP));
            column.set_cell_alignment(if is_text[at] {
                CellAlignment::Left
            } else {
                CellAlignment::Right
            });
        }
        table.trim_fmt()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::render::table::row;

    #[test]
    fn a_wide_table_fits_a_terminal_with_every_figure_whole_and_is_left_alone_in_a_pipe() {
        let headers: Vec<_> = (0..13).map(|column| format!("Median of column {column}")).collect();
        let row = [
            row!["a setup with a rather long name"],
            (1_234_001..1_234_013u64).map(Into::into).collect(),
        ];
        let table = DataTable::new(&headers, [row.concat()]);
        let fitted = table.within(Some(80));
        assert!(fitted.lines().all(|line| line.chars().count() <= 80), "{fitted}");
        assert!(
            (1_234_001..1_234_013).all(|figure| fitted.contains(&figure.to_string())),
            "{fitted}"
        );
        assert_eq!(table.within(None).lines().count(), 2);
    }
}
