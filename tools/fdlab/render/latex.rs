//! A table as a LaTeX `tabular`, which needs no package.

use super::table::DataTable;

fn escape(text: &str) -> String {
    let escaped = |character: char| match character {
        '#' | '$' | '%' | '&' | '_' | '{' | '}' => format!("\\{character}"),
        '\\' => "\\textbackslash{}".into(),
        '~' => "\\textasciitilde{}".into(),
        '^' => "\\textasciicircum{}".into(),
        '<' => "\\textless{}".into(),
        '>' => "\\textgreater{}".into(),
        '|' => "\\textbar{}".into(),
        'µ' => "$\\mu$".into(),
        // At the start of a row, these would be read as an option of the line break before.
        '[' | '*' => format!("{{{character}}}"),
        _ => character.into(),
    };
    // Two hyphens would become a dash, which spoils a flag.
    text.chars().map(escaped).collect::<String>().replace("--", "-{}-")
}

pub(super) fn tabular(table: &DataTable) -> String {
    let align = |is_text| if is_text { 'l' } else { 'r' };
    let columns: String = table.text_columns().into_iter().map(align).collect();
    let line = |row: &Vec<String>| {
        row.iter().map(|text| escape(text)).collect::<Vec<_>>().join(" & ") + " \\\\\n"
    };
    let rows = table.shown();
    let header = line(&rows[0]);
    let body: String = rows[1..].iter().map(line).collect();
    format!(
        "\\begin{{tabular}}{{{columns}}}\n\\hline\n{header}\\hline\n{body}\\hline\n\\end{{tabular}}\n"
    )
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::render::table::row;

    #[test]
    fn text_stays_text_and_numbers_stand_to_the_right() {
        let table = DataTable::new(&["Name", "p99 (µs)"], [row!["[a] --b_c \\input{x} 5%", 12.5]]);
        assert_eq!(
            tabular(&table),
            "\\begin{tabular}{lr}\n\\hline\nName & p99 ($\\mu$s) \\\\\n\\hline\n\
             {[}a] -{}-b\\_c \\textbackslash{}input\\{x\\} 5\\% & 12.5 \\\\\n\\hline\n\\end{tabular}\n"
        );
    }
}
