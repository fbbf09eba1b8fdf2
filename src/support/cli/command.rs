//! Flags: one table per command drives parsing, defaults and `--help`.

use super::args::GivenFlag;
use super::{Args, Exit, Result, usage, version};
use kvnode_values::text::{WIDTH, wrapped};
use std::ffi::OsString;
use std::fmt::Write;

/// One flag. Declare it as a constant, list it in its command, and read its value by that
/// constant, so that a misspelled name does not compile.
#[derive(Clone, Copy, Debug)]
pub struct Flag {
    /// Without the dashes.
    pub name: &'static str,
    /// What the value is called in `--help`; empty for a switch.
    value: &'static str,
    /// Empty when there is none, or when the help text explains it.
    pub(super) default: &'static str,
    help: &'static str,
}

impl Flag {
    /// Whether its value is a list with commas.
    pub(super) fn takes_a_list(&self) -> bool {
        self.value == "LIST"
    }

    pub(super) fn takes_a_number(&self) -> bool {
        ["N", "MS", "US", "PORT", "MIB"].contains(&self.value)
    }

    pub(super) fn takes_a_boolean(&self) -> bool {
        ["", "BOOL"].contains(&self.value)
    }

    pub(super) fn takes_pairs(&self) -> bool {
        self.value == "NAME=VALUE"
    }
}

impl std::fmt::Display for Flag {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "--{}", self.name)
    }
}

/// A flag that takes a value. An empty `default` means that there is none.
pub const fn flag(
    name: &'static str,
    value: &'static str,
    default: &'static str,
    help: &'static str,
) -> Flag {
    Flag { name, value, default, help }
}

/// A flag that needs no value, and may be followed by `true` or `false`.
pub const fn switch(name: &'static str, help: &'static str) -> Flag {
    Flag { name, value: "", default: "", help }
}

/// A command's flags and help text.
#[derive(Debug)]
pub struct Command {
    /// As typed, such as `fdlab sweep`.
    pub name: &'static str,
    /// The words that are not flags, for the usage line; empty if there may be none.
    pub operands: &'static str,
    /// The help's opening. Its first line is the summary in a list of commands.
    pub about: &'static str,
    /// The flags, under their headings in the help.
    pub groups: &'static [(&'static str, &'static [Flag])],
    /// A command line for the end of the help.
    pub example: &'static str,
}

impl Command {
    /// The flags of all groups.
    pub fn flags(&self) -> impl Iterator<Item = &'static Flag> + use<> {
        self.groups.iter().flat_map(|(_, flags)| flags.iter())
    }

    /// Sorts the words into flags and operands. Values are checked when they are read.
    pub fn parse(&'static self, words: Vec<OsString>) -> Result<Args> {
        // Word by word: a search by key would take the value in `--node_args --recover` for a flag.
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
                    args.given.push(GivenFlag { name: flag.name, value, from_file: false });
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

    pub(super) fn find(&self, typed: &str) -> Result<&'static Flag> {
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
        let about = self.about.lines().map(|line| {
            // In a list, the words after a gap hang under each other.
            let hang = line.rfind("  ").map_or(0, |at| at + 2);
            wrapped(&line[hang..], &line[..hang], WIDTH)
        });
        let mut text =
            format!("{}\n\nUsage: {} [flags]\n", Vec::from_iter(about).join("\n"), line.trim_end());
        for (title, flags) in self.groups {
            let _ = writeln!(text, "\n{title}:");
            for flag in *flags {
                let lead = format!("  {:<26} ", format!("--{} {}", flag.name, flag.value));
                let help = match flag.default {
                    "" => flag.help.into(),
                    default => format!("{} [default: {default}]", flag.help),
                };
                let _ = writeln!(text, "{}", wrapped(help.trim_start(), &lead, WIDTH));
            }
        }
        format!("{text}\n  --help, --version\n\nExample:\n  {}", self.example)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const WAIT_MS: Flag = flag("wait_ms", "MS", "7", "");
    const PASS: Flag = flag("pass", "ARGS", "", "");
    const LOUD: Flag = switch("loud", "");

    static DEMO: Command = Command {
        name: "demo",
        operands: "",
        about: "",
        groups: &[("Flags", &[WAIT_MS, PASS, LOUD])],
        example: "",
    };

    fn parse(words: &[&str]) -> Result<Args> {
        DEMO.parse(words.iter().map(OsString::from).collect())
    }

    #[test]
    fn every_spelling_of_a_flag_means_the_same() {
        for words in [&["--wait_ms", "5"][..], &["--wait-ms", "5"], &["--wait-ms=5"]] {
            assert_eq!(parse(words).unwrap().number(WAIT_MS, 1..=9), Ok(5));
        }
        assert_eq!(parse(&[]).unwrap().number(WAIT_MS, 1..=9), Ok(7));
    }

    #[test]
    fn only_a_flag_that_carries_flags_takes_one_as_its_value() {
        let args = parse(&["--pass", "--loud"]).unwrap();
        assert_eq!((args.text(PASS), args.on(LOUD)), (Some("--loud"), Ok(false)));
        assert_eq!(
            parse(&["--wait_ms", "--loud"]).unwrap_err().to_string(),
            "--wait_ms needs a value (MS)"
        );
    }

    #[test]
    #[cfg(debug_assertions)]
    #[should_panic(expected = "demo reads --quiet, which it does not list")]
    fn reading_another_command_s_flag_fails_the_test_that_does_it() {
        let _ = parse(&[]).unwrap().on(switch("quiet", ""));
    }

    #[test]
    fn errors_name_the_flag_and_the_way_out() {
        assert!(parse(&["--wait"]).unwrap_err().to_string().contains("did you mean --wait_ms"));
        let error = parse(&["--wait_ms=NaN"]).unwrap().number(WAIT_MS, 1.0..=9.0).unwrap_err();
        assert_eq!(error, Exit::Usage("--wait_ms 'NaN': expected a number from 1 to 9".into()));
    }
}
