//! Decides where each frame goes and when, or that it is lost. Pure.

use fdlab_model::link::Link;
use kvnode_support::os::clock::{MS, Nanos};
use kvnode_values::rng::Rng;
use std::collections::BTreeSet;

/// A line around some hosts, and the chance that a frame is lost as it crosses.
#[derive(Clone, Debug, Default)]
pub struct Cut {
    pub hosts: BTreeSet<usize>,
    pub inward_loss: f64,
    pub outward_loss: f64,
}

impl Cut {
    pub fn partition(hosts: impl IntoIterator<Item = usize>) -> Self {
        Self::around(hosts, [1.0, 1.0])
    }

    pub fn around(hosts: impl IntoIterator<Item = usize>, losses: [f64; 2]) -> Self {
        let [inward_loss, outward_loss] = losses;
        Self { hosts: hosts.into_iter().collect(), inward_loss, outward_loss }
    }
}

/// From one host to one other.
struct Direction {
    /// Its own, so that other traffic does not change which frames a seed loses.
    rng: Rng,
    last_due: Nanos,
}

/// The links between all hosts.
pub(super) struct Links {
    hosts: usize,
    quality: Link,
    pub cut: Cut,
    /// By sender, then by receiver.
    directions: Vec<Direction>,
}

impl Links {
    pub(super) fn new(hosts: usize, quality: Link, seed: u64) -> Self {
        let mut seeds = Rng::new(seed);
        let direction = |_| Direction { rng: Rng::new(seeds.bits()), last_due: 0 };
        let directions = (0..hosts * hosts).map(direction).collect();
        Self { hosts, quality, cut: Cut::default(), directions }
    }

    /// Who gets the frame, and when. One that is for no known host goes to all, as multicast does.
    pub(super) fn route(
        &mut self,
        from: usize,
        to: Option<usize>,
        sent: Nanos,
    ) -> impl Iterator<Item = (usize, Nanos)> {
        let receivers = to.filter(|&to| to < self.hosts).map_or(0..self.hosts, |to| to..to + 1);
        receivers.filter_map(move |to| Some((to, self.carry(from, to, sent)?)))
    }

    fn carry(&mut self, from: usize, to: usize, sent: Nanos) -> Option<Nanos> {
        let cut_loss = match [from, to].map(|host| self.cut.hosts.contains(&host)) {
            [false, true] => self.cut.inward_loss,
            [true, false] => self.cut.outward_loss,
            _ => 0.0,
        };
        let Link { delay_ms, jitter_ms, loss_rate, .. } = self.quality;
        let Direction { rng, last_due } = self.directions.get_mut(from * self.hosts + to)?;
        if from == to || rng.chance(loss_rate.unwrap_or(0.0)) || rng.chance(cut_loss) {
            return None;
        }
        let delay = ((delay_ms + jitter_ms * rng.unit()) * MS as f64) as Nanos;
        *last_due = (sent + delay).max(*last_due);
        Some(*last_due)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_cut_stops_only_what_crosses_it_in_its_direction() {
        let mut links = Links::new(4, Link::default(), 1);
        let mut reached = |cut: &Cut, from| {
            links.cut = cut.clone();
            links.route(from, None, 0).map(|(to, _)| to).collect::<Vec<_>>()
        };
        let whole = Cut::partition([0, 1]);
        assert_eq!([reached(&whole, 0), reached(&whole, 2)], [[1], [3]]);
        let deaf = Cut { outward_loss: 0.0, ..whole };
        assert_eq!([reached(&deaf, 0), reached(&deaf, 2)], [vec![1, 2, 3], vec![3]]);
    }

    #[test]
    fn a_seed_decides_the_losses_and_delays_and_frames_stay_in_order() {
        let quality =
            Link { delay_ms: 10.0, jitter_ms: 4.0, loss_rate: Some(0.2), ..Link::default() };
        let times = |seed, apart: Nanos| {
            let mut links = Links::new(2, quality, seed);
            let send =
                |number| Some((number * apart, links.route(0, Some(1), number * apart).next()?.1));
            (0..20_000).filter_map(send).collect::<Vec<_>>()
        };
        let sparse = times(1, 20 * MS);
        assert!((15_800..16_200).contains(&sparse.len()), "{}", sparse.len());
        let delays = || sparse.iter().map(|(sent, due)| due - sent);
        assert!(delays().all(|delay| (10 * MS..=14 * MS).contains(&delay)));
        assert!((delays().sum::<Nanos>() / sparse.len() as Nanos).abs_diff(12 * MS) < MS / 20);
        assert!(sparse == times(1, 20 * MS) && sparse != times(2, 20 * MS));
        assert!(times(1, MS).is_sorted_by_key(|&(_, due)| due));
    }
}
