//! The flags that say which command to run, and for what.

use super::config::{Config, Role};
use super::flags::{ON_EVENT, ON_EVENT_FOR, ON_EVENT_TIMEOUT_MS};
use kvnode_detector::eventlog::name;
use kvnode_detector::hook::Hook;
use kvnode_support::cli::{Args, Result, usage};
use kvnode_values::timing::INTERVALS_MS;

/// The events that a role can run the command for, verdicts included.
fn events_of(role: Role) -> &'static [&'static str] {
    use name::*;
    match role {
        Role::Detector | Role::Monitored => &[DECLARED_DEAD, DECLARED_ALIVE],
        Role::Worker => &[DECLARED_DEAD, DECLARED_ALIVE, WORKER_DISMISSED],
        Role::Leader => {
            &[DECLARED_DEAD, WORKER_RESTARTED, WORKER_REGISTERED, WORKER_TAGS_CHANGED, WORKER_LEFT]
        }
        Role::Member => &[
            DECLARED_DEAD,
            DECLARED_ALIVE,
            MEMBER_JOINED,
            MEMBER_KNOWN,
            MEMBER_SUSPECTED,
            MEMBER_ALIVE,
            MEMBER_RESTARTED,
            MEMBER_TAGS_CHANGED,
            MEMBER_LEFT,
            MEMBER_RETIRED,
            ISOLATED,
            ISOLATION_ENDED,
        ],
    }
}

fn further_events(args: &Args, role: Role) -> Result<Vec<&'static str>> {
    let known = events_of(role);
    let mut further = Vec::new();
    for asked in args.items(ON_EVENT_FOR) {
        match known.iter().find(|name| **name == asked) {
            Some(name) => further.push(*name),
            None if asked == "all" => further.extend(known),
            None => {
                let (role, known) = (role.name(), known.join(", "));
                return usage(format!(
                    "{ON_EVENT_FOR} '{asked}': a {role} has {known}; or say all"
                ));
            }
        }
    }
    Ok(further)
}

pub(super) fn read(args: &Args, config: &Config) -> Result<Option<Hook>> {
    let timeout = args.number(ON_EVENT_TIMEOUT_MS, INTERVALS_MS)?.nanos();
    if args.has(ON_EVENT_FOR) && !args.has(ON_EVENT) {
        return usage(format!("{ON_EVENT_FOR} has no effect without {ON_EVENT}"));
    }
    let further = further_events(args, config.role)?;
    #[cfg(feature = "cluster")]
    let may_not_return = config.role == Role::Member && args.on(super::member::EPHEMERAL)?;
    #[cfg(not(feature = "cluster"))]
    let may_not_return = false;
    Ok(args.optional(ON_EVENT)?.map(|command| Hook {
        command,
        timeout,
        further,
        delivery: config.settings.delivery(),
        data_dir: config.data_dir.clone(),
        may_not_return,
    }))
}
