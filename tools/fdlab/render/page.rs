//! A report, built once and shown as a self-contained web page, as Markdown, or on a terminal.

use super::svg::escape;
use super::table::{DataTable, markdown_text};
use kvnode::internal::base::text::printable;

const STYLE: &str = "\
body{font:16px/1.5 system-ui,sans-serif;color:#1a1a1a;background:#fff;max-width:62rem;margin:2rem auto;padding:0 1rem}\
h2{margin-top:2.2rem;overflow-wrap:anywhere}p{overflow-wrap:anywhere}\
svg{max-width:100%;height:auto;display:block;margin:1.2rem 0}.scroll{overflow-x:auto;margin:1rem 0}\
table{border-collapse:collapse;font-size:.9rem;font-variant-numeric:tabular-nums}\
th,td{padding:.25rem .45rem;text-align:right;border-bottom:1px solid #ddd}th{border-bottom-color:#555}\
th{vertical-align:bottom}td:first-child{white-space:nowrap}\
.text{text-align:left}.warning{background:#fff4e0;border-left:4px solid #d55e00;padding:.5rem .8rem}";

/// One part of a page. All but a figure hold plain text, which is escaped when shown.
enum Block {
    Heading(String),
    Text(String),
    /// An explanation that a terminal does without.
    Aside(String),
    Warning(String),
    Table(DataTable),
    Figure(String),
}

/// A report: a title, and blocks in the order in which they were added.
pub(crate) struct ReportPage {
    title: String,
    blocks: Vec<Block>,
}

impl ReportPage {
    pub(crate) fn new(title: &str) -> Self {
        Self { title: title.into(), blocks: Vec::new() }
    }

    pub(crate) fn heading(&mut self, text: impl Into<String>) {
        self.blocks.push(Block::Heading(text.into()));
    }

    pub(crate) fn text(&mut self, text: impl Into<String>) {
        self.blocks.push(Block::Text(text.into()));
    }

    pub(crate) fn aside(&mut self, text: impl Into<String>) {
        self.blocks.push(Block::Aside(text.into()));
    }

    pub(crate) fn warning(&mut self, text: impl Into<String>) {
        self.blocks.push(Block::Warning(text.into()));
    }

    pub(crate) fn table(&mut self, table: DataTable) {
        self.blocks.push(Block::Table(table));
    }

    pub(crate) fn figure(&mut self, svg: String) {
        self.blocks.push(Block::Figure(svg));
    }

    pub(crate) fn warnings(&self) -> Vec<&str> {
        self.blocks
            .iter()
            .filter_map(
                |block| if let Block::Warning(text) = block { Some(text.as_str()) } else { None },
            )
            .collect()
    }

    pub(crate) fn html(&self) -> String {
        let block = |block: &Block| match block {
            Block::Heading(text) => format!("<h2>{}</h2>\n", escape(text)),
            Block::Text(text) | Block::Aside(text) => format!("<p>{}</p>\n", escape(text)),
            Block::Warning(text) => format!("<p class=\"warning\">Warning: {}</p>\n", escape(text)),
            Block::Table(table) => table.html(),
            Block::Figure(svg) => svg.clone(),
        };
        let title = escape(&self.title);
        let body = self.blocks.iter().map(block).collect::<String>();
        format!(
            "<!doctype html>\n<html lang=\"en\">\n<head>\n<meta charset=\"utf-8\">\n\
             <meta name=\"viewport\" content=\"width=device-width, initial-scale=1\">\n\
             <title>{title}</title>\n<style>{STYLE}</style>\n</head>\n<body>\n<h1>{title}</h1>\n{body}</body>\n</html>\n"
        )
    }

    pub(crate) fn markdown(&self) -> String {
        let block = |block: &Block| match block {
            Block::Heading(text) => format!("\n## {}\n", markdown_text(text)),
            Block::Text(text) | Block::Aside(text) => format!("\n{}\n", markdown_text(text)),
            Block::Warning(text) => format!("\n> Warning: {}\n", markdown_text(text)),
            Block::Table(table) => format!("\n{}", table.markdown()),
            Block::Figure(_) => String::new(),
        };
        format!(
            "# {}\n{}",
            markdown_text(&self.title),
            self.blocks.iter().map(block).collect::<String>()
        )
    }

    /// Without the warnings, which belong on stderr.
    pub(crate) fn terminal(&self) -> String {
        let block = |block: &Block| match block {
            Block::Heading(text) => format!("\n{}\n", printable(text)),
            Block::Text(text) => format!("{}\n", printable(text)),
            Block::Table(table) => format!("\n{}\n\n", table.terminal()),
            Block::Aside(_) | Block::Warning(_) | Block::Figure(_) => String::new(),
        };
        self.blocks
            .iter()
            .map(block)
            .collect::<String>()
            .replace("\n\n\n", "\n\n")
            .trim_matches('\n')
            .into()
    }
}
