//! Replication over slow links and beside slow members, and the figures for how far it is behind.

use crate::world::World;
use kvnode_support::os::clock::{MS, SECOND, US};

fn put(world: &mut World, place: usize, key: &str, bytes: usize) {
    assert!(world.write(place, key, Some("7".repeat(bytes)), None));
}

fn put_many(world: &mut World, place: usize, count: u64, bytes: usize) {
    (0..count).for_each(|n| put(world, place, &format!("k{n}"), bytes));
}

fn has(world: &World, place: usize, key: &str) -> bool {
    world.nodes[place].value(key).is_some()
}

/// Starts the node, and checks at each step that its lag is what it lacks of `keys`.
fn assert_lag_counts_down(world: &mut World, place: usize, keys: u64) {
    world.start(place);
    let mut lags = Vec::new();
    for _ in 0..10_000 {
        world.run(MS);
        let replica = &world.nodes[place].process.as_ref().unwrap().replica;
        if replica.counters().by_sync > 0 {
            assert_eq!(replica.counters().lag_updates, keys - replica.state().keys);
            lags.push(replica.counters().lag_updates);
        }
    }
    lags.dedup();
    assert!(lags.len() > 10 && lags.ends_with(&[0]), "{lags:?}");
}

fn is_synced(world: &mut World, place: usize) -> bool {
    let view = world.view(place);
    world.nodes[place].process.as_ref().unwrap().replica.counters().is_synced(&view, world.now)
}

#[test]
fn a_slow_member_s_backlog_costs_a_healthy_one_no_rumour() {
    let mut world = World::formed(1, 3);
    world.data_delay = Some(|to, _| if to == 2 { 4 * SECOND } else { 0 });
    // More than the 32 MiB that may wait.
    for n in 0..400 {
        put(&mut world, 0, &format!("k{n}"), 100_000);
        world.run(8 * MS);
        assert!(has(&world, 1, &format!("k{n}")), "write {n} is late");
    }
    world.data_delay = None;
    world.run(15 * SECOND);
    assert_eq!(world.nodes[2].state().keys, 400);
}

#[test]
fn a_small_write_overtakes_a_large_value() {
    let mut world = World::formed(1, 2);
    world.data_delay = Some(|_, bytes| bytes * 4 * US);
    put(&mut world, 0, "large", 1_000_000);
    put(&mut world, 0, "small", 1);
    world.run(50 * MS);
    assert!(has(&world, 1, "small") && !has(&world, 1, "large"));
    world.run(5 * SECOND);
    assert!(has(&world, 1, "large"));
}

#[test]
fn a_new_write_overtakes_a_backlog_of_small_ones() {
    let mut world = World::formed(1, 2);
    world.data_delay = Some(|_, bytes| bytes * 8 * US);
    put_many(&mut world, 0, 2000, 500);
    world.run(SECOND);
    put(&mut world, 0, "new", 1);
    world.run(SECOND);
    assert!(has(&world, 1, "new") && world.nodes[1].state().keys < 1000);
    world.run(30 * SECOND);
    assert_eq!(world.nodes[1].state().keys, 2001);
    // Rumours and syncs have not both carried everything.
    let counters = world.nodes[1].process.as_ref().unwrap().replica.counters();
    assert!(counters.by_rumour + counters.by_sync < 2200, "{counters:?}");
}

#[test]
fn a_page_is_short_until_the_link_is_known_to_be_fast() {
    let mut world = World::formed(1, 1);
    put_many(&mut world, 0, 70, 20_000);
    // A page of a megabyte would outlast the call.
    world.data_delay = Some(|_, bytes| bytes * 8 * US);
    let place = world.add(&[0]);
    world.nodes[place].store_config.page_updates = 4000;
    world.start(place);
    world.run(20 * SECOND);
    assert!(world.nodes[place].state().is_whole());
}

#[test]
fn a_returning_node_turns_from_a_slow_source_to_a_healthy_one() {
    // Either may be the first that it asks.
    for seed in 0..8 {
        let mut world = World::formed(seed, 3);
        world.kill(2);
        world.run(5 * SECOND);
        put_many(&mut world, 0, 90, 1);
        world.run(SECOND);
        world.data_delay = Some(|to, _| if to == 1 { 2 * SECOND } else { 0 });
        world.start(2);
        world.run(8 * SECOND);
        assert_eq!(world.nodes[2].state().keys, 90, "seed {seed}");
    }
}

#[test]
fn a_source_that_is_known_to_be_slow_still_gives_way() {
    for seed in 0..8 {
        let mut world = World::formed(seed, 3);
        world.data_delay = Some(|to, _| if to == 1 { 2 * SECOND } else { 0 });
        world.run(10 * SECOND);
        world.partition(&[2]);
        world.run(20 * SECOND);
        put_many(&mut world, 0, 90, 1);
        world.run(20 * SECOND);
        world.cuts.clear();
        world.run(12 * SECOND);
        assert_eq!(world.nodes[2].state().keys, 90, "seed {seed}");
    }
}

#[test]
fn what_only_a_slow_source_holds_still_arrives() {
    let mut world = World::formed(1, 3);
    world.partition(&[1]);
    world.run(20 * SECOND);
    put_many(&mut world, 1, 30, 1);
    world.data_delay = Some(|to, _| if to == 1 { 2 * SECOND } else { 0 });
    world.cuts.clear();
    world.run(60 * SECOND);
    assert!(world.nodes.iter().all(|node| node.state().keys == 30));
}

#[test]
fn the_lag_of_a_returning_or_a_new_node_is_what_it_lacks() {
    let mut world = World::formed(1, 2);
    world.kill(1);
    // Overwrites and a restart use up sequence numbers that stand for nothing to fetch.
    put_many(&mut world, 0, 100, 1);
    world.start(0);
    put_many(&mut world, 0, 300, 1);
    world.run(20 * SECOND);
    assert_lag_counts_down(&mut world, 1, 300);
    let newcomer = world.add(&[0]);
    assert_lag_counts_down(&mut world, newcomer, 300);
}

#[test]
fn the_lag_in_time_runs_from_the_start_until_a_first_sync() {
    let mut world = World::formed(1, 2);
    let lag = |world: &mut World, started| {
        let view = world.view(0);
        world.nodes[0].process.as_ref().unwrap().replica.counters().lag(&view, started, world.now)
    };
    world.kill(1);
    let started = world.now;
    world.start(0);
    world.run(30 * SECOND);
    assert_eq!(lag(&mut world, started), 30 * SECOND);
    world.start(1);
    world.run(10 * SECOND);
    assert!(lag(&mut world, started) < SECOND);
}

#[test]
fn a_node_is_synced_only_while_it_keeps_up_with_every_member() {
    let mut world = World::formed(1, 3);
    assert!(is_synced(&mut world, 0));

    // Two restart, and can sync only with each other.
    world.with_membership(2, |membership, now| membership.leave_with_writes(now));
    world.run(2 * SECOND);
    world.kill(2);
    world.start(0);
    world.start(1);
    world.run(20 * SECOND);
    assert!(!is_synced(&mut world, 0));
    world.start(2);
    world.run(10 * SECOND);
    assert!(is_synced(&mut world, 0));

    world.partition(&[2]);
    world.run(20 * SECOND);
    assert!(!is_synced(&mut world, 0));
    world.cuts.clear();
    world.run(20 * SECOND);
    assert!(is_synced(&mut world, 0));

    // Only long messages are lost.
    world.data_delay = Some(|_, length| if length > 2000 { 600 * SECOND } else { 0 });
    assert!(world.write(1, "large", Some("1".repeat(3000)), None));
    world.run(30 * SECOND);
    assert!(!is_synced(&mut world, 0) && world.notes.contains(&(0, "sync_failing")));
    world.data_delay = None;
    world.run(20 * SECOND);
    assert!(is_synced(&mut world, 0));

    // All are alive, but no sync ends.
    world.data_delay = Some(|_, _| 60 * SECOND);
    world.run(20 * SECOND);
    assert!(!is_synced(&mut world, 0));
}
