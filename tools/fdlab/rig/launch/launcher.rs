//! The command line that starts a node, ours or anyone's.

use super::running::Process;
use super::{procfs, program};
use std::ffi::{OsStr, OsString};
use std::net::IpAddr;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Command, Stdio};

/// How to start one implementation: `wrap program flags... extra`.
#[derive(Clone, Debug, Default)]
pub struct Launcher {
    pub wrap: Vec<String>,
    pub program: Vec<OsString>,
    pub extra: Vec<String>,
    /// The program is the built-in node, though as the `kvnode` beside this binary.
    pub is_standalone: bool,
    /// Where a pair's B runs, if not here.
    pub host_b: Option<RemoteHost>,
}

/// Another host, and the way to it.
#[derive(Clone, Debug)]
pub struct RemoteHost {
    /// A command that runs the words after it there. It is not empty.
    pub via: Vec<String>,
    pub address: IpAddr,
    /// The path of `fdlab` there, if the user gave one.
    pub fdlab: Option<String>,
}

impl Launcher {
    /// `fdlab` itself, running one of its commands.
    pub fn own(command: &str) -> Self {
        Self { program: vec![program::fdlab().into(), command.into()], ..Default::default() }
    }

    pub fn is_own(&self) -> bool {
        self.program == Self::own("node").program
    }

    /// Whether the node is known to log each ping soon after it is sent.
    pub(crate) fn logs_pings(&self) -> bool {
        let extra = self.extra.join("=");
        let is_quiet =
            ["--log_level=warn", "--log_level=error"].iter().any(|it| extra.contains(it));
        (self.is_own() || self.is_standalone) && !is_quiet
    }

    /// The built-in node as the `kvnode` beside this binary, if that is built from the same source.
    /// Only there is its memory free of fdlab's code.
    pub fn standalone(self) -> Self {
        let source_id =
            |launcher: &Self| Some(launcher.command(&["__source_id"]).output().ok()?.stdout);
        let beside = Self {
            program: vec![program::fdlab().with_file_name("kvnode").into()],
            ..Default::default()
        };
        let is_same_node =
            source_id(&beside).is_some_and(|id| Some(id) == source_id(&Self::own("node")));
        if is_same_node && !procfs::has_own_capabilities() {
            Self { program: beside.program, is_standalone: true, ..self }
        } else {
            self
        }
    }

    /// A fingerprint of the program, and of any script that wraps it.
    pub fn build(&self) -> String {
        program::build(&self.program, &self.wrap)
    }

    pub fn command(&self, flags: &[impl AsRef<OsStr>]) -> Command {
        let words =
            self.wrap.iter().map(OsStr::new).chain(self.program.iter().map(OsString::as_os_str));
        let mut words =
            words.chain(flags.iter().map(AsRef::as_ref)).chain(self.extra.iter().map(OsStr::new));
        let mut command = Command::new(words.next().unwrap_or_default());
        command.args(words).stdin(Stdio::null()).process_group(0);
        command
    }

    /// What the process prints goes to `output`. It dies with the calling thread.
    pub fn start(&self, flags: &[impl AsRef<OsStr>], output: &Path) -> Result<Process, String> {
        Process::start(self.command(flags), output)
    }
}

/// `--name value` pairs as words.
pub fn flag_words(pairs: &[(&str, &dyn std::fmt::Display)]) -> Vec<String> {
    pairs.iter().flat_map(|(name, value)| [format!("--{name}"), value.to_string()]).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_built_in_node_is_known_to_log_pings_and_not_when_it_is_told_to_be_quiet() {
        let own = |flags: &str| Launcher {
            extra: flags.split_whitespace().map(String::from).collect(),
            ..Launcher::own("node")
        };
        let other = Launcher { program: vec!["kvnode".into()], ..Default::default() };
        assert!(!other.logs_pings());
        assert!(Launcher { is_standalone: true, ..other }.logs_pings());
        for flags in ["", "--log_level debug", "--log_level=info --run_id warn"] {
            assert!(own(flags).logs_pings(), "{flags}");
        }
        for flags in ["--log_level warn", "--recover --log_level=error"] {
            assert!(!own(flags).logs_pings(), "{flags}");
        }
    }
}
