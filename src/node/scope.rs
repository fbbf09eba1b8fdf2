//! Which roles each flag acts in.

use super::config::Role::{self, Detector, Leader, Member, Monitored, Worker};
use super::flags::{self, KVNODE};
use crate::base::cli::{Args, Flag};

const EVERY_ROLE: &[Role] = &[Detector, Monitored, Leader, Worker, Member];
/// The two nodes of a pair are started with the same flags, so each takes the other's.
const PAIR: &[Role] = &[Detector, Monitored];

/// Flags, by their heading in the help or by name, and the roles that they act in.
struct Scope {
    headings: &'static [&'static str],
    flags: &'static [Flag],
    roles: &'static [Role],
}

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
    Scope { headings: &["Member", flags::SECURITY_HEADING], flags: &[], roles: &[Member] },
];

impl Scope {
    fn covers(&self, flag: &Flag) -> bool {
        let groups = KVNODE.groups.iter().filter(|(heading, _)| self.headings.contains(heading));
        let mut covered = groups.flat_map(|(_, flags)| *flags).chain(self.flags);
        covered.any(|covered| covered.name == flag.name)
    }
}

/// A warning for each flag that was given and has no effect.
pub(super) fn warnings(args: &Args, role: Role) -> Vec<String> {
    let warning = |flag: &Flag| {
        let roles = SCOPES.iter().find(|scope| scope.covers(flag))?.roles;
        if !roles.contains(&role) {
            let names: Vec<_> = roles.iter().map(|role| role.name()).collect();
            let (role, names) = (role.name(), names.join(", "));
            return Some(format!("{flag} has no effect with --role {role}; it is for: {names}"));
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
    fn every_flag_has_exactly_one_scope() {
        for flag in KVNODE.flags() {
            assert_eq!(SCOPES.iter().filter(|scope| scope.covers(flag)).count(), 1, "{flag}");
        }
    }
}
