//! The values of flags, read and checked.

use super::{Command, Exit, Flag, Result, usage};
use std::fmt::Display;
use std::ops::RangeInclusive;
use std::str::FromStr;

/// One flag on a command line, or in a config file.
#[derive(Debug)]
pub(super) struct GivenFlag {
    pub name: &'static str,
    pub value: String,
    pub from_file: bool,
}

/// A parsed command line. When a flag is repeated, the last one counts.
#[derive(Debug)]
pub struct Args {
    pub(super) command: &'static Command,
    pub(super) given: Vec<GivenFlag>,
    /// The words that are not flags.
    pub operands: Vec<String>,
}

impl Args {
    /// The flag of that name as this command lists it, which may be with another default.
    pub fn listed(&self, flag: Flag) -> Flag {
        self.command.find(flag.name).map_or(flag, |listed| *listed)
    }

    /// Each value given for the flag, in order.
    pub fn all(&self, flag: Flag) -> impl Iterator<Item = &str> {
        debug_assert!(
            self.command.flags().any(|listed| listed.name == flag.name),
            "{} reads {flag}, which it does not list",
            self.command.name
        );
        let given = self.given.iter().filter(move |given| given.name == flag.name);
        given.map(|given| given.value.as_str())
    }

    /// The items of a flag that takes a list with commas, and may be repeated.
    pub fn items(&self, flag: Flag) -> impl Iterator<Item = &str> {
        self.all(flag)
            .flat_map(|list| list.split(','))
            .map(str::trim)
            .filter(|item| !item.is_empty())
    }

    /// Whether the user gave the flag.
    pub fn has(&self, flag: Flag) -> bool {
        self.all(flag).next().is_some()
    }

    /// The value given, else the default.
    pub fn text(&self, flag: Flag) -> Option<&str> {
        let default = Some(flag.default).filter(|text| !text.is_empty());
        self.all(flag).last().or(default)
    }

    /// The value, parsed; `None` if there is neither one nor a default.
    pub fn optional<T: FromStr<Err: Display>>(&self, flag: Flag) -> Result<Option<T>> {
        let parse = |text: &str| text.parse().or_else(|e| usage(format!("{flag} '{text}': {e}")));
        self.text(flag).map(parse).transpose()
    }

    /// The value, parsed. It is a usage error if there is none.
    pub fn get<T: FromStr<Err: Display>>(&self, flag: Flag) -> Result<T> {
        self.optional(flag)?.ok_or_else(|| self.missing(flag))
    }

    /// Whether a switch is on.
    pub fn on(&self, flag: Flag) -> Result<bool> {
        Ok(self.optional(flag)?.unwrap_or(false))
    }

    /// Like `optional`, for a number that must lie in the range.
    pub fn optional_number<T: Number>(
        &self,
        flag: Flag,
        range: RangeInclusive<T>,
    ) -> Result<Option<T>> {
        self.text(flag).map(|text| number(flag, text, &range)).transpose()
    }

    /// Like `get`, for a number that must lie in the range.
    pub fn number<T: Number>(&self, flag: Flag, range: RangeInclusive<T>) -> Result<T> {
        self.optional_number(flag, range)?.ok_or_else(|| self.missing(flag))
    }

    /// A comma-separated list, sorted, without repeats.
    pub fn numbers<T: Number + Ord>(&self, flag: Flag, range: RangeInclusive<T>) -> Result<Vec<T>> {
        let text = self.text(flag).ok_or_else(|| self.missing(flag))?;
        let list = text.split(',').map(|word| number(flag, word, &range));
        Ok(list.collect::<Result<std::collections::BTreeSet<_>>>()?.into_iter().collect())
    }

    /// What the flag's word stands for among `choices`.
    pub fn choice<T: Copy>(&self, flag: Flag, choices: &[(&str, T)]) -> Result<T> {
        let text = self.text(flag).ok_or_else(|| self.missing(flag))?;
        choices.iter().find(|(word, _)| *word == text).map(|&(_, value)| value).ok_or_else(|| {
            let words: Vec<_> = choices.iter().map(|&(word, _)| word).collect();
            Exit::Usage(format!("{flag} '{text}': expected one of {}", words.join(", ")))
        })
    }

    /// Like `choice`, for a flag that may be left out.
    pub fn optional_choice<T: Copy>(&self, flag: Flag, choices: &[(&str, T)]) -> Result<Option<T>> {
        self.has(flag).then(|| self.choice(flag, choices)).transpose()
    }

    fn missing(&self, flag: Flag) -> Exit {
        Exit::Usage(format!("{flag} is required; see {} --help", self.command.name))
    }
}

/// A flag's value that can be held to a range.
pub trait Number: FromStr + PartialOrd + Display {}
impl<T: FromStr + PartialOrd + Display> Number for T {}

fn number<T: Number>(flag: Flag, text: &str, range: &RangeInclusive<T>) -> Result<T> {
    text.trim().parse().ok().filter(|value| range.contains(value)).ok_or_else(|| {
        let kind = if "0.5".parse::<T>().is_ok() { "a number" } else { "a whole number" };
        let (low, high) = (range.start(), range.end());
        Exit::Usage(format!("{flag} '{text}': expected {kind} from {low} to {high}"))
    })
}
