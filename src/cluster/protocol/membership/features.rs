//! What a member does that older releases do not.

/// What a member's peers may rely on. It holds for one generation.
///
/// It travels after a `+` in the record's `software`. A field of its own would be dropped by every
/// older member that passed the record on, and members would then disagree for good.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Features {
    /// It holds a tether to each of its watchers, and weighs evidence of a crash.
    pub tether: bool,
    /// It can do with a slice of the counters in each round.
    pub slices: bool,
    /// It can do with gossip in few of the rounds.
    pub quiet: bool,
    /// Its replica answers a checksum in place of a report.
    pub compare: bool,
    /// It takes a watcher's connection without the cluster token.
    pub watch: bool,
    /// As a leaseholder, it judges conditional writes.
    pub conditions: bool,
}

impl Features {
    /// Those of a member with the default settings.
    pub const USUAL: Self = Self {
        tether: true,
        slices: true,
        quiet: false,
        compare: true,
        watch: true,
        conditions: true,
    };

    fn by_name(&mut self) -> [(&'static str, &mut bool); 6] {
        let Self { tether, slices, quiet, compare, watch, conditions } = self;
        [
            ("tether", tether),
            ("slices", slices),
            ("quiet", quiet),
            ("compare", compare),
            ("watch", watch),
            ("conditions", conditions),
        ]
    }

    /// Names that this release does not know are passed over.
    pub(super) fn of(software: &str) -> Self {
        let mut features = Self::default();
        for (name, on) in features.by_name() {
            *on = names(software).any(|listed| listed == name);
        }
        features
    }

    /// This program's `software`. It also names the revision of the tags, unless that is 0.
    pub(super) fn software(mut self, tags_revision: u64) -> String {
        let on = self.by_name().into_iter().filter(|(_, on)| **on);
        let tags = (tags_revision > 0).then(|| format!("tags{tags_revision}"));
        let names: Vec<_> = on.map(|(name, _)| name).chain(tags.as_deref()).collect();
        format!("{}+{}", env!("CARGO_PKG_VERSION"), names.join(".")).trim_end_matches('+').into()
    }
}

fn names(software: &str) -> impl Iterator<Item = &str> {
    software.split_once('+').map_or("", |(_, names)| names).split('.')
}

/// The revision of the tags that belong with `software`; 0 for a member that has had none.
pub(super) fn tags_revision_of(software: &str) -> u64 {
    names(software).find_map(|name| name.strip_prefix("tags")?.parse().ok()).unwrap_or(0)
}

/// `software` without its features.
pub(super) fn version_of(software: &str) -> &str {
    software.split_once('+').map_or(software, |(version, _)| version)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn features_are_read_back_and_an_older_or_a_later_release_is_understood() {
        let features = Features { tether: true, compare: true, ..Default::default() };
        assert_eq!(Features::of(&features.software(0)), features);
        assert_eq!(version_of(&features.software(0)), env!("CARGO_PKG_VERSION"));
        assert_eq!(Features::of("0.1.0"), Features::default());
        assert_eq!(Features::of("9.0.0+compare.unheard-of.tether"), features);
    }
}
