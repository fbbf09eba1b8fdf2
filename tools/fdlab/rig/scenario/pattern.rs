//! The texts that probes look for.

use super::deployment::{Deployment, Viewpoint};
use super::file::{ProbeSpec, Template};
use std::fmt;

/// A text with its placeholders filled in.
pub(super) struct Phrase {
    text: String,
    /// Whether it begins, and ends, with a placeholder. A number there is matched whole, so `n1` is not `n10`.
    is_filled_at: [bool; 2],
}

impl Phrase {
    pub(super) fn new(
        template: &str,
        deployment: &Deployment,
        viewpoint: Viewpoint,
    ) -> Result<Self, String> {
        let text = deployment.expand(&Template(template.into()), viewpoint)?;
        Ok(Self { text, is_filled_at: [template.starts_with('{'), template.ends_with('}')] })
    }

    /// What follows its first match.
    pub(super) fn after_in<'a>(&self, line: &'a str) -> Option<&'a str> {
        let is_digit = |c: char| c.is_ascii_digit();
        let splits_number =
            |left: &str, right: &str| left.ends_with(is_digit) && right.starts_with(is_digit);
        line.match_indices(&self.text).find_map(|(at, text)| {
            let (before, after) = (&line[..at], &line[at + text.len()..]);
            let is_partial = (self.is_filled_at[0] && splits_number(before, text))
                || (self.is_filled_at[1] && splits_number(text, after));
            (!is_partial).then_some(after)
        })
    }
}

/// Texts to find in a line, each split at the `*` that stand for anything.
pub struct LinePattern(Vec<Vec<Phrase>>);

impl LinePattern {
    /// `None` for a probe that reads no log.
    pub fn of(
        spec: &ProbeSpec,
        deployment: &Deployment,
        viewpoint: Viewpoint,
    ) -> Result<Option<Self>, String> {
        let Some(texts) = &spec.log else { return Ok(None) };
        let split = |text: &Template| {
            text.0.split('*').map(|part| Phrase::new(part, deployment, viewpoint)).collect()
        };
        let all: Vec<Vec<_>> = texts.0.iter().map(split).collect::<Result<_, _>>()?;
        if all.is_empty()
            || all.iter().any(|parts| matches!(&parts[..], [only] if only.text.is_empty()))
        {
            return Err("a log probe needs a text to look for".into());
        }
        Ok(Some(Self(all)))
    }

    pub fn matches(&self, line: &str) -> bool {
        self.0
            .iter()
            .any(|parts| parts.iter().try_fold(line, |rest, part| part.after_in(rest)).is_some())
    }
}

impl fmt::Display for LinePattern {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let join =
            |parts: &Vec<Phrase>| parts.iter().map(|it| &*it.text).collect::<Vec<_>>().join("*");
        out.write_str(&self.0.iter().map(join).collect::<Vec<_>>().join("' or '"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_number_from_a_placeholder_is_matched_whole_and_a_written_one_is_not() {
        let phrase =
            |text: &str, is_filled| Phrase { text: text.into(), is_filled_at: [is_filled; 2] };
        assert_eq!(phrase("dead n1", true).after_in("dead n10, dead n1."), Some("."));
        assert_eq!(phrase("1 is dead", true).after_in("11 is dead"), None);
        assert_eq!(phrase("status 5", false).after_in("status 503"), Some("03"));
    }
}
