//! Of all the writes that require one version of a key, at most one succeeds: with clients that
//! follow no rule, and operators who restore, wipe and retire.

use crate::conditions::{if_absent, if_match};
use crate::node::SimNode;
use crate::world::{Submitted, World};
use kvnode_protocol::error::StoreError;
use kvnode_protocol::membership::SavedMembership;
use kvnode_protocol::replication::{Council, ReplicaState, WriteOutcome, WriteRequest, rows};
use kvnode_protocol::uid::Uid;
use kvnode_simulation::Memory;
use kvnode_support::os::clock::{MS, SECOND};
use kvnode_values::rng::Rng;
use std::collections::{BTreeMap, BTreeSet};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

const STEPS: usize = 400;
const MOST_NODES: usize = 7;
/// Only ever raised by one, on a condition.
const COUNTER: &str = "counter";
/// Created if absent, and deleted on a condition.
const LOCK: &str = "lock";
/// Takes plain writes too.
const MIXED: &str = "mixed";

/// A value that a client has read, however long ago.
#[derive(Clone, Copy)]
struct Reading {
    number: u64,
    uuid: Uid,
}

/// A conditional write that has been sent. With no `requires`, it takes the lock.
struct Attempt {
    key: &'static str,
    requires: Option<Reading>,
    submitted: Submitted,
}

/// What the scenarios have exercised, to show that they are not trivial.
#[derive(Debug, Default)]
struct Tally {
    written: u64,
    failed: u64,
    unavailable: u64,
    unknown: u64,
    restores: u64,
    wipes: u64,
    retirements: u64,
    resignations: u64,
}

/// The clients, and what they have been told.
#[derive(Default)]
struct Clients {
    readings: BTreeMap<&'static str, Vec<Reading>>,
    attempts: Vec<Attempt>,
    replaced: BTreeSet<Uid>,
    counts: BTreeSet<u64>,
    unknown_additions: u64,
    locks_taken: u64,
    /// The versions of the lock whose release has been sent, and not been refused.
    releases: Vec<Uid>,
}

fn read(world: &World, place: usize, key: &str) -> Option<Reading> {
    let version = rows::current(&world.nodes[place].disk, false, key).unwrap()?;
    Some(Reading { number: version.value()?.parse().unwrap(), uuid: version.uuid })
}

impl Clients {
    fn act(&mut self, world: &mut World, rng: &mut Rng) {
        let [place, other] = [(); 2].map(|()| rng.index(world.nodes.len()));
        let key = [COUNTER, COUNTER, LOCK, MIXED][rng.index(4)];
        let readings = self.readings.entry(key).or_default();
        readings.extend(read(world, if rng.chance(0.7) { place } else { other }, key));
        let age = if rng.chance(0.2) { rng.index(readings.len().max(1)) } else { 0 };
        let requires = readings.iter().nth_back(age).copied();
        let requires = requires.filter(|_| key != LOCK || rng.chance(0.4));
        let request = match requires {
            _ if key == MIXED && rng.chance(0.3) => {
                world.write(place, key, rng.chance(0.8).then(|| "0".into()), None);
                return;
            }
            Some(read) if key == LOCK || (key == MIXED && rng.chance(0.3)) => {
                if_match(key, read.uuid, None)
            }
            Some(read) => if_match(key, read.uuid, Some(read.number + 1)),
            None if key == LOCK => if_absent(key),
            None => return,
        };
        self.releases.extend(requires.filter(|_| key == LOCK).map(|read| read.uuid));
        let lease_to = rng.chance(0.03).then(|| world.nodes[other].uid());
        let submitted = world.begin_write(place, WriteRequest { lease_to, ..request });
        self.attempts.push(Attempt { key, requires, submitted });
    }

    fn take_answers(&mut self, world: &mut World, tally: &mut Tally) {
        for attempt in std::mem::take(&mut self.attempts) {
            match world.poll_write(attempt.submitted.clone()) {
                Submitted::Ended(outcome) => self.judge(&attempt, outcome, tally),
                Submitted::Pending(_) => self.attempts.push(attempt),
            }
        }
    }

    fn judge(&mut self, attempt: &Attempt, outcome: Option<WriteOutcome>, tally: &mut Tally) {
        let Attempt { key, requires, .. } = *attempt;
        match (outcome, requires) {
            (Some(WriteOutcome::Written(_)), Some(Reading { uuid, number })) => {
                tally.written += 1;
                assert!(self.replaced.insert(uuid), "{key}: {uuid:?} was replaced twice");
                assert!(key != COUNTER || self.counts.insert(number + 1), "{number} raised twice");
            }
            (Some(WriteOutcome::Written(_)), None) => {
                self.locks_taken += 1;
                let released = self.releases.iter().collect::<BTreeSet<_>>().len() as u64;
                assert!(self.locks_taken <= released + 1, "the lock has two owners");
            }
            (None | Some(WriteOutcome::Failed(StoreError::OutcomeUnknown(_))), _) => {
                tally.unknown += 1;
                self.unknown_additions += u64::from(key == COUNTER);
            }
            (Some(refusal), _) => {
                match refusal {
                    WriteOutcome::ConditionFailed(_) => tally.failed += 1,
                    _ => tally.unavailable += 1,
                }
                let is_this = |uuid: &Uid| requires.is_some_and(|read| read.uuid == *uuid);
                self.releases.iter().position(is_this).map(|at| self.releases.swap_remove(at));
            }
        }
    }
}

/// The faults, and the people who run the cluster. They lose one disk at a time.
#[derive(Default)]
struct Operators {
    backups: BTreeMap<Uid, (Memory, SavedMembership)>,
    wiped: BTreeSet<Uid>,
    retired: BTreeSet<Uid>,
    /// The member that has last lost its data, and the latest epoch of the council at that time.
    amnesiac: Option<(Uid, u64)>,
}

fn new_node(world: &mut World, place: usize) -> SimNode {
    let mut node = SimNode::new(place, &Vec::from_iter(0..MOST_NODES), Uid::drawn(&mut world.rng));
    node.config.ephemeral = world.rng.chance(0.5);
    node
}

fn has_peer(saved: &SavedMembership) -> bool {
    saved.peers.iter().map(|news| &news.record).any(|it| !it.retired && !it.replaced)
}

impl Operators {
    fn members(&self, world: &World) -> Vec<usize> {
        let is_member = |&place: &usize| !self.retired.contains(&world.nodes[place].uid());
        (0..world.nodes.len()).filter(is_member).collect()
    }

    /// Once a new council has been chosen, the last loss is made good. A council of one has one copy.
    fn may_lose_disk(&self, world: &World, place: usize) -> Option<u64> {
        let councils = world.nodes.iter().map(|node| node.state().council().clone());
        let latest = councils.max_by_key(|council| council.epoch())?;
        let has_all = |place: usize| {
            let state = world.nodes[place].state();
            state.is_whole() && state.council().epoch() == latest.epoch()
        };
        let is_mended = self.amnesiac.is_none_or(|(uid, epoch)| {
            let again = world.nodes.iter().position(|node| node.uid() == uid);
            latest.epoch() > epoch + 1 && again.is_none_or(has_all)
        });
        let has_other = self.members(world).into_iter().any(|it| it != place && has_all(it));
        (is_mended && has_other && latest.seats().count() > 1).then_some(latest.epoch())
    }

    /// False if every other seat of that member's backup has lost its disk since.
    fn has_witness(&self, uid: Uid) -> bool {
        let state = ReplicaState::load(&self.backups[&uid].0).unwrap();
        let others: Vec<_> = state.council().seats().filter(|&seat| seat != uid).collect();
        others.is_empty() || others.iter().any(|seat| !self.wiped.contains(seat))
    }

    fn act(&mut self, world: &mut World, rng: &mut Rng, tally: &mut Tally) {
        let [a, b] = [(); 2].map(|()| rng.index(world.nodes.len()));
        let uid = world.nodes[a].uid();
        let is_member = !self.retired.contains(&uid);
        let epochs: Vec<_> = world.nodes.iter().map(|it| it.state().council().epoch()).collect();
        match rng.below(120) {
            0..2 => world.kill(a),
            2 => world.nodes[a].process.iter_mut().for_each(|it| it.crash = Some(rng.chance(0.5))),
            3 => world.start(a),
            4..30 if world.nodes[a].process.is_none() => world.start(a),
            30..34 => _ = world.cuts.insert((a, b)),
            34..36 => world.partition(&[a, b]),
            36..44 => world.heal_links(),
            44 => world.nodes[a].skew_ms = [0, -3_600_000, 700, 86_400_000][rng.index(4)],
            45..47 => world.loss = [0.0, 0.0, 0.2][rng.index(3)],
            47..50 => world.max_delay = [2, 50, 300, 3000][rng.index(4)] * MS,
            50 => world.pause(a, rng.below(4000) * MS),
            // A backup of a cluster of one cannot know that there are others.
            51..54 if world.nodes[a].state().ready && has_peer(&world.nodes[a].saved) => {
                let node = &world.nodes[a];
                self.backups.entry(uid).or_insert((node.disk.clone(), node.saved.clone()));
            }
            54..58 if is_member && self.backups.contains_key(&uid) => {
                let has_witness = |_: &u64| self.has_witness(uid);
                let Some(epoch) = self.may_lose_disk(world, a).filter(has_witness) else { return };
                self.amnesiac = Some((uid, epoch));
                (world.nodes[a].disk, world.nodes[a].saved) = self.backups.remove(&uid).unwrap();
                world.history.forget(uid);
                world.start(a);
                tally.restores += 1;
            }
            58 if is_member => {
                let Some(epoch) = self.may_lose_disk(world, a) else { return };
                self.amnesiac = Some((uid, epoch));
                self.wiped.insert(uid);
                world.nodes[a] = new_node(world, a);
                tally.wipes += 1;
            }
            59..66 if world.is_running(b) && !self.retired.contains(&world.nodes[b].uid()) => {
                let can_spare = self.members(world).into_iter().filter(|&it| it != a);
                let can_spare =
                    can_spare.filter(|&it| world.nodes[it].state().is_whole()).count() > 0;
                if is_member && can_spare && world.retire(b, &uid.to_string(), false).is_ok() {
                    self.retired.insert(uid);
                    tally.retirements += 1;
                }
            }
            // Force is safe for a member that is gone, on one that is not behind.
            66..69 if world.is_running(b) && epochs.iter().max() == Some(&epochs[b]) => {
                self.wiped.iter().for_each(|uid| _ = world.retire(b, &uid.to_string(), true))
            }
            69 if world.nodes.len() < MOST_NODES => {
                let node = new_node(world, world.nodes.len());
                world.nodes.push(node);
            }
            70..72 if world.is_running(a) => world.begin_to_stop(a),
            _ => {}
        }
        self.end_stops(world, tally);
    }

    fn end_stops(&mut self, world: &mut World, tally: &mut Tally) {
        for place in 0..world.nodes.len() {
            if world.is_running(place) && world.view(place).stopping {
                world.finish_stopping(place);
            }
            if world.nodes[place].saved.spent {
                self.wiped.insert(world.nodes[place].uid());
                world.nodes[place] = new_node(world, place);
                tally.resignations += 1;
            }
        }
    }

    /// Mends the network, starts every member, and writes off those that are gone.
    fn heal(&mut self, world: &mut World) {
        (world.loss, world.max_delay) = (0.0, 2 * MS);
        world.heal_links();
        (0..world.nodes.len()).for_each(|place| world.start(place));
        for _ in 0..3 {
            world.run(6 * SECOND);
            for place in self.members(world) {
                if !world.is_running(place) {
                    world.start(place);
                }
                for uid in self.wiped.union(&self.retired) {
                    world.with_membership(place, |it, now| it.add_placeholder(now.mono, *uid));
                    let _ = world.retire(place, &uid.to_string(), true);
                }
            }
        }
        world.run(8 * SECOND);
    }
}

/// Keeps elections and writes running into each other, which the operators' faults seldom do.
fn storm(world: &mut World, rng: &mut Rng) {
    let [a, b] = [(); 2].map(|()| rng.index(world.nodes.len()));
    world.max_delay = world.max_delay.clamp(20 * MS, 300 * MS);
    match rng.below(30) {
        0..2 => world.start(a),
        2..6 => _ = world.cuts.insert((a, b)),
        6..8 => world.heal_links(),
        8 => world.nodes[a].skew_ms = [0, 700, 5000][rng.index(3)],
        _ => {}
    }
}

/// Paxos's own promise, on which the clients' rests: no two councils succeed the same one.
fn check_councils(world: &World, chosen: &mut BTreeMap<u64, Arc<Council>>) {
    for council in world.nodes.iter().map(|node| node.state().council().clone()) {
        assert_eq!(*chosen.entry(council.epoch()).or_insert(council.clone()), council);
    }
}

fn play(seed: u64, tally: &mut Tally) {
    let mut rng = Rng::new(seed);
    let mut world = World::formed(rng.bits(), 2 + rng.index(4));
    assert!([COUNTER, MIXED].iter().all(|key| world.write(0, key, Some("0".into()), None)));
    world.run(SECOND);
    let (mut clients, mut operators) = (Clients::default(), Operators::default());
    let mut councils = BTreeMap::new();
    for _ in 0..STEPS {
        operators.act(&mut world, &mut rng, tally);
        if seed % 2 == 1 {
            storm(&mut world, &mut rng);
        }
        check_councils(&world, &mut councils);
        (0..rng.index(4)).for_each(|_| clients.act(&mut world, &mut rng));
        world.run([0, 1, 5, 50, 400][rng.index(5)] * MS);
        clients.take_answers(&mut world, tally);
    }
    operators.heal(&mut world);
    clients.take_answers(&mut world, tally);
    assert!(clients.attempts.is_empty(), "a write never ended");

    let members = operators.members(&world);
    let last = read(&world, members[0], COUNTER).unwrap();
    assert!(members.iter().all(|&it| read(&world, it, COUNTER).unwrap().uuid == last.uuid));
    let added = clients.counts.len() as u64;
    assert!(clients.counts.last().is_none_or(|&most| last.number >= most), "an addition was lost");
    assert!((added..=added + clients.unknown_additions).contains(&last.number));
    assert!(!clients.replaced.contains(&last.uuid), "a version that was replaced is back");
    let again = world.submit(members[0], if_match(COUNTER, last.uuid, Some(0)));
    let is_stuck = !matches!(again, Some(WriteOutcome::Written(_)));
    assert!(!is_stuck, "the healed cluster takes no conditional write: {again:?}");
}

#[test]
fn of_all_writes_that_require_one_version_at_most_one_succeeds() {
    let seeds = crate::seeds(100);
    let mut tally = Tally::default();
    let fails = |&seed: &u64| catch_unwind(AssertUnwindSafe(|| play(seed, &mut tally))).is_err();
    let failed = seeds.clone().filter(fails).inspect(|seed| println!("seed {seed} failed"));
    let failed: Vec<_> = failed.collect();
    println!("seeds {seeds:?}: {tally:?}");
    assert!(failed.is_empty(), "{} failed; replay one with SEED=n: {failed:?}", failed.len());
    let Tally { written, failed, unavailable, unknown, restores, wipes, retirements, resignations } =
        tally;
    let counts =
        [written, failed, unavailable, unknown, restores, wipes, retirements, resignations];
    assert!(!counts.contains(&0) || seeds.count() < 100, "something was left untried");
}
