//! Conditional writes: a counter that clients raise through any node, while its lease moves.

use crate::world::World;
use kvnode::internal::base::rng::Rng;
use kvnode::internal::cluster::protocol::replication::{
    Condition, Revisions, WriteOutcome, WriteRequest, rows,
};
use kvnode::internal::cluster::protocol::uid::Uid;
use kvnode::internal::os::clock::{MS, SECOND};
use std::collections::BTreeSet;

const KEY: &str = "count";

/// What a client has read.
#[derive(Clone, Copy)]
struct Reading {
    count: u64,
    uuid: Uid,
}

fn read(world: &World, place: usize) -> Reading {
    let version = rows::current(&world.nodes[place].disk, false, KEY).unwrap().unwrap();
    Reading { count: version.value().unwrap().parse().unwrap(), uuid: version.uuid }
}

fn add_one(
    world: &mut World,
    place: usize,
    read: Reading,
    move_to: Option<usize>,
) -> Option<WriteOutcome> {
    let if_match = Some(Revisions::OneOf(vec![read.uuid]));
    let request = WriteRequest {
        lease_to: move_to.map(|holder| world.nodes[holder].uid()),
        condition: Some(Condition { if_match, ..Default::default() }),
        ..WriteRequest::plain(KEY, Some(&(read.count + 1).to_string()))
    };
    world.submit(place, request)
}

/// A cluster in which all know that the first node holds the counter, at 0.
fn with_counter(seed: u64, size: usize) -> World {
    let mut world = World::formed(seed, size);
    assert!(world.write(0, KEY, Some("0".into()), Some(0)));
    world.run(2 * SECOND);
    world
}

fn disturb(world: &mut World, rng: &mut Rng) {
    let [a, b] = [(); 2].map(|()| rng.index(world.nodes.len()));
    match rng.below(24) {
        0 => world.kill(a),
        1 => world.nodes[a].process.iter_mut().for_each(|it| it.crash = Some(rng.chance(0.5))),
        2..10 if world.nodes[a].process.is_none() => world.start(a),
        10..14 => _ = world.cuts.insert((a, b)),
        14..17 => world.heal_links(),
        17 => world.nodes[a].skew_ms = [0, -3_600_000, 86_400_000][rng.index(3)],
        18 => world.loss = [0.0, 0.3][rng.index(2)],
        19 => world.max_delay = [2, 300, 3000][rng.index(3)] * MS,
        _ => {}
    }
}

/// How often each outcome came, to show that the scenarios are not trivial.
#[derive(Debug, Default)]
struct Tally {
    written: u64,
    moved: u64,
    failed: u64,
    behind: u64,
    unknown: u64,
}

fn play(seed: u64, tally: &mut Tally) {
    let mut rng = Rng::new(seed);
    let size = 3 + rng.index(3);
    let mut world = with_counter(seed, size);
    let mut readings = vec![read(&world, 0)];
    let mut acknowledged = BTreeSet::new();
    let mut unknown = 0;
    for _ in 0..300 {
        disturb(&mut world, &mut rng);
        let place = rng.index(size);
        if rng.chance(0.7) {
            readings.push(read(&world, if rng.chance(0.5) { place } else { rng.index(size) }));
        }
        let reading = readings[readings.len() - 1 - rng.index(readings.len().min(2))];
        let move_to = rng.chance(0.4).then(|| rng.index(size));
        let was_running = world.is_running(place);
        match add_one(&mut world, place, reading, move_to) {
            Some(WriteOutcome::Written(written)) => {
                let count = reading.count + 1;
                assert!(acknowledged.insert(count), "seed {seed}: two clients both wrote {count}");
                tally.moved += written.updates.len() as u64 - 1;
            }
            Some(WriteOutcome::ConditionFailed(_)) => tally.failed += 1,
            Some(WriteOutcome::Behind) => tally.behind += 1,
            Some(_) => {}
            None => unknown += u64::from(was_running),
        }
        world.run([0, 1, 20, 200][rng.index(4)] * MS);
    }
    (world.loss, world.max_delay) = (0.0, 2 * MS);
    world.heal_links();
    (0..size).for_each(|place| world.start(place));
    world.run(20 * SECOND);
    let written = acknowledged.len() as u64;
    let last = read(&world, 0);
    assert!((0..size).all(|place| read(&world, place).uuid == last.uuid), "seed {seed}");
    assert!(Some(&last.count) >= acknowledged.last(), "seed {seed}: an addition was lost");
    assert!((written..=written + unknown).contains(&last.count), "seed {seed}");
    let again = add_one(&mut world, 1, last, None);
    assert!(matches!(again, Some(WriteOutcome::Written(_))), "seed {seed}: {again:?}");
    tally.written += written;
    tally.unknown += unknown;
}

#[test]
fn after_any_faults_and_moves_of_the_lease_no_addition_is_lost_or_made_twice() {
    let mut tally = Tally::default();
    crate::seeds(100).for_each(|seed| play(seed, &mut tally));
    println!("{tally:?}");
    let Tally { written, moved, failed, behind, unknown } = tally;
    let exercised = [written, moved, failed, behind, unknown].iter().all(|&count| count > 0);
    assert!(exercised || crate::seeds(100).count() < 100, "{tally:?}");
}

#[test]
fn a_lease_that_arrives_ahead_of_the_value_lets_no_stale_value_pass() {
    let mut world = with_counter(1, 3);
    let stale = read(&world, 1);
    world.partition(&[0]);
    let Some(WriteOutcome::Written(moved)) = add_one(&mut world, 0, stale, Some(1)) else {
        panic!("the holder refused");
    };
    world.transact(1, |replica, context| replica.adopt(context, &moved.updates[1..]));
    assert!(matches!(add_one(&mut world, 1, stale, None), Some(WriteOutcome::Behind)));
    world.heal_links();
    world.run(5 * SECOND);
    assert!(matches!(add_one(&mut world, 1, stale, None), Some(WriteOutcome::ConditionFailed(_))));
}

#[test]
fn a_first_leaseholder_waits_for_the_value_that_the_client_s_node_has() {
    let mut world = World::formed(1, 3);
    assert!(world.write(1, KEY, Some("0".into()), None));
    let fresh = read(&world, 1);
    assert!(matches!(add_one(&mut world, 1, fresh, None), Some(WriteOutcome::NoLeaseholder)));
    assert!(matches!(add_one(&mut world, 1, fresh, Some(0)), Some(WriteOutcome::Behind)));
    world.run(SECOND);
    assert!(matches!(add_one(&mut world, 1, fresh, Some(0)), Some(WriteOutcome::Written(_))));
}

#[test]
fn a_holder_that_skipped_old_values_judges_only_keys_that_it_cannot_have_skipped() {
    let mut world = World::formed(1, 1);
    assert!(world.write(0, KEY, Some("0".into()), None));
    world.run(20 * SECOND);
    let partial = crate::store_cases::add_skipping_node(&mut world);
    let create = |world: &mut World| {
        let condition =
            Some(Condition { if_none_match: Some(Revisions::Any), ..Default::default() });
        let lease_to = Some(world.nodes[partial].uid());
        world.submit(
            partial,
            WriteRequest { condition, lease_to, ..WriteRequest::plain(KEY, Some("1")) },
        )
    };
    assert!(matches!(create(&mut world), Some(WriteOutcome::MayHaveSkipped)));
    assert!(world.write(0, KEY, None, Some(partial)));
    world.run(20 * SECOND);
    assert_eq!(world.nodes[partial].state().tombstones, 0);
    assert!(matches!(create(&mut world), Some(WriteOutcome::Written(_))));
}
