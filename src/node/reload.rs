//! SIGHUP: what a running node reads again.

use super::config::Config;
use super::flags::{self, KVNODE};
use super::roles::RunningRole;
use kvnode_detector::eventlog::{Event, Importance, Log, Sink};
use kvnode_detector::metrics::Meter;
use kvnode_support::cli::{Args, Flag, Result};
use kvnode_values::tags::Tags;
use std::ffi::OsString;

/// Reads the config file's tags and the role's credentials again. Whatever is bad stays as it was.
pub(super) struct Reloader<'a> {
    pub words: &'a [OsString],
    /// As the node started with them.
    pub args: &'a Args,
    /// As the flags last gave them.
    pub tags: Tags,
    pub log: &'a Log,
    pub meter: &'a Meter,
}

impl Reloader<'_> {
    pub(super) fn reload(&mut self, role: &dyn RunningRole) {
        self.log.reopen();
        self.meter.note_reload(false);
        match role.reload_credentials() {
            Ok(false) => {}
            Ok(true) => self.log.emit(Importance::Info, Event::now("credentials_reloaded")),
            Err(error) => self.fail(format!("{error}; the old tokens and certificates stay")),
        }
        if self.args.has(flags::CONFIG)
            && let Err(exit) = self.reload_config(role)
        {
            self.fail(format!("{exit}; the old tags stay"));
        }
    }

    fn reload_config(&mut self, role: &dyn RunningRole) -> Result<()> {
        let fresh = super::read_args(self.words.to_vec())?;
        // What the next start would refuse is better known now.
        let Config { tags, .. } =
            Config::read(&fresh).map_err(|exit| fresh.blame_config_file(flags::CONFIG, exit))?;
        let differs = |flag: &&Flag| !fresh.all(**flag).eq(self.args.all(**flag));
        let others = KVNODE.flags().filter(|flag| flag.name != flags::TAG.name);
        let changed: Vec<_> = others.filter(differs).map(ToString::to_string).collect();
        if !changed.is_empty() {
            let text = format!("--config: a change to {} needs a restart", changed.join(", "));
            self.log.emit(Importance::Warning, Event::now("restart_needed").notice(text));
        }
        if tags != self.tags {
            role.change_tags(tags.clone())?;
            self.tags = tags;
        }
        Ok(())
    }

    fn fail(&self, text: String) {
        self.meter.note_reload(true);
        let event = Event::now("reload_failed").with("level", "error").notice(text);
        self.log.emit(Importance::Vital, event);
    }
}
