//! Random faults and writes, then healing, then the checks.

use crate::node::SimNode;
use crate::referee::Referee;
use crate::world::World;
use kvnode_protocol::membership::Status;
use kvnode_protocol::replication::Update;
use kvnode_protocol::uid::Uid;
use kvnode_support::os::clock::{MS, SECOND};
use kvnode_values::rng::Rng;
use std::collections::BTreeSet;
use std::panic::{AssertUnwindSafe, catch_unwind};

const STEPS: usize = 160;
const MOST_NODES: usize = 7;
const KEYS: u64 = 8;

/// One step of a scenario. A `usize` is a node's place, and a `u64` a key or a span.
#[derive(Debug)]
enum Op {
    Put(usize, u64),
    /// Two nodes put one key in the same millisecond.
    Collide(usize, usize, u64),
    Lease(usize, u64, usize),
    Delete(usize, u64),
    Kill(usize),
    PowerOff(usize),
    /// It stays down for that many milliseconds.
    RestartProxy(usize, u64),
    Reject(usize, usize),
    Restart(usize),
    /// These are behind a link that loses half of all packets.
    BadLink(Vec<usize>),
    /// In the next commit: after it if true, else before.
    Crash(usize, bool),
    Leave(usize),
    Start(usize),
    Pause(usize, u64),
    CutOneWay(usize, usize),
    Partition(Vec<usize>),
    Heal,
    Network {
        loss: f64,
        max_delay_ms: u64,
    },
    Skew(usize, i64),
    Join,
    Wipe(usize),
    /// The first retires the second, which may only seem dead to it.
    Retire(usize, usize),
}

fn draw(rng: &mut Rng, nodes: usize) -> Op {
    let a = rng.index(nodes);
    let b = rng.index(nodes);
    let key = rng.below(KEYS);
    match rng.below(106) {
        0..28 => Op::Put(a, key),
        28..32 => Op::Collide(a, b, key),
        32..33 => Op::Lease(a, key, b),
        33..53 => Op::Delete(a, key),
        53..55 => Op::Kill(a),
        55..58 => Op::Crash(a, rng.chance(0.5)),
        58..59 => Op::Leave(a),
        59..77 => Op::Start(a),
        77..79 => Op::Pause(a, rng.below(4000)),
        79..82 => Op::CutOneWay(a, b),
        82..84 => Op::Partition((0..nodes).filter(|_| rng.chance(0.5)).collect()),
        84..89 => Op::Heal,
        89..92 => Op::Network {
            loss: [0.0, 0.0, 0.05, 0.3][rng.index(4)],
            max_delay_ms: [2, 300, 4000, 12_000][rng.index(4)],
        },
        92..94 => Op::Skew(a, [0, -3_600_000, 700, 86_400_000][rng.index(4)]),
        94..96 => Op::Join,
        96..97 => Op::Wipe(a),
        97..100 => Op::Retire(a, b),
        100..101 => Op::PowerOff(a),
        101..103 => Op::RestartProxy(a, rng.below(1500)),
        103..104 => Op::Reject(a, b),
        104..105 => Op::BadLink(vec![a, b]),
        _ => Op::Restart(a),
    }
}

/// A scenario in progress.
struct ScenarioRun {
    world: World,
    referee: Referee,
    /// Nodes that were wiped or retired.
    gone: BTreeSet<Uid>,
}

impl ScenarioRun {
    fn survivors(&self) -> Vec<usize> {
        (0..self.world.nodes.len())
            .filter(|&place| !self.gone.contains(&self.world.nodes[place].uid()))
            .collect()
    }

    /// An operator does not destroy the last whole copy of the data.
    fn can_spare(&self, place: usize) -> bool {
        self.survivors()
            .into_iter()
            .any(|other| other != place && self.world.nodes[other].state().ready)
    }

    fn apply(&mut self, op: &Op, step: usize) {
        let spare = matches!(*op, Op::Wipe(place) | Op::Retire(_, place) if self.can_spare(place));
        let world = &mut self.world;
        let name = |key| format!("k{key}");
        let value = Some(step.to_string());
        match *op {
            Op::Put(place, key) => drop(world.write(place, &name(key), value, None)),
            Op::Collide(a, b, key) => drop([a, b].map(|place| {
                world.write(place, &name(key), Some(format!("[{step},{place}]")), None)
            })),
            Op::Lease(place, key, holder) => {
                world.write(place, &name(key), value, Some(holder));
            }
            Op::Delete(place, key) => drop(world.write(place, &name(key), None, None)),
            Op::Kill(place) => world.kill(place),
            Op::PowerOff(place) => world.power_off(place),
            Op::RestartProxy(place, ms) => world.restart_proxy(place, ms * MS),
            Op::Reject(from, to) => drop(world.rejects.insert((from, to))),
            Op::Restart(place) => world.start(place),
            Op::BadLink(ref behind) => world.bad_link = (behind.clone(), 0.5),
            Op::Crash(place, after) => world.nodes[place]
                .process
                .iter_mut()
                .for_each(|process| process.crash = Some(after)),
            Op::Leave(place) if world.is_running(place) => {
                world.with_membership(place, |membership, now| membership.leave(now))
            }
            Op::Start(place) if world.nodes[place].process.is_none() => world.start(place),
            Op::Pause(place, ms) => world.pause(place, ms * MS),
            Op::CutOneWay(from, to) => drop(world.cuts.insert((from, to))),
            Op::Partition(ref side) => world.partition(side),
            Op::Heal => world.heal_links(),
            Op::Network { loss, max_delay_ms } => {
                world.loss = loss;
                world.max_delay = max_delay_ms * MS;
            }
            Op::Skew(place, ms) => world.nodes[place].skew_ms = ms,
            Op::Join if world.nodes.len() < MOST_NODES => {
                let place = world.add(&(0..MOST_NODES).collect::<Vec<_>>());
                world.start(place);
            }
            Op::Wipe(place) if spare => {
                self.gone.insert(world.nodes[place].uid());
                world.nodes[place] = SimNode::new(
                    place,
                    &(0..MOST_NODES).collect::<Vec<_>>(),
                    Uid::drawn(&mut world.rng),
                );
            }
            Op::Retire(by, place)
                if spare && world.is_running(by) && !self.gone.contains(&world.nodes[by].uid()) =>
            {
                let uid = world.nodes[place].uid();
                if world.retire(by, &uid.to_string(), true).is_ok() {
                    self.gone.insert(uid);
                }
            }
            _ => {}
        }
    }

    fn heal(&mut self) {
        let survivors = self.survivors();
        let world = &mut self.world;
        world.loss = 0.0;
        world.max_delay = 2 * MS;
        world.heal_links();
        for place in 0..world.nodes.len() {
            // Past every skew, so that no tombstone is still in the future.
            world.nodes[place].skew_ms = 2 * 86_400_000;
            world.nodes[place].process.iter_mut().for_each(|process| process.crash = None);
            match (survivors.contains(&place), world.nodes[place].process.is_some()) {
                (true, false) => world.start(place),
                (false, _) => world.kill(place),
                _ => {}
            }
        }
        // Late packets drain, and the operator finishes retiring what is gone.
        for _ in 0..3 {
            self.referee.run(world, 8 * SECOND);
            for (&place, uid) in
                survivors.iter().flat_map(|place| self.gone.iter().map(move |uid| (place, uid)))
            {
                world.with_membership(place, |it, now| it.add_placeholder(now.mono, *uid));
                let _ = world.retire(place, &uid.to_string(), true);
            }
        }
        self.referee.run(world, 12 * SECOND);
    }

    fn check_agreement(&mut self) {
        let survivors = self.survivors();
        let world = &mut self.world;
        let keys: BTreeSet<_> = survivors
            .iter()
            .map(|&place| world.nodes[place].saved.key)
            .filter(|&key| key > 0)
            .collect();
        assert_eq!(keys.len(), survivors.len(), "keys are missing or shared: {keys:?}");
        assert!(
            world.all_see(&survivors, Status::Alive),
            "a survivor is not seen as alive: {:?}",
            survivors.iter().map(|&place| world.view(place)).collect::<Vec<_>>()
        );
        let table = |world: &mut World, place| {
            let now = world.stamp(place);
            let view = world.with_membership(place, |membership, _| membership.view(now));
            view.members
                .iter()
                .map(|member| {
                    (member.id.clone(), member.status, member.node_key, member.generation)
                })
                .collect::<Vec<_>>()
        };
        let expected = table(world, survivors[0]);
        let contents = world.nodes[survivors[0]].contents();
        for &place in &survivors {
            assert_eq!(
                table(world, place),
                expected,
                "the views of {place} and {} differ",
                survivors[0]
            );
            let live = |all: &[Update]| {
                all.iter()
                    .filter(|update| update.version.value().is_some() || update.version.is_lease())
                    .cloned()
                    .collect::<Vec<_>>()
            };
            assert_eq!(
                live(&world.nodes[place].contents()),
                live(&contents),
                "the replicas of {place} and {} differ",
                survivors[0]
            );
            let state = world.nodes[place].state();
            let values =
                contents.iter().filter(|update| update.version.value().is_some()).count() as u64;
            assert_eq!(
                (state.ready, state.keys, state.tombstones),
                (true, values, 0),
                "ready, keys and tombstones of {place}"
            );
        }
        world.history.check_nothing_lost(
            &survivors.iter().map(|&place| world.nodes[place].uid()).collect(),
            &contents,
        );
    }

    fn check_the_dead_stay_dead(&mut self) {
        let mut survivors = self.survivors();
        let world = &mut self.world;
        let target = survivors.swap_remove(world.rng.index(survivors.len()));
        world.with_store = false;
        world.kill(target);
        world.run(3 * SECOND);
        assert!(
            world.all_see(&[target], Status::Dead),
            "a kill was not known to all in three timeouts: {:?}",
            &world.changes[world.changes.len().saturating_sub(8)..]
        );
        world.changes.clear();
        world.run(13 * SECOND);
        assert_eq!(world.changes, [], "nothing should change after a death");
    }
}

/// What the scenarios have exercised, to show that they are not trivial.
#[derive(Debug, Default)]
struct Tally {
    writes: u64,
    votes: usize,
    collected: u64,
    gone: usize,
    deaths: usize,
}

fn play(seed: u64, ops: &mut Vec<Op>, tally: &mut Tally) {
    let mut rng = Rng::new(seed);
    let mut run = ScenarioRun {
        world: World::formed(rng.bits(), 2 + rng.index(4)),
        referee: Referee::default(),
        gone: BTreeSet::new(),
    };
    run.referee.run(&mut run.world, 0);
    for step in 0..STEPS {
        ops.push(draw(&mut rng, run.world.nodes.len()));
        run.apply(&ops[step], step);
        run.referee.run(&mut run.world, [1, 20, 200, 900][rng.index(4)] * MS);
    }
    run.heal();
    run.check_agreement();
    let world = &run.world;
    tally.writes += world.history.acknowledged;
    tally.votes += world.notes.iter().filter(|note| note.1 == "conflict_resolved").count();
    tally.collected += world
        .nodes
        .iter()
        .flat_map(|node| &node.process)
        .map(|process| process.replica.counters().collected)
        .sum::<u64>();
    tally.gone += run.gone.len();
    tally.deaths += run.referee.deaths;
    run.check_the_dead_stay_dead();
}

#[test]
fn after_any_faults_views_agree_and_replicas_are_identical() {
    let seeds = crate::seeds(100);
    let mut tally = Tally::default();
    let mut failed = Vec::new();
    for seed in seeds.clone() {
        let mut ops = Vec::new();
        if catch_unwind(AssertUnwindSafe(|| play(seed, &mut ops, &mut tally))).is_err() {
            println!(
                "seed {seed} failed; replay it with SEED={seed} cargo test --test simulation after_any"
            );
            failed.push(seed);
        }
        ops.iter().filter(|_| std::env::var("SEED").is_ok()).for_each(|op| println!("{op:?}"));
    }
    println!("seeds {seeds:?}: {tally:?}");
    assert!(failed.is_empty(), "{} failed: seeds {failed:?}", failed.len());
    let exercised = tally.writes > 0
        && tally.votes > 0
        && tally.collected > 0
        && tally.gone > 0
        && tally.deaths > 0;
    assert!(exercised || seeds.count() < 100, "the scenarios leave something untried: {tally:?}");
}
