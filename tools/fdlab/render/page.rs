//! A report, built once and shown as a self-contained web page, as Markdown, or on a terminal.

use super::figure::Figure;
use super::svg::escape;
use super::table::{DataTable, markdown_text};
use super::terminal;
use console::style;
use kvnode_values::text::{printable, wrapped};

const STYLE: &str = "\
body{font:16px/1.5 system-ui,sans-serif;color:#1a1a1a;background:#fff;max-width:62rem;margin:2rem auto;padding:0 1rem}\
h2{margin-top:2.2rem;overflow-wrap:anywhere}p{overflow-wrap:anywhere}\
svg{max-width:100%;height:auto;display:block;margin:1.2rem 0}.scroll{overflow-x:auto;margin:1rem 0}\
table{border-collapse:collapse;font-size:.9rem;font-variant-numeric:tabular-nums}\
th,td{padding:.25rem .45rem;text-align:right;border-bottom:1px solid #ddd}th{border-bottom-color:#555}\
th{vertical-align:bottom}td{white-space:nowrap}td.long{white-space:normal;overflow-wrap:anywhere;min-width:9rem}\
code span{white-space:nowrap}.finding{font-size:1.12rem}.text{text-align:left}.warning{background:#fff4e0;border-left:4px solid #d55e00;padding:.5rem .8rem}";

/// Text that starts with four spaces is code.
fn paragraph(text: &str, attributes: &str) -> String {
    match text.strip_prefix("    ") {
        Some(code) => {
            // A line may break between flags, but not after a flag's hyphens.
            let word = |word| format!("<span>{}</span>", escape(word));
            format!(
                "<p><code>{}</code></p>\n",
                code.split(' ').map(word).collect::<Vec<_>>().join(" ")
            )
        }
        None => format!("<p{attributes}>{}</p>\n", escape(text)),
    }
}

/// One part of a page. All but a plot hold plain text, which is escaped when shown.
enum Block {
    Heading(String),
    Text(String),
    /// An explanation that a terminal does without.
    Aside(String),
    /// A heading over nothing but asides and plots.
    AsideHeading(String),
    Warning(String),
    Table(NamedTable),
    Plot(NamedPlot),
    /// A plot that gets its file, but no place on the page.
    Attachment(NamedPlot),
    /// A terminal does without all that follows.
    DetailsFollow,
}

/// A table, and the name of its files without their ending.
pub(super) struct NamedTable {
    pub name: String,
    pub table: DataTable,
}

/// A plot, and the name of its file without the ending.
pub(super) struct NamedPlot {
    pub name: String,
    pub figure: Figure,
}

/// A report: a title, its findings, and then blocks in the order in which they were added.
pub struct ReportPage {
    title: String,
    findings: Vec<String>,
    blocks: Vec<Block>,
}

impl ReportPage {
    pub fn new(title: &str) -> Self {
        Self { title: title.into(), findings: Vec::new(), blocks: Vec::new() }
    }

    /// What was found, in whole sentences. It opens the report, whenever it is added.
    pub fn finding(&mut self, text: impl Into<String>) {
        self.findings.push(text.into());
    }

    pub(crate) fn findings(&self) -> &[String] {
        &self.findings
    }

    pub(crate) fn heading(&mut self, text: impl Into<String>) {
        self.blocks.push(Block::Heading(text.into()));
    }

    pub fn text(&mut self, text: impl Into<String>) {
        self.blocks.push(Block::Text(text.into()));
    }

    pub fn aside(&mut self, text: impl Into<String>) {
        self.blocks.push(Block::Aside(text.into()));
    }

    pub(crate) fn aside_heading(&mut self, text: impl Into<String>) {
        self.blocks.push(Block::AsideHeading(text.into()));
    }

    pub fn warning(&mut self, text: impl Into<String>) {
        self.blocks.push(Block::Warning(text.into()));
    }

    /// One with nothing in it is left out.
    pub fn table(&mut self, name: impl Into<String>, table: DataTable) {
        if !table.is_empty() {
            self.blocks.push(Block::Table(NamedTable { name: name.into(), table }));
        }
    }

    pub(crate) fn details_follow(&mut self) {
        self.blocks.push(Block::DetailsFollow);
    }

    pub fn plot(&mut self, name: impl Into<String>, figure: Figure) {
        self.blocks.push(Block::Plot(NamedPlot { name: name.into(), figure }));
    }

    pub(crate) fn attach(&mut self, name: impl Into<String>, figure: Figure) {
        self.blocks.push(Block::Attachment(NamedPlot { name: name.into(), figure }));
    }

    pub(super) fn tables(&self) -> impl Iterator<Item = &NamedTable> {
        self.blocks.iter().filter_map(|block| match block {
            Block::Table(named) => Some(named),
            _ => None,
        })
    }

    pub(super) fn plots(&self) -> impl Iterator<Item = &NamedPlot> {
        self.blocks.iter().filter_map(|block| match block {
            Block::Plot(named) | Block::Attachment(named) => Some(named),
            _ => None,
        })
    }

    fn render(&self, finding: fn(&str) -> String, block: impl Fn(&Block) -> String) -> String {
        let findings = self.findings.iter().map(|text| finding(text));
        findings.chain(self.blocks.iter().map(block)).collect()
    }

    pub(crate) fn warnings(&self) -> Vec<&str> {
        self.blocks
            .iter()
            .filter_map(
                |block| if let Block::Warning(text) = block { Some(text.as_str()) } else { None },
            )
            .collect()
    }

    pub fn html(&self) -> String {
        let block = |block: &Block| match block {
            Block::Heading(text) | Block::AsideHeading(text) => {
                format!("<h2>{}</h2>\n", escape(text))
            }
            Block::Text(text) | Block::Aside(text) => paragraph(text, ""),
            Block::Warning(text) => format!("<p class=\"warning\">Warning: {}</p>\n", escape(text)),
            Block::Table(named) => named.table.html(),
            Block::Plot(named) => named.figure.svg(),
            Block::Attachment(_) | Block::DetailsFollow => String::new(),
        };
        let title = escape(&self.title);
        let body = self.render(|text| paragraph(text, " class=\"finding\""), block);
        format!(
            "<!doctype html>\n<html lang=\"en\">\n<head>\n<meta charset=\"utf-8\">\n\
             <meta name=\"viewport\" content=\"width=device-width, initial-scale=1\">\n\
             <title>{title}</title>\n<style>{STYLE}</style>\n</head>\n<body>\n<h1>{title}</h1>\n{body}</body>\n</html>\n"
        )
    }

    pub(crate) fn markdown(&self) -> String {
        let block = |block: &Block| match block {
            Block::Heading(text) | Block::AsideHeading(text) => {
                format!("\n## {}\n", markdown_text(text))
            }
            Block::Text(text) | Block::Aside(text) => format!("\n{}\n", markdown_text(text)),
            Block::Warning(text) => format!("\n> Warning: {}\n", markdown_text(text)),
            Block::Table(named) => format!("\n{}", named.table.markdown()),
            Block::Plot(_) | Block::Attachment(_) | Block::DetailsFollow => String::new(),
        };
        let body = self.render(|text| format!("\n{}\n", markdown_text(text)), block);
        format!("# {}\n{body}", markdown_text(&self.title))
    }

    /// Without the warnings, which belong on stderr.
    pub fn terminal(&self) -> String {
        let prose = |text: &str| match terminal::width().filter(|_| !text.starts_with("    ")) {
            Some(width) => wrapped(&printable(text), "", width),
            None => printable(text),
        };
        let findings = self.findings.iter().map(|text| format!("{}\n", prose(text)));
        let blocks = self.blocks.iter().take_while(|block| !matches!(block, Block::DetailsFollow));
        let blocks = blocks.filter_map(|block| match block {
            Block::Heading(text) => Some(format!("\n{}\n", style(prose(text)).bold())),
            Block::Text(text) => Some(format!("{}\n", prose(text))),
            Block::Table(named) => Some(format!("\n{}\n\n", named.table.terminal())),
            _ => None,
        });
        findings
            .chain(blocks)
            .collect::<String>()
            .replace("\n\n\n", "\n\n")
            .trim_matches('\n')
            .into()
    }
}
