//! The values of flags, read and checked.

use super::{Command, Exit, Flag, Result, usage};
use std::fmt::Display;
use std::ops::RangeInclusive;
use std::str::FromStr;

/// A parsed command line. When a flag is repeated, the last one counts.
#[derive(Debug)]
pub struct Args {
    pub(super) command: &'static Command,
    pub(super) given: Vec<(&'static str, String)>,
    pub operands: Vec<String>,
}

impl Args {
    pub fn all(&self, flag: impl FlagName) -> impl Iterator<Item = &str> {
        let name = flag.name();
        self.given.iter().filter(move |(given, _)| *given == name).map(|(_, value)| value.as_str())
    }

    pub fn has(&self, flag: impl FlagName) -> bool {
        let name = flag.name();
        self.all(name).next().is_some()
    }

    /// The value given, else the default.
    pub fn text(&self, flag: impl FlagName) -> Option<&str> {
        let name = flag.name();
        let default = || self.command.flags().find(|flag| flag.name == name).map(|f| f.default);
        self.all(name).last().or_else(|| default().filter(|text| !text.is_empty()))
    }

    pub fn optional<T: FromStr<Err: Display>>(&self, flag: impl FlagName) -> Result<Option<T>> {
        let name = flag.name();
        let parse = |text: &str| text.parse().or_else(|e| usage(format!("--{name} '{text}': {e}")));
        self.text(name).map(parse).transpose()
    }

    pub fn get<T: FromStr<Err: Display>>(&self, flag: impl FlagName) -> Result<T> {
        let name = flag.name();
        self.optional(name)?.ok_or_else(|| self.missing(name))
    }

    pub fn on(&self, flag: impl FlagName) -> Result<bool> {
        let name = flag.name();
        Ok(self.optional(name)?.unwrap_or(false))
    }

    pub fn optional_number<T: Number>(
        &self,
        flag: impl FlagName,
        range: RangeInclusive<T>,
    ) -> Result<Option<T>> {
        let name = flag.name();
        self.text(name).map(|text| number(name, text, &range)).transpose()
    }

    pub fn number<T: Number>(&self, flag: impl FlagName, range: RangeInclusive<T>) -> Result<T> {
        let name = flag.name();
        self.optional_number(name, range)?.ok_or_else(|| self.missing(name))
    }

    /// A comma-separated list, sorted, without repeats.
    pub fn numbers(&self, flag: impl FlagName, range: RangeInclusive<u64>) -> Result<Vec<u64>> {
        let name = flag.name();
        let text = self.text(name).ok_or_else(|| self.missing(name))?;
        let list = text.split(',').map(|word| number(name, word, &range));
        Ok(list.collect::<Result<std::collections::BTreeSet<_>>>()?.into_iter().collect())
    }

    pub fn choice<T: Copy>(&self, flag: impl FlagName, choices: &[(&str, T)]) -> Result<T> {
        let name = flag.name();
        let text = self.text(name).ok_or_else(|| self.missing(name))?;
        choices.iter().find(|(word, _)| *word == text).map(|&(_, value)| value).ok_or_else(|| {
            let words: Vec<_> = choices.iter().map(|&(word, _)| word).collect();
            Exit::Usage(format!("--{name} '{text}': expected one of {}", words.join(", ")))
        })
    }

    fn missing(&self, name: &str) -> Exit {
        Exit::Usage(format!("--{name} is required; see {} --help", self.command.name))
    }
}

/// A flag's value that can be held to a range.
pub trait Number: FromStr + PartialOrd + Display {}
impl<T: FromStr + PartialOrd + Display> Number for T {}

fn number<T: Number>(name: &str, text: &str, range: &RangeInclusive<T>) -> Result<T> {
    text.trim().parse().ok().filter(|value| range.contains(value)).ok_or_else(|| {
        let kind = if "0.5".parse::<T>().is_ok() { "a number" } else { "a whole number" };
        let (low, high) = (range.start(), range.end());
        Exit::Usage(format!("--{name} '{text}': expected {kind} from {low} to {high}"))
    })
}

/// A flag, or its bare name while callers move to constants.
pub trait FlagName {
    fn name(self) -> &'static str;
}

impl FlagName for &'static str {
    fn name(self) -> &'static str {
        self
    }
}

impl FlagName for Flag {
    fn name(self) -> &'static str {
        self.name
    }
}
