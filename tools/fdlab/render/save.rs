//! Writes a report's files: the page, each plot, and each table as LaTeX and Markdown.

use super::latex;
use super::out_dir::{OutDir, REPORT};
use super::page::ReportPage;
use kvnode_support::cli::Result;
use std::path::PathBuf;

const TABLES: &str = "tables";

/// Returns the page's path. `plain` applies to the plots' own files; the page keeps its titles.
pub(crate) fn save(page: &ReportPage, out: &OutDir, plain: bool) -> Result<PathBuf> {
    for plot in page.plots() {
        let svg = if plain { plot.figure.plain_svg() } else { plot.figure.svg() };
        out.write(&format!("{}.svg", plot.name), &svg)?;
    }
    let folder = OutDir::create(&out.path().join(TABLES))?;
    // An earlier report may have had more setups.
    folder.remove(|name| name.starts_with("medians-"))?;
    for named in page.tables() {
        folder.write(&format!("{}.tex", named.name), &latex::tabular(&named.table))?;
        folder.write(&format!("{}.md", named.name), &named.table.markdown())?;
    }
    out.write(REPORT, &page.html())
}
