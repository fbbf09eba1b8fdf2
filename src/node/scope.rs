//! Which roles each flag acts in.

use super::config::Role::{self, Detector, Leader, Member, Monitored, Worker};
use super::flags::{self, KVNODE};
use super::security::{self, CLIENT_TOKEN_FILE, INSECURE, READ_TOKEN_FILE};
use kvnode_support::cli::{Args, Flag, Result, usage};

const EVERY_ROLE: &[Role] = &[Detector, Monitored, Leader, Worker, Member];
/// The two nodes of a pair are started with the same flags, so each takes the other's.
const PAIR: &[Role] = &[Detector, Monitored];

/// Flags, by their heading in the help or by name, and the roles that they act in.
struct Scope {
    headings: &'static [&'static str],
    flags: &'static [Flag],
    roles: &'static [Role],
}

/// The first that covers a flag is its own.
const SCOPES: &[Scope] = &[
    Scope {
        headings: &["Node", "Policy", "Scheduling", "Metrics"],
        flags: &[
            flags::HB_INTERVAL_MS,
            flags::HB_TIMEOUT_MS,
            flags::PRESET,
            flags::CHECK_INTERVAL_MS,
            flags::CHECK_MODE,
            flags::SPIN_US,
            flags::CRASH_EVIDENCE,
            flags::PAUSE_GUARD,
            flags::ON_EVENT,
            flags::ON_EVENT_FOR,
            flags::ON_EVENT_TIMEOUT_MS,
        ],
        roles: EVERY_ROLE,
    },
    Scope { headings: &["Detector and monitored"], flags: &[flags::RECOVER], roles: PAIR },
    Scope {
        headings: &[],
        flags: &[flags::PEER_ADDR, flags::PEER_ID],
        roles: &[Detector, Monitored, Worker],
    },
    Scope { headings: &[], flags: &[flags::MAX_WORKERS, flags::CRASH_GRACE_MS], roles: &[Leader] },
    Scope { headings: &["Leader and member"], flags: &[], roles: &[Leader, Member] },
    Scope { headings: &["Worker and member"], flags: &[], roles: &[Worker, Member] },
    Scope { headings: &["Member"], flags: &[], roles: &[Member] },
    Scope { headings: &[], flags: &[INSECURE], roles: &[Detector, Monitored, Leader, Member] },
    Scope { headings: &[], flags: &[CLIENT_TOKEN_FILE, READ_TOKEN_FILE], roles: &[Leader, Member] },
    Scope { headings: &[flags::SECURITY_HEADING], flags: &[], roles: &[Leader, Worker, Member] },
];

impl Scope {
    fn covers(&self, flag: &Flag) -> bool {
        let groups = KVNODE.groups.iter().filter(|(heading, _)| self.headings.contains(heading));
        let mut covered = groups.flat_map(|(_, flags)| *flags).chain(self.flags);
        covered.any(|covered| covered.name == flag.name)
    }
}

/// Why a flag has no effect in this role, if it has none.
fn misplaced(flag: &Flag, role: Role) -> Option<String> {
    let roles = SCOPES.iter().find(|scope| scope.covers(flag))?.roles;
    let names: Vec<_> = roles.iter().map(|role| role.name()).collect();
    let why = format!(
        "{flag} has no effect with --role {}; it is for: {}",
        role.name(),
        names.join(", ")
    );
    (!roles.contains(&role)).then_some(why)
}

/// Whoever gives a security flag believes in its protection, so a warning is not enough.
pub(super) fn refuse_idle_security(args: &Args, role: Role) -> Result<()> {
    let mut given = security::FLAGS.iter().filter(|&&flag| args.has(flag));
    given.find_map(|flag| misplaced(flag, role)).map_or(Ok(()), usage)
}

/// A warning for each flag that was given and has no effect.
pub(super) fn warnings(args: &Args, role: Role) -> Vec<String> {
    let warning = |flag: &Flag| {
        if let Some(why) = misplaced(flag, role) {
            return Some(why);
        }
        let binds_metrics = args.has(flags::METRICS_PORT) && !args.has(flags::METRICS_BIND);
        let needed = match flag.name {
            name if name == flags::BIND.name && !binds_metrics => flags::PORT,
            name if name == flags::MAX_CONNECTIONS.name => flags::PORT,
            name if name == flags::METRICS_BIND.name => flags::METRICS_PORT,
            _ => return None,
        };
        (!args.has(needed)).then(|| format!("{flag} has no effect without {needed}"))
    };
    KVNODE.flags().filter(|&&flag| args.has(flag)).filter_map(warning).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_flag_has_a_scope() {
        for flag in KVNODE.flags() {
            assert!(SCOPES.iter().any(|scope| scope.covers(flag)), "{flag}");
        }
    }
}
