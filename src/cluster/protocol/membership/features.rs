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
}

impl Features {
    fn by_name(&mut self) -> [(&'static str, &mut bool); 4] {
        let Self { tether, slices, quiet, compare } = self;
        [("tether", tether), ("slices", slices), ("quiet", quiet), ("compare", compare)]
    }

    /// Names that this release does not know are passed over.
    pub(super) fn of(software: &str) -> Self {
        let names = software.split_once('+').map_or("", |(_, names)| names);
        let mut features = Self::default();
        for (name, on) in features.by_name() {
            *on = names.split('.').any(|listed| listed == name);
        }
        features
    }

    /// This program's `software`.
    pub(super) fn software(mut self) -> String {
        let on = self.by_name().into_iter().filter(|(_, on)| **on);
        let names: Vec<_> = on.map(|(name, _)| name).collect();
        format!("{}+{}", env!("CARGO_PKG_VERSION"), names.join(".")).trim_end_matches('+').into()
    }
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
        assert_eq!(Features::of(&features.software()), features);
        assert_eq!(version_of(&features.software()), env!("CARGO_PKG_VERSION"));
        assert_eq!(Features::of("0.1.0"), Features::default());
        assert_eq!(Features::of("9.0.0+compare.unheard-of.tether"), features);
    }
}
