//! Flags: one table per command drives parsing, defaults and `--help`.

use super::text::{print, printable};
use std::ffi::OsString;
use std::fmt::{Display, Write as _};
use std::io::Write as _;
use std::ops::RangeInclusive;
use std::process::ExitCode;
use std::str::FromStr;

/// Why a command ends early.
#[derive(Debug, PartialEq)]
pub enum Exit {
    /// `--help` or `--version`: print this and succeed.
    Info(String),
    Usage(String),
    Failed(String),
}

pub type Result<T> = std::result::Result<T, Exit>;

pub fn usage<T>(message: impl Display) -> Result<T> {
    Err(Exit::Usage(message.to_string()))
}

pub fn failed<T>(message: impl Display) -> Result<T> {
    Err(Exit::Failed(message.to_string()))
}

/// Turns any error into a failure that says what was being done.
pub trait Context<T> {
    fn context(self, doing: impl Display) -> Result<T>;
}

impl<T, E: Display> Context<T> for std::result::Result<T, E> {
    fn context(self, doing: impl Display) -> Result<T> {
        self.map_err(|error| Exit::Failed(format!("{doing}: {error}")))
    }
}

impl Display for Exit {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let (Self::Info(text) | Self::Usage(text) | Self::Failed(text)) = self;
        f.write_str(text)
    }
}

/// Prints the outcome of a command and gives its exit code.
pub fn finish(outcome: Result<()>) -> ExitCode {
    let Err(exit) = outcome else { return ExitCode::SUCCESS };
    if let Exit::Info(text) = &exit {
        print(text);
        return ExitCode::SUCCESS;
    }
    let _ = writeln!(std::io::stderr(), "error: {}", printable(&exit.to_string()));
    ExitCode::from(if matches!(exit, Exit::Usage(_)) { 2 } else { 1 })
}

pub fn version(program: &str) -> Exit {
    Exit::Info(format!("{program} {}", env!("CARGO_PKG_VERSION")))
}

#[derive(Debug)]
pub struct Flag {
    pub name: &'static str,
    /// What the value is called in `--help`; empty for a switch.
    value: &'static str,
    /// Empty when there is none, or when the help text explains it.
    default: &'static str,
    help: &'static str,
}

pub const fn flag(
    name: &'static str,
    value: &'static str,
    default: &'static str,
    help: &'static str,
) -> Flag {
    Flag { name, value, default, help }
}

pub const fn switch(name: &'static str, help: &'static str) -> Flag {
    Flag { name, value: "", default: "", help }
}

#[derive(Debug)]
pub struct Command {
    /// As typed, such as `fdlab sweep`.
    pub name: &'static str,
    /// The words that are not flags, for the usage line; empty if there may be none.
    pub operands: &'static str,
    pub about: &'static str,
    pub groups: &'static [(&'static str, &'static [Flag])],
    pub example: &'static str,
}

impl Command {
    pub fn flags(&self) -> impl Iterator<Item = &'static Flag> + use<> {
        self.groups.iter().flat_map(|(_, flags)| flags.iter())
    }

    pub fn parse(&'static self, words: Vec<OsString>) -> Result<Args> {
        let mut source = pico_args::Arguments::from_vec(words);
        let mut words = Vec::new();
        while let Some(word) = source.opt_free_from_str::<String>().or_else(usage)? {
            words.push(word);
        }
        let mut args = Args { command: self, given: Vec::new(), operands: Vec::new() };
        let mut words = words.into_iter().peekable();
        while let Some(word) = words.next() {
            match word.as_str() {
                "--help" | "-h" => return Err(Exit::Info(self.help())),
                "--version" | "-V" => return Err(version(self.program())),
                "--" => args.operands.extend(words.by_ref()),
                _ if word.starts_with("--") => {
                    let (name, inline) = match word[2..].split_once('=') {
                        Some((name, value)) => (name, Some(value.to_owned())),
                        None => (&word[2..], None),
                    };
                    let flag = self.find(name)?;
                    let value = inline.or_else(|| match flag.value {
                        "" => {
                            words.next_if(|w| w == "true" || w == "false").or(Some("true".into()))
                        }
                        // Only flags that carry other programs' flags may swallow one of ours.
                        "ARGS" => words.next(),
                        _ => words.next_if(|w| {
                            w.strip_prefix("--").is_none_or(|n| self.find(n).is_err())
                        }),
                    });
                    let Some(value) = value else {
                        return usage(format!("--{} needs a value ({})", flag.name, flag.value));
                    };
                    args.given.push((flag.name, value));
                }
                _ => args.operands.push(word),
            }
        }
        match args.operands.first() {
            Some(word) if self.operands.is_empty() => {
                usage(format!("unexpected argument '{word}'; see {} --help", self.name))
            }
            _ => Ok(args),
        }
    }

    fn program(&self) -> &str {
        self.name.split(' ').next().unwrap_or(self.name)
    }

    fn find(&self, typed: &str) -> Result<&'static Flag> {
        let name = typed.replace('-', "_");
        self.flags().find(|flag| flag.name == name).ok_or_else(|| {
            let shared = |flag: &&Flag| {
                flag.name.bytes().zip(name.bytes()).take_while(|(a, b)| a == b).count()
            };
            let hint = match self.flags().max_by_key(shared).filter(|flag| shared(flag) >= 3) {
                Some(near) => format!("did you mean --{}? See", near.name),
                None => "see".into(),
            };
            Exit::Usage(format!("unknown flag --{typed}; {hint} {} --help", self.name))
        })
    }

    fn help(&self) -> String {
        let line = format!("{} {}", self.name, self.operands);
        let mut text = format!("{}\n\nUsage: {} [flags]\n", self.about, line.trim_end());
        for (title, flags) in self.groups {
            let _ = writeln!(text, "\n{title}:");
            for flag in *flags {
                let left = format!("--{} {}", flag.name, flag.value);
                let _ = write!(text, "  {left:<28} {}", flag.help);
                if !flag.default.is_empty() {
                    let _ = write!(text, " [default: {}]", flag.default);
                }
                text.push('\n');
            }
        }
        format!("{text}\n  --help, --version\n\nExample:\n  {}", self.example)
    }
}

/// A parsed command line. When a flag is repeated, the last one counts.
#[derive(Debug)]
pub struct Args {
    command: &'static Command,
    given: Vec<(&'static str, String)>,
    pub operands: Vec<String>,
}

impl Args {
    pub fn all(&self, name: &'static str) -> impl Iterator<Item = &str> {
        self.given.iter().filter(move |(given, _)| *given == name).map(|(_, value)| value.as_str())
    }

    pub fn has(&self, name: &'static str) -> bool {
        self.all(name).next().is_some()
    }

    /// The value given, else the default.
    pub fn text(&self, name: &'static str) -> Option<&str> {
        let default = || self.command.flags().find(|flag| flag.name == name).map(|f| f.default);
        self.all(name).last().or_else(|| default().filter(|text| !text.is_empty()))
    }

    pub fn optional<T: FromStr<Err: Display>>(&self, name: &'static str) -> Result<Option<T>> {
        let parse = |text: &str| text.parse().or_else(|e| usage(format!("--{name} '{text}': {e}")));
        self.text(name).map(parse).transpose()
    }

    pub fn get<T: FromStr<Err: Display>>(&self, name: &'static str) -> Result<T> {
        self.optional(name)?.ok_or_else(|| self.missing(name))
    }

    pub fn on(&self, name: &'static str) -> Result<bool> {
        Ok(self.optional(name)?.unwrap_or(false))
    }

    pub fn optional_number<T: Number>(
        &self,
        name: &'static str,
        range: RangeInclusive<T>,
    ) -> Result<Option<T>> {
        self.text(name).map(|text| number(name, text, &range)).transpose()
    }

    pub fn number<T: Number>(&self, name: &'static str, range: RangeInclusive<T>) -> Result<T> {
        self.optional_number(name, range)?.ok_or_else(|| self.missing(name))
    }

    /// A comma-separated list, sorted, without repeats.
    pub fn numbers(&self, name: &'static str, range: RangeInclusive<u64>) -> Result<Vec<u64>> {
        let text = self.text(name).ok_or_else(|| self.missing(name))?;
        let list = text.split(',').map(|word| number(name, word, &range));
        Ok(list.collect::<Result<std::collections::BTreeSet<_>>>()?.into_iter().collect())
    }

    pub fn choice<T: Copy>(&self, name: &'static str, choices: &[(&str, T)]) -> Result<T> {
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

pub trait Number: FromStr + PartialOrd + Display {}
impl<T: FromStr + PartialOrd + Display> Number for T {}

fn number<T: Number>(name: &str, text: &str, range: &RangeInclusive<T>) -> Result<T> {
    text.trim().parse().ok().filter(|value| range.contains(value)).ok_or_else(|| {
        let kind = if "0.5".parse::<T>().is_ok() { "a number" } else { "a whole number" };
        let (low, high) = (range.start(), range.end());
        Exit::Usage(format!("--{name} '{text}': expected {kind} from {low} to {high}"))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    static DEMO: Command = Command {
        name: "demo",
        operands: "",
        about: "",
        groups: &[(
            "Flags",
            &[flag("wait_ms", "MS", "7", ""), flag("pass", "ARGS", "", ""), switch("loud", "")],
        )],
        example: "",
    };

    fn parse(words: &[&str]) -> Result<Args> {
        DEMO.parse(words.iter().map(OsString::from).collect())
    }

    #[test]
    fn every_spelling_of_a_flag_means_the_same() {
        for words in [&["--wait_ms", "5"][..], &["--wait-ms", "5"], &["--wait-ms=5"]] {
            assert_eq!(parse(words).unwrap().number("wait_ms", 1..=9), Ok(5));
        }
        assert_eq!(parse(&[]).unwrap().number("wait_ms", 1..=9), Ok(7));
    }

    #[test]
    fn only_a_flag_that_carries_flags_takes_one_as_its_value() {
        let args = parse(&["--pass", "--loud"]).unwrap();
        assert_eq!((args.text("pass"), args.on("loud")), (Some("--loud"), Ok(false)));
        assert_eq!(
            parse(&["--wait_ms", "--loud"]).unwrap_err().to_string(),
            "--wait_ms needs a value (MS)"
        );
    }

    #[test]
    fn errors_name_the_flag_and_the_way_out() {
        assert!(parse(&["--wait"]).unwrap_err().to_string().contains("did you mean --wait_ms"));
        let error = parse(&["--wait_ms=NaN"]).unwrap().number("wait_ms", 1.0..=9.0).unwrap_err();
        assert_eq!(error, Exit::Usage("--wait_ms 'NaN': expected a number from 1 to 9".into()));
    }
}
