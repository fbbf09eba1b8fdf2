//! How a command ends.

use crate::terminal::print;
use std::fmt::Display;
use std::process::ExitCode;

/// Why a command ends early.
#[derive(Debug, PartialEq)]
pub enum Exit {
    /// `--help` or `--version`: print this and succeed.
    Info(String),
    /// The command line is wrong: exit 2.
    Usage(String),
    /// The work failed: exit 1.
    Failed(String),
    /// The work failed in a way for which the user has chosen an exit code.
    FailedWith(u8, String),
}

impl Exit {
    /// The same kind of ending, with its message changed.
    pub fn reworded(self, change: impl FnOnce(String) -> String) -> Self {
        match self {
            Self::Info(text) => Self::Info(text),
            Self::Usage(why) => Self::Usage(change(why)),
            Self::Failed(why) => Self::Failed(change(why)),
            Self::FailedWith(code, why) => Self::FailedWith(code, change(why)),
        }
    }
}

/// The outcome of any step of a command.
pub type Result<T> = std::result::Result<T, Exit>;

/// Ends the command with a usage error.
pub fn usage<T>(message: impl Display) -> Result<T> {
    Err(Exit::Usage(message.to_string()))
}

/// Ends the command with a failure.
pub fn failed<T>(message: impl Display) -> Result<T> {
    Err(Exit::Failed(message.to_string()))
}

/// Turns any error into a failure that says what was being done.
pub trait Context<T> {
    /// Puts `doing` in front of the error.
    fn context(self, doing: impl Display) -> Result<T>;
}

impl<T, E: Display> Context<T> for std::result::Result<T, E> {
    fn context(self, doing: impl Display) -> Result<T> {
        self.map_err(|error| Exit::Failed(format!("{doing}: {error}")))
    }
}

impl Display for Exit {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let (Self::Info(text) | Self::Usage(text) | Self::Failed(text) | Self::FailedWith(_, text)) =
            self;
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
    crate::terminal::error(&exit);
    ExitCode::from(match exit {
        Exit::Usage(_) => 2,
        Exit::FailedWith(code, _) => code,
        _ => 1,
    })
}

/// The answer to `--version`.
pub fn version(program: &str) -> Exit {
    Exit::Info(format!("{program} {}", env!("CARGO_PKG_VERSION")))
}
