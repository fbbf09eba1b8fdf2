//! What subscribers are told of the workers, and which workers have died lately.

use crate::eventlog::name;
use kvnode_support::os::clock::{Nanos, SECOND, Stamp};
use kvnode_values::cause::Cause;
use kvnode_values::tags::Tags;
use std::collections::BTreeMap;
use std::sync::Arc;

/// As many as the usual limit on workers, who can all die in one instant.
pub(super) const KEPT_CHANGES: usize = 100_000;
const MAX_NAMED_DEATHS: usize = 1000;
const DEATH_NAMED_FOR: Nanos = 3600 * SECOND;

/// Something that happened to a worker, other than a heartbeat.
pub(super) struct WorkerChange {
    /// As in the log.
    pub name: &'static str,
    pub at: Stamp,
    pub id: Arc<str>,
    pub generation: Option<u64>,
    pub tags: Tags,
    /// Of a death.
    pub cause: Option<Cause>,
}

/// When a worker was declared dead, and why.
struct Death {
    at: Nanos,
    cause: Cause,
}

/// The workers that have died and not returned, so that an alert can name them. The table itself
/// forgets a worker at its death.
#[derive(Default)]
pub(super) struct RecentDeaths(BTreeMap<Arc<str>, Death>);

impl RecentDeaths {
    /// True if the change is the return of one of them.
    pub(super) fn note(&mut self, change: &WorkerChange) -> bool {
        let Some(cause) = change.cause.filter(|_| change.name == name::DECLARED_DEAD) else {
            return self.0.remove(&change.id).is_some();
        };
        self.0.insert(change.id.clone(), Death { at: change.at.mono, cause });
        // In one go, so that a mass death does not search for the oldest each time.
        if self.0.len() >= 2 * MAX_NAMED_DEATHS {
            self.forget_old(change.at.mono);
        }
        false
    }

    fn forget_old(&mut self, now: Nanos) {
        let mut deaths: Vec<_> = std::mem::take(&mut self.0).into_iter().collect();
        deaths.retain(|(_, death)| now < death.at + DEATH_NAMED_FOR);
        deaths.sort_by_key(|(_, death)| std::cmp::Reverse(death.at));
        self.0.extend(deaths.into_iter().take(MAX_NAMED_DEATHS));
    }

    /// The latest, by id.
    pub(super) fn list(&mut self, now: Nanos) -> impl Iterator<Item = (&str, Cause)> {
        self.forget_old(now);
        self.0.iter().map(|(id, death)| (&**id, death.cause))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_latest_thousand_deaths_are_named_for_an_hour_or_until_the_worker_returns() {
        let change = |worker: u64, name, cause| WorkerChange {
            name,
            at: Stamp { mono: worker, wall_ms: 0 },
            id: format!("w{worker:04}").into(),
            generation: None,
            tags: Tags::default(),
            cause,
        };
        let mut deaths = RecentDeaths::default();
        (0..4500)
            .for_each(|n| _ = deaths.note(&change(n, name::DECLARED_DEAD, Some(Cause::Timeout))));
        assert!(deaths.0.len() < 2000);
        assert_eq!(deaths.list(4500).next(), Some(("w3500", Cause::Timeout)));
        assert!(deaths.note(&change(4000, name::WORKER_REGISTERED, None)));
        assert_eq!(deaths.list(4500).count(), 999);
        assert_eq!(deaths.list(DEATH_NAMED_FOR + 4497).count(), 2);
    }
}
