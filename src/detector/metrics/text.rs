//! Prometheus's text format.

use kvnode_support::os::clock::{Nanos, SECOND};
use std::fmt::{Display, Write};

pub const CONTENT_TYPE: &str = "text/plain; version=0.0.4; charset=utf-8";

pub fn seconds(span: Nanos) -> f64 {
    span as f64 / SECOND as f64
}

/// The answer to one scrape. Every name gets the prefix `kvnode_`.
#[derive(Default)]
pub struct MetricsText(String);

/// One metric, whose samples follow.
pub struct Family<'a> {
    text: &'a mut String,
    name: &'a str,
}

impl MetricsText {
    /// A counter if its name ends in `_total`, and else a gauge.
    pub fn family<'a>(&'a mut self, name: &'a str, help: &str) -> Family<'a> {
        self.family_of_type(name, if name.ends_with("_total") { "counter" } else { "gauge" }, help)
    }

    pub(super) fn family_of_type<'a>(
        &'a mut self,
        name: &'a str,
        kind: &str,
        help: &str,
    ) -> Family<'a> {
        let _ = writeln!(self.0, "# HELP kvnode_{name} {help}\n# TYPE kvnode_{name} {kind}");
        Family { text: &mut self.0, name }
    }

    /// A metric with one sample and no labels.
    pub fn single(&mut self, name: &str, help: &str, value: impl Display) {
        self.family(name, help).sample(&[], value);
    }

    pub fn finish(self) -> String {
        self.0
    }
}

impl Family<'_> {
    /// `labels` are names and values. A value may be any text.
    pub fn sample(&mut self, labels: &[(&str, &str)], value: impl Display) {
        self.part("", labels, value);
    }

    /// A sample of a histogram, whose name has a `suffix`.
    pub(super) fn part(&mut self, suffix: &str, labels: &[(&str, &str)], value: impl Display) {
        let label = |(name, value): &(&str, &str)| {
            let escaped = value.replace('\\', r"\\").replace('"', "\\\"").replace('\n', r"\n");
            format!("{name}=\"{escaped}\"")
        };
        let list = labels.iter().map(label).collect::<Vec<_>>().join(",");
        let braced = if list.is_empty() { list } else { format!("{{{list}}}") };
        let _ = writeln!(self.text, "kvnode_{}{suffix}{braced} {value}", self.name);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_label_cannot_break_out_of_its_quotes_or_its_line() {
        let mut text = MetricsText::default();
        text.family("x_total", "Help.").sample(&[("peer", "a\"} 1\n\\"), ("b", "")], 2);
        let expected = "# HELP kvnode_x_total Help.\n# TYPE kvnode_x_total counter\n\
            kvnode_x_total{peer=\"a\\\"} 1\\n\\\\\",b=\"\"} 2\n";
        assert_eq!(text.finish(), expected);
    }
}
