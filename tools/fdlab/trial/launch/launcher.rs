//! The command line that starts a node, ours or anyone's.

use super::running::Process;
use super::{procfs, program};
use std::ffi::{OsStr, OsString};
use std::net::IpAddr;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

/// How to start one implementation: `wrap program flags... extra`.
#[derive(Clone, Debug, Default)]
pub(crate) struct Launcher {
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
pub(crate) struct RemoteHost {
    /// A command that runs the words after it there. It is not empty.
    pub via: Vec<String>,
    pub address: IpAddr,
    /// The path of `fdlab` there, if the user gave one.
    pub fdlab: Option<String>,
}

impl Launcher {
    /// This very binary, running one of its commands.
    pub(crate) fn own(command: &str) -> Self {
        let program = std::env::current_exe().map_or("fdlab".into(), PathBuf::into_os_string);
        Self { program: vec![program, command.into()], ..Default::default() }
    }

    pub(crate) fn is_own(&self) -> bool {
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
    pub(crate) fn standalone(self) -> Self {
        let is_same_node = |path: &PathBuf| {
            let asked = Command::new(path).arg("__source_id").stdin(Stdio::null()).output();
            asked.is_ok_and(|said| said.stdout.trim_ascii() == env!("KVNODE_SOURCE_ID").as_bytes())
        };
        let beside = std::env::current_exe().ok().map(|own| own.with_file_name("kvnode"));
        match beside.filter(|_| !procfs::has_own_capabilities()).filter(is_same_node) {
            Some(path) => Self { program: vec![path.into()], is_standalone: true, ..self },
            None => self,
        }
    }

    /// A fingerprint of the program, and of any script that wraps it.
    pub(crate) fn build(&self) -> String {
        program::build(&self.program, &self.wrap)
    }

    pub(crate) fn command(&self, flags: &[impl AsRef<OsStr>]) -> Command {
        let words =
            self.wrap.iter().map(OsStr::new).chain(self.program.iter().map(OsString::as_os_str));
        let mut words =
            words.chain(flags.iter().map(AsRef::as_ref)).chain(self.extra.iter().map(OsStr::new));
        let mut command = Command::new(words.next().unwrap_or_default());
        command.args(words).stdin(Stdio::null()).process_group(0);
        command
    }

    /// What the process prints goes to `output`. It dies with the calling thread.
    pub(crate) fn start(
        &self,
        flags: &[impl AsRef<OsStr>],
        output: &Path,
    ) -> Result<Process, String> {
        Process::start(self.command(flags), output)
    }
}

/// `--name value` pairs as words.
pub(crate) fn flag_words(pairs: &[(&str, &dyn std::fmt::Display)]) -> Vec<String> {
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
