//! Which runs a study has, which of them a shard makes, and in what order. Pure.

use kvnode_support::cli::{Args, Flag, Result, flag, usage};
use kvnode_values::millis::Millis;
use kvnode_values::rng::Rng;
use serde::{Deserialize, Serialize};
use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;
use std::sync::Arc;

pub(crate) const SHARD: Flag =
    flag("shard", "I/N", "1/1", "Run only the I-th of N parts, counting from 1");

/// Setups that cannot run side by side take turns at least so often, if they have the runs for it.
const FEWEST_TURNS: usize = 3;

/// One thing that a study varies, under the name of its flag.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Axis {
    pub name: String,
    pub values: Vec<String>,
}

impl Axis {
    pub(crate) fn new(name: &str, values: impl IntoIterator<Item: ToString>) -> Self {
        Self { name: name.into(), values: values.into_iter().map(|it| it.to_string()).collect() }
    }
}

/// One value on each of some axes.
pub(crate) type Coordinates = BTreeMap<String, String>;

/// The cells that a command asked for, and how much of each.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Plan {
    pub setups: Vec<Axis>,
    pub points: Vec<Axis>,
    /// Trials, or samples.
    pub amount: usize,
}

impl Plan {
    pub(crate) fn axes(&self) -> impl Iterator<Item = &Axis> {
        self.setups.iter().chain(&self.points)
    }

    /// The same plan, whatever order its lists were typed in.
    pub(crate) fn sorted(&self) -> Self {
        let mut plan = self.clone();
        for axis in plan.setups.iter_mut().chain(&mut plan.points) {
            axis.values.sort_by_key(|value| (value.parse::<Millis>().ok(), value.clone()));
        }
        plan
    }

    /// Over all cells.
    pub(crate) fn total(&self) -> usize {
        self.axes().map(|axis| axis.values.len()).fold(self.amount, usize::saturating_mul)
    }
}

/// Every combination of each plan's axes, once. An extension only adds to the end of the list.
pub(crate) fn combinations<'a>(plans: impl Iterator<Item = &'a [Axis]>) -> Vec<Coordinates> {
    let mut all = Vec::new();
    for axes in plans {
        all.extend(axes.iter().fold(vec![Coordinates::new()], |partial, axis| {
            let mut longer = Vec::new();
            for (mut coordinates, value) in
                partial.iter().flat_map(|it| axis.values.iter().map(|value| (it.clone(), value)))
            {
                coordinates.insert(axis.name.clone(), value.clone());
                longer.push(coordinates);
            }
            longer
        }));
    }
    let mut seen = BTreeSet::new();
    all.retain(|coordinates| seen.insert(coordinates.clone()));
    all
}

/// One run that each cell gets.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Round {
    /// Its share of the amount.
    pub size: usize,
    /// Where in the heartbeat cycle its fault falls, from 0 to 1.
    pub phase: f64,
}

/// Each extension divides the cycle into equal parts of its own, and takes a new point in them. The
/// points mirror each other about mid-cycle, so no median is skewed.
pub(crate) fn rounds(plans: &[Plan], run_size: fn(usize) -> usize) -> Vec<Round> {
    const GOLDEN_RATIO: f64 = 0.618_033_988_749_895;
    let mut amounts: Vec<_> = plans.iter().map(|plan| plan.amount).collect();
    amounts.dedup();
    let (mut all, mut before) = (Vec::new(), 0);
    for (extension, amount) in amounts.into_iter().enumerate() {
        let (added, size) = (amount.saturating_sub(before), run_size(amount));
        let count = added.div_ceil(size);
        // 0 at first. It stays clear of a part's ends, where a kill would race a ping.
        let shift = 0.6 * ((0.5 + extension as f64 * GOLDEN_RATIO).fract() - 0.5);
        all.extend((0..count).map(|index| {
            let towards_the_middle = if 2 * index < count { shift } else { -shift };
            let phase = (index as f64 + 0.5 + towards_the_middle) / count as f64;
            Round { size: size.min(added - index * size), phase }
        }));
        before = amount;
    }
    all
}

/// Numbers the runs of one setup, by their points and rounds. An extension only adds numbers, so no run
/// moves to another shard.
pub(crate) fn places(
    plans: &[Plan],
    run_size: fn(usize) -> usize,
) -> BTreeMap<Coordinates, Vec<usize>> {
    let (mut all, mut numbers) = (BTreeMap::<_, Vec<_>>::new(), 0..);
    for (index, plan) in plans.iter().enumerate() {
        let rounds = rounds(&plans[..=index], run_size).len();
        for point in combinations([&plan.sorted().points[..]].into_iter()) {
            let own = all.entry(point).or_default();
            own.extend(numbers.by_ref().take(rounds.saturating_sub(own.len())));
        }
    }
    all
}

/// One run of one cell.
#[derive(Clone, Debug)]
pub(crate) struct PlannedRun {
    pub id: String,
    pub folder: PathBuf,
    /// The number of its setup.
    pub setup: usize,
    pub point: Arc<Coordinates>,
    pub point_number: usize,
    pub round_number: usize,
    pub round: Round,
    /// Its place among its setup's runs. With the seed, it is the same for every setup, so that all
    /// meet the same chances and fall into the same shard.
    pub place: usize,
    pub seed: u64,
}

/// One of the equal parts into which a study's runs are dealt. `number` is from 1 to `count`.
#[derive(Clone, Copy)]
pub(crate) struct Shard {
    pub number: usize,
    pub count: usize,
}

impl Shard {
    pub(crate) const WHOLE: Self = Self { number: 1, count: 1 };

    pub(crate) fn read(args: &Args) -> Result<Self> {
        let text = args.text(SHARD).unwrap_or_default();
        match text.split_once('/').and_then(|(i, n)| i.parse().ok().zip(n.parse().ok())) {
            Some((number, count)) if (1..=count).contains(&number) => Ok(Self { number, count }),
            _ => usage(format!("{SHARD} '{text}': expected I/N, with I from 1 to N")),
        }
    }

    /// It does not depend on the seed, so shards fit together whatever theirs are.
    pub(crate) fn has(self, run: &PlannedRun) -> bool {
        run.place % self.count == self.number - 1
    }
}

/// Deals the runs into batches, each under one state of the machine. The states take turns, in a new
/// order each time, so that a drift of the machine falls on all alike.
pub(crate) fn batches<State: Ord>(
    runs: Vec<PlannedRun>,
    state_of: impl Fn(&PlannedRun) -> State,
    jobs: usize,
    rng: &mut Rng,
) -> Vec<Vec<PlannedRun>> {
    let states: BTreeSet<_> = runs.iter().map(&state_of).collect();
    let mut by_round: BTreeMap<_, Vec<_>> = BTreeMap::new();
    let all = runs.len();
    runs.into_iter().for_each(|run| by_round.entry(run.round_number).or_default().push(run));
    let mut rounds: Vec<_> = by_round.into_values().collect();
    rng.shuffle(&mut rounds);
    // A batch should keep the jobs busy, since all must end before the next can begin.
    let filling = ((2 * jobs - 1) * states.len() * rounds.len()).div_ceil(all.max(1));
    let rounds_a_turn = filling.min(rounds.len().div_ceil(FEWEST_TURNS)).max(1);
    let mut batches: Vec<Vec<PlannedRun>> = Vec::new();
    for turn in rounds.chunks(rounds_a_turn) {
        let mut by_state: BTreeMap<_, Vec<_>> = BTreeMap::new();
        turn.iter()
            .flatten()
            .for_each(|run| by_state.entry(state_of(run)).or_default().push(run.clone()));
        let mut turn: Vec<_> = by_state.into_values().collect();
        rng.shuffle(&mut turn);
        for mut batch in turn {
            rng.shuffle(&mut batch);
            match batches.last_mut() {
                Some(last) if state_of(&last[0]) == state_of(&batch[0]) => last.extend(batch),
                _ => batches.push(batch),
            }
        }
    }
    batches
}

#[cfg(test)]
mod tests {
    use super::*;

    fn plans(amounts: &[usize]) -> Vec<Plan> {
        amounts.iter().map(|&amount| Plan { setups: vec![], points: vec![], amount }).collect()
    }

    #[test]
    fn an_extension_keeps_the_old_phases_and_adds_new_ones_around_mid_cycle() {
        let phases =
            |amounts| rounds(&plans(amounts), |_| 1).iter().map(|it| it.phase).collect::<Vec<_>>();
        assert_eq!(phases(&[4]), [0.125, 0.375, 0.625, 0.875]);
        let mut all = phases(&[4, 8, 8, 12]);
        assert_eq!(all[..8], phases(&[4, 8]));
        assert_eq!(all[..4], phases(&[4]));
        assert!((all.iter().sum::<f64>() / 12.0 - 0.5).abs() < 1e-9);
        all.sort_by(f64::total_cmp);
        assert!(all.windows(2).all(|pair| pair[1] - pair[0] > 0.03), "{all:?}");
    }

    #[test]
    fn the_sizes_of_the_runs_add_up_to_the_amount() {
        let sizes: Vec<_> =
            rounds(&plans(&[7, 20]), |all| all / 3).iter().map(|it| it.size).collect();
        assert_eq!(sizes, [2, 2, 2, 1, 6, 6, 1]);
    }

    #[test]
    fn an_extension_keeps_the_numbers_of_the_cells() {
        let [first, second] =
            [&[2][..], &[1, 2]].map(|a| [Axis::new("a", a), Axis::new("b", [7, 8])]);
        let all = combinations([&first[..], &second].into_iter());
        let all: Vec<_> = all.iter().map(|it| format!("{}{}", it["a"], it["b"])).collect();
        assert_eq!(all, ["27", "28", "17", "18"]);
    }

    #[test]
    fn a_run_keeps_its_place_through_an_extension_and_in_any_order_of_the_values() {
        let plan = |values: &[u64], amount| Plan {
            setups: vec![],
            points: vec![Axis::new("a", values)],
            amount,
        };
        let of = |plans: &[Plan]| places(plans, |_| 1).into_values().collect::<Vec<_>>();
        assert_eq!(of(&[plan(&[3, 2], 2)]), [[0, 1], [2, 3]]);
        assert_eq!(of(&[plan(&[2, 3], 2), plan(&[1, 2, 3], 3)]), [[4, 5, 6], [0, 1, 7], [2, 3, 8]]);
    }

    #[test]
    fn states_of_the_machine_never_share_a_batch_and_each_has_its_share_of_every_turn() {
        let run = |number: usize| PlannedRun {
            id: number.to_string(),
            folder: PathBuf::new(),
            setup: number % 2,
            point: Arc::default(),
            point_number: 0,
            round_number: number / 10,
            round: Round { size: 1, phase: 0.5 },
            place: number,
            seed: 0,
        };
        for (jobs, turn) in [(1, 10), (40, 40)] {
            let all = batches((0..120).map(run).collect(), |run| run.setup, jobs, &mut Rng::new(1));
            assert!(all.iter().all(|batch| batch.iter().all(|run| run.setup == batch[0].setup)));
            let order = all.concat();
            assert_eq!(order.iter().map(|run| &run.id).collect::<BTreeSet<_>>().len(), 120);
            for turn in order.chunks(turn) {
                assert_eq!(2 * turn.iter().filter(|run| run.setup == 0).count(), turn.len());
            }
        }
    }
}
