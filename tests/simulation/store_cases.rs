//! Particular histories of the store.

use crate::world::World;
use kvnode_protocol::replication::rows;
use kvnode_simulation::Memory;
use kvnode_support::os::clock::{MS, SECOND};

fn put(world: &mut World, place: usize, key: &str, value: u64) {
    assert!(world.write(place, key, Some(value.to_string()), None));
}

fn everywhere(world: &World, key: &str) -> Vec<Option<String>> {
    let mut values: Vec<_> = world.nodes.iter().map(|node| node.value(key)).collect();
    values.dedup();
    values
}

fn restore(world: &mut World, place: usize, backup: Memory) {
    world.nodes[place].disk = backup;
    world.history = Default::default();
    world.start(place);
}

#[track_caller]
fn assert_stamped_now(world: &mut World) {
    put(world, 0, "other", 2);
    let written = rows::current(&world.nodes[0].disk, false, "other").unwrap().unwrap();
    assert_eq!(written.time.ms, world.stamp(0).wall_ms);
}

/// Adds a node that skips what is over ten seconds old.
pub(crate) fn add_skipping_node(world: &mut World) -> usize {
    let place = world.add(&[0]);
    world.nodes[place].store_config.bootstrap_max_age_ms = Some(10_000);
    world.start(place);
    world.run(3 * SECOND);
    place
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
    world.retire(0, &absent, true).unwrap();
    world.run(10 * SECOND);
    assert_eq!(world.nodes[0].state().tombstones, 0);

    world.start(2);
    world.run(10 * SECOND);
    assert_eq!((world.nodes[0].value("k"), world.nodes[2].value("k")), (None, Some("1".into())));
    assert!(world.view(2).retired && !world.write(2, "k", Some("2".into()), None));
}

#[test]
fn a_slow_clock_writes_above_a_collected_tombstone() {
    let mut world = World::formed(1, 3);
    world.nodes[1].skew_ms = -86_400_000;
    put(&mut world, 0, "k", 1);
    assert!(world.write(0, "k", None, None));
    world.run(10 * SECOND);
    assert_eq!(world.nodes[1].state().tombstones, 0);
    put(&mut world, 1, "k", 2);
    world.run(5 * SECOND);
    assert_eq!(everywhere(&world, "k"), [Some("2".into())]);
}

#[test]
fn in_an_exact_collision_the_majority_can_outvote_the_older_author() {
    let mut world = World::formed(1, 5);
    world.partition(&[0]);
    put(&mut world, 0, "k", 0);
    put(&mut world, 4, "k", 4);
    world.run(20 * SECOND);
    // The oldest member's put reaches one node first, which asks the others.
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
    let counters = world.nodes[2].process.as_ref().unwrap().replica.counters();
    assert_eq!(counters.by_sync + counters.by_rumour, 20);
    assert_eq!(world.nodes[2].contents(), world.nodes[1].contents());
}

#[test]
fn a_node_that_skipped_old_keys_spreads_its_writes_and_bootstraps_nobody() {
    let mut world = World::formed(1, 1);
    put(&mut world, 0, "old", 1);
    world.run(20 * SECOND);
    put(&mut world, 0, "new", 2);
    let partial = add_skipping_node(&mut world);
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
    world.run(60 * SECOND);
    assert!(!world.nodes[newcomer].state().ready);
    assert!(world.notes.contains(&(newcomer, "sync_waiting")));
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
        node.config.interval = 60 * SECOND;
        node.config.interval_spread = 60 * SECOND;
        node.config.watchers = None;
        let store = &mut node.store_config;
        store.sync_interval = 300 * SECOND;
        store.catch_up_interval = 120 * SECOND;
        store.page_updates = 15;
        store.page_pause = 100 * MS;
        store.update_pause = 50 * MS;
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
    restore(&mut world, 2, backup);
    world.run(10 * SECOND);
    assert_eq!(
        (everywhere(&world, "gone"), everywhere(&world, "kept")),
        (vec![None], vec![Some("2".into())])
    );
}

#[test]
fn a_restored_backup_writes_at_once_and_gets_back_the_writes_that_it_forgot() {
    let mut world = World::formed(1, 3);
    put(&mut world, 2, "before", 1);
    let backup = world.nodes[2].disk.clone();
    put(&mut world, 2, "forgotten", 2);
    world.run(3 * SECOND);
    world.partition(&[2]);
    restore(&mut world, 2, backup);
    put(&mut world, 2, "new", 3);
    world.run(20 * SECOND);
    world.cuts.clear();
    world.run(20 * SECOND);
    assert_eq!(everywhere(&world, "forgotten"), [Some("2".into())]);
    assert_eq!(everywhere(&world, "new"), [Some("3".into())]);
}

#[test]
fn a_restored_member_whose_clock_went_back_loses_no_new_write() {
    let mut world = World::formed(1, 3);
    let backup = world.nodes[0].disk.clone();
    put(&mut world, 0, "before", 1);
    world.run(10 * SECOND);
    world.nodes[0].disk = backup;
    world.nodes[0].skew_ms = -3_600_000;
    world.history.forget(world.nodes[0].uid());
    world.start(0);
    put(&mut world, 0, "after", 2);
    world.run(10 * SECOND);
    assert_eq!(everywhere(&world, "after"), [Some("2".into())]);
}

#[test]
fn restarts_do_not_make_the_vector_grow() {
    let mut world = World::formed(1, 3);
    let mut sizes = Vec::new();
    for round in 0..5 {
        world.start(0);
        put(&mut world, 0, "k", round);
        world.run(10 * SECOND);
        let state = serde_json::to_value(world.nodes[1].state()).unwrap();
        sizes.push(state["marks"].to_string().len());
    }
    assert_eq!(sizes[0], sizes[4]);
}

#[test]
fn a_delete_under_a_wrong_clock_does_not_carry_other_keys_into_the_future() {
    let mut world = World::formed(1, 2);
    world.nodes[1].skew_ms = 86_400_000;
    put(&mut world, 1, "k", 1);
    assert!(world.write(1, "k", None, None));
    world.run(20 * SECOND);
    assert_stamped_now(&mut world);
}

#[test]
fn a_node_that_skipped_a_value_never_serves_its_loser_and_can_delete_it() {
    let mut world = World::formed(1, 3);
    world.partition(&[1]);
    put(&mut world, 1, "k", 1);
    world.run(SECOND);
    put(&mut world, 0, "k", 2);
    world.kill(1);
    world.run(20 * SECOND);
    let partial = add_skipping_node(&mut world);
    world.start(1);
    world.run(30 * SECOND);
    assert_eq!(world.nodes[partial].value("k"), None);

    world.cuts.clear();
    world.run(10 * SECOND);
    assert!(world.write(partial, "k", None, None));
    world.run(10 * SECOND);
    assert_eq!(everywhere(&world, "k"), [None]);
}

#[test]
fn a_node_that_found_nothing_to_skip_has_a_whole_copy() {
    let mut world = World::formed(1, 1);
    put(&mut world, 0, "k", 1);
    let place = add_skipping_node(&mut world);
    assert!(world.nodes[place].state().is_whole());
}

#[test]
fn a_backup_from_before_any_peer_still_gets_back_what_it_forgot() {
    let mut world = World::formed(1, 1);
    let backup = (world.nodes[0].saved.clone(), world.nodes[0].disk.clone());
    world.start(0);
    let peer = world.add(&[0]);
    world.start(peer);
    world.run(3 * SECOND);
    put(&mut world, 0, "forgotten", 1);
    world.run(SECOND);
    world.with_membership(0, |membership, now| membership.leave(now));
    world.run(SECOND);
    world.pause(peer, 30 * SECOND);

    world.nodes[0].saved = backup.0;
    restore(&mut world, 0, backup.1);
    put(&mut world, 0, "new", 2);
    world.run(60 * SECOND);
    assert!(world.is_running(0) && world.all_see(&[0], kvnode_protocol::membership::Status::Alive));
    assert_eq!(
        [everywhere(&world, "forgotten"), everywhere(&world, "new")],
        [[Some("1".into())], [Some("2".into())]]
    );
}

#[test]
fn a_skipping_node_s_fast_clock_stays_its_own() {
    let mut world = World::formed(1, 2);
    put(&mut world, 0, "old", 1);
    let place = world.add(&[0]);
    world.nodes[place].skew_ms = 86_400_000;
    world.nodes[place].store_config.bootstrap_max_age_ms = Some(10_000);
    world.start(place);
    world.run(10 * SECOND);
    assert_stamped_now(&mut world);
}
