//! Picks one peer out of a trace that may have several.

use super::flags::PEER;
use kvnode_support::cli::{Result, usage};
use kvnode_values::text::clip;
use std::collections::BTreeSet;
use std::path::Path;

const MOST_NAMED: usize = 20;

/// The peers seen so far, and which of them is wanted.
pub(super) struct PeerFilter<'a> {
    wanted: Option<&'a str>,
    chosen: BTreeSet<String>,
    others: BTreeSet<String>,
}

impl<'a> PeerFilter<'a> {
    pub(super) fn new(wanted: Option<&'a str>) -> Self {
        Self { wanted, chosen: BTreeSet::new(), others: BTreeSet::new() }
    }

    /// Whether to keep a line of this peer. `names` are others that it goes by.
    pub(super) fn keeps(&mut self, peer: &str, names: &[&str]) -> bool {
        let is_wanted = self.chosen.contains(peer)
            || self.wanted.is_none_or(|wanted| wanted == peer || names.contains(&wanted));
        let seen = if is_wanted { &mut self.chosen } else { &mut self.others };
        if seen.len() <= MOST_NAMED && !seen.contains(peer) {
            seen.insert(peer.into());
        }
        is_wanted
    }

    /// The one peer that was kept, if the trace names any.
    pub(super) fn finish(mut self, path: &Path) -> Result<Option<String>> {
        let path = path.display();
        let list = |peers: &BTreeSet<String>| {
            let names: Vec<_> = peers.iter().take(MOST_NAMED).map(|it| clip(it, 100)).collect();
            names.join("; ") + if peers.len() > MOST_NAMED { "; and more" } else { "" }
        };
        match (self.chosen.len(), self.wanted) {
            (0, Some(wanted)) if self.others.is_empty() => {
                usage(format!("{PEER} {wanted}: {path} names no peers"))
            }
            (0, Some(wanted)) => {
                usage(format!("{PEER} {wanted}: {path} has only {}", list(&self.others)))
            }
            (0 | 1, _) => Ok(self.chosen.pop_first()),
            _ => usage(format!(
                "{path} has several peers; choose one with {PEER}: {}",
                list(&self.chosen)
            )),
        }
    }
}
