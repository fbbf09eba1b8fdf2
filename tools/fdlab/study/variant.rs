//! `--variant NAME=COMMAND`: one of several implementations that a command measures side by side.

use super::flags;
use fdlab_rig::launch::launcher::Launcher;
use fdlab_rig::launch::words;
use fdlab_rig::variant::NamedCommand;
use kvnode_support::cli::{Flag, Result, usage};
use std::ffi::OsString;

/// Reads the values of `flag`, and checks that each can be run.
pub(crate) fn parse<'a>(
    flag: Flag,
    values: impl IntoIterator<Item = &'a str>,
) -> Result<Vec<NamedCommand>> {
    let mut all: Vec<NamedCommand> = Vec::new();
    for given in values {
        let Some((name, command)) =
            given.split_once('=').filter(|(name, _)| (1..=64).contains(&name.len()))
        else {
            return usage(format!(
                "{flag} '{given}': expected NAME=COMMAND, with a name of 1 to 64 bytes"
            ));
        };
        if all.iter().any(|earlier| earlier.name == name) {
            return usage(format!("{flag}: the name '{name}' is used twice"));
        }
        let words = words::split(command).or_else(|why| usage(format!("{flag} {name}: {why}")))?;
        let launcher = match words.split_first() {
            Some((first, extra)) if first == "builtin" => {
                flags::builtin(flag, extra.to_vec())?.standalone()
            }
            _ => {
                let program: Vec<OsString> = words.iter().map(Into::into).collect();
                flags::runnable(flag, &program)?;
                Launcher { program, ..Default::default() }
            }
        };
        all.push(NamedCommand { name: name.into(), command: command.into(), launcher });
    }
    Ok(all)
}

pub(crate) fn memory_warning(variants: &[NamedCommand]) -> Option<String> {
    variants.iter().any(|variant| variant.launcher.is_own()).then(|| {
        "the built-in node ran inside fdlab, so its memory includes fdlab's code. Build kvnode beside \
         fdlab, with cargo build --release, or name it in --variant"
            .into()
    })
}
