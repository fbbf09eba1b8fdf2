//! Particular histories of the store.

use crate::world::World;
use kvnode::internal::os::clock::{MS, SECOND};

fn put(world: &mut World, place: usize, key: &str, value: u64) {
    assert!(world.write(place, key, Some(value.to_string()), None));
}

fn everywhere(world: &World, key: &str) -> Vec<Option<String>> {
    let mut values: Vec<_> = world.nodes.iter().map(|node| node.value(key)).collect();
    values.dedup();
    values
}

#[test]
fn a_tombstone_waits_for_an_absent_member_until_it_is_retired() {
    let mut world = World::formed(1, 3);
    put(&mut world, 0, "k", 1);
    world.run(SECOND);
    world.kill(2);
    assert!(world.write(0, "k", None, None));
    world.run(60 * SECOND);
    assert_eq!(world.nodes[0].state().tombstones, 1);

    let absent = world.nodes[2].uid().to_string();
    world.with_membership(0, |membership, now| membership.retire(now, &absent)).unwrap();
    world.run(10 * SECOND);
    assert_eq!(world.nodes[0].state().tombstones, 0);

    world.start(2);
    world.run(10 * SECOND);
    assert_eq!((world.nodes[0].value("k"), world.nodes[2].value("k")), (None, Some("1".into())));
    assert!(world.view(2).retired && !world.write(2, "k", Some("2".into()), None));
}

#[test]
fn a_slow_clock_writes_above_a_collected_tombstone_from_a_fast_one() {
    let mut world = World::formed(1, 3);
    world.nodes[0].skew_ms = 86_400_000;
    put(&mut world, 0, "k", 1);
    assert!(world.write(0, "k", None, None));
    world.run(10 * SECOND);
    assert_eq!(world.nodes[1].state().tombstones, 0);
    put(&mut world, 1, "k", 2);
    world.run(5 * SECOND);
    assert_eq!(everywhere(&world, "k"), [Some("2".into())]);
}

#[test]
fn in_an_exact_collision_the_majority_can_overturn_seniority() {
    let mut world = World::formed(1, 5);
    world.partition(&[0]);
    put(&mut world, 0, "k", 0);
    put(&mut world, 4, "k", 4);
    world.run(20 * SECOND);
    // The elder's put reaches one node first, which asks the others.
    world.cuts.retain(|cut| *cut != (0, 1) && *cut != (1, 0));
    world.nodes[1].store_config.sync_interval = 10 * MS;
    world.run(20 * SECOND);
    world.cuts.clear();
    world.run(10 * SECOND);
    assert!(world.notes.iter().any(|note| note.1 == "conflict_resolved"));
    assert_eq!(everywhere(&world, "k"), [Some("4".into())]);
}

#[test]
fn a_returning_node_receives_only_what_it_missed() {
    let mut world = World::formed(1, 3);
    (0..300).for_each(|n| put(&mut world, 0, &format!("k{n}"), n));
    world.run(5 * SECOND);
    world.kill(2);
    for round in 0..5 {
        (0..20).for_each(|n| put(&mut world, 1, &format!("k{}", n * 7), round));
    }
    world.run(10 * SECOND);
    world.start(2);
    world.run(10 * SECOND);
    let counters = world.nodes[2].process.as_ref().unwrap().replica.counters;
    assert_eq!(counters.by_sync + counters.by_rumour, 20);
    assert_eq!(world.nodes[2].contents(), world.nodes[1].contents());
}

#[test]
fn a_node_that_skipped_old_keys_spreads_its_writes_and_bootstraps_nobody() {
    let mut world = World::formed(1, 1);
    put(&mut world, 0, "old", 1);
    world.run(20 * SECOND);
    put(&mut world, 0, "new", 2);
    let partial = world.add(&[0]);
    world.nodes[partial].store_config.bootstrap_max_age_ms = Some(10_000);
    world.start(partial);
    world.run(3 * SECOND);
    assert_eq!(
        (world.nodes[partial].value("old"), world.nodes[partial].value("new")),
        (None, Some("2".into()))
    );

    let newcomer = world.add(&[partial]);
    world.cuts.extend([(0, newcomer), (newcomer, 0), (partial, 0)]);
    put(&mut world, partial, "own", 3);
    world.run(100 * MS);
    world.cuts.remove(&(partial, 0));
    world.start(newcomer);
    world.run(20 * SECOND);
    assert!(!world.nodes[newcomer].state().ready);
    world.cuts.clear();
    world.run(20 * SECOND);
    assert_eq!(
        (world.nodes[newcomer].value("old"), world.nodes[0].value("own")),
        (Some("1".into()), Some("3".into()))
    );
}

#[test]
fn at_the_lazy_pace_everything_still_arrives() {
    let mut world = World::new(1);
    for _ in 0..3 {
        let place = world.add(&[0]);
        let node = &mut world.nodes[place];
        (node.config.interval, node.config.interval_spread, node.config.watchers) =
            (60 * SECOND, 60 * SECOND, false);
        let store = &mut node.store_config;
        (store.sync_interval, store.catch_up_interval, store.page_updates, store.throttle) =
            (300 * SECOND, 120 * SECOND, 15, (100 * MS, 50 * MS));
        world.start(place);
        world.run(5 * SECOND);
    }
    world.partition(&[2]);
    (0..100).for_each(|n| put(&mut world, 2, &format!("k{n}"), n));
    world.run(30 * SECOND);
    world.cuts.clear();
    world.run(700 * SECOND);
    assert!(world.nodes.iter().all(|node| node.state().keys == 100));
}

#[test]
fn a_restored_backup_loses_what_was_deleted_since() {
    let mut world = World::formed(1, 3);
    put(&mut world, 0, "gone", 1);
    put(&mut world, 0, "kept", 2);
    world.run(3 * SECOND);
    let backup = world.nodes[2].disk.clone();
    assert!(world.write(0, "gone", None, None));
    world.run(10 * SECOND);
    world.nodes[2].disk = backup;
    world.history = Default::default();
    world.start(2);
    world.run(10 * SECOND);
    assert_eq!(
        (everywhere(&world, "gone"), everywhere(&world, "kept")),
        (vec![None], vec![Some("2".into())])
    );
}
