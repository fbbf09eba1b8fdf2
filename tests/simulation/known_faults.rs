//! Faults that users of gossip systems have met.

use crate::node::{SimNode, address};
use crate::world::{SeenChange, World};
use kvnode_protocol::membership::Status::{Alive, Dead, Left, Suspected};
use kvnode_protocol::uid::Uid;
use kvnode_support::os::clock::{MS, SECOND};
use std::collections::BTreeSet;

fn each_seed(test: impl Fn(u64)) {
    (0..8).for_each(test);
}

fn keys(world: &World) -> BTreeSet<u32> {
    world.nodes.iter().map(|node| node.saved.key).collect()
}

#[test]
fn a_dead_node_is_never_gossiped_back_even_by_a_new_or_a_paused_node() {
    each_seed(|seed| {
        let mut world = World::formed(seed, 6);
        world.pause(4, 40 * SECOND);
        world.kill(5);
        world.run(20 * SECOND);
        let newcomer = world.add(&[0]);
        world.start(newcomer);
        world.changes.clear();
        world.run(120 * SECOND);
        let target = world.nodes[5].uid();
        // The paused node hears the verdicts one at a time.
        let expected = |change: &SeenChange| {
            change.status == Dead || (change.observer, change.status) == (4, Suspected)
        };
        assert!(world.changes.iter().filter(|change| change.member == target).all(expected));
        assert!(world.all_see(&[5], Dead));
    });
}

#[test]
fn the_halves_of_a_long_partition_find_each_other_with_no_new_deaths() {
    each_seed(|seed| {
        let mut world = World::formed(seed, 6);
        world.nodes.iter_mut().for_each(|node| node.config.seeds.clear());
        (0..6).for_each(|place| world.start(place));
        world.run(2 * SECOND);
        world.partition(&[0, 1, 2]);
        world.run(120 * SECOND);
        world.cuts.clear();
        world.changes.clear();
        world.run(10 * SECOND);
        assert!(world.all_see(&[0, 1, 2, 3, 4, 5], Alive));
        assert_eq!(world.count(Dead), 0);
    });
}

#[test]
fn a_restart_outranks_its_old_death_and_its_own_late_goodbye() {
    each_seed(|seed| {
        let mut world = World::formed(seed, 4);
        world.kill(3);
        world.run(3 * SECOND);
        assert!(world.all_see(&[3], Dead));
        world.start(3);
        world.run(SECOND);
        assert!(world.all_see(&[3], Alive));

        world.max_delay = 60 * SECOND;
        world.with_membership(3, |membership, now| membership.leave(now));
        world.max_delay = MS;
        world.start(3);
        world.run(61 * SECOND);
        assert!(world.is_running(3) && world.all_see(&[3], Alive));
    });
}

#[test]
fn a_goodbye_raises_no_alarm() {
    let mut world = World::formed(1, 4);
    world.with_membership(3, |membership, now| membership.leave(now));
    world.run(30 * SECOND);
    assert!(world.all_see(&[3], Left));
    assert_eq!(world.count(Dead) + world.count(Suspected), 0);
}

#[test]
fn a_known_node_returns_on_a_new_address() {
    let mut world = World::formed(1, 4);
    world.kill(3);
    world.run(15 * SECOND);
    let moved = world.add(&[]);
    world.nodes.swap(3, moved);
    world.nodes[moved].config.address = address(moved);
    world.start(moved);
    world.run(5 * SECOND);
    assert!(world.all_see(&[moved], Alive));
    assert_eq!(world.view(0).peers.len(), 3);
}

#[test]
fn a_seed_that_is_down_is_retried_and_no_timeout_founds_a_cluster() {
    let mut world = World::new(1);
    let early = world.add(&[0, 1]);
    let late = world.add(&[0, 1]);
    world.start(early);
    world.run(300 * SECOND);
    assert!(world.view(early).cluster.is_none());
    assert!(world.notes.contains(&(early, "join_waiting")));
    world.start(late);
    world.run(2 * SECOND);
    assert_eq!((world.nodes[early].saved.key, world.nodes[late].saved.key), (1, 2));
}

#[test]
fn however_the_peer_lists_are_drawn_only_one_cluster_is_founded() {
    for seed in 0..100 {
        let mut world = World::new(seed);
        world.with_store = false;
        world.max_delay = 300 * MS;
        // A random tree, with one link back from its root.
        let mut order: Vec<_> = (0..5).collect();
        world.rng.shuffle(&mut order);
        for place in 0..5 {
            let rank = order.iter().position(|&other| other == place).unwrap();
            let peer = if rank == 0 { order[1] } else { order[world.rng.index(rank)] };
            world.add(&[peer]);
        }
        for place in 0..5 {
            world.start(place);
            let wait = world.rng.below(100 * MS);
            world.run(wait);
        }
        world.run(10 * SECOND);
        assert_eq!(
            world.notes.iter().filter(|note| note.1 == "cluster_founded").count(),
            1,
            "seed {seed}"
        );
        assert!(keys(&world).len() == 5 && !keys(&world).contains(&0), "seed {seed}");
    }
}

#[test]
fn an_address_reused_by_another_cluster_is_not_merged_or_taken_for_the_old_node() {
    let mut world = World::formed(1, 4);
    let old = world.nodes[3].uid();
    world.nodes[3] = SimNode::new(3, &[], Uid(7));
    world.start(3);
    world.run(30 * SECOND);
    assert_eq!(world.view(0).peer(old).unwrap().status, Dead);
    assert_eq!((world.view(0).peers.len(), world.view(3).peers.len()), (3, 0));
    assert!(world.notes.contains(&(3, "cluster_mismatch")));
}

#[test]
fn steady_joining_does_not_postpone_a_verdict() {
    let mut world = World::formed(1, 5);
    let target = world.nodes[4].uid();
    world.power_off(4);
    // Each newcomer lands directly after the dead node on the ring, and displaces a watcher.
    for nearer in (1..=8).rev() {
        let place = world.nodes.len();
        world.nodes.push(SimNode::new(place, &[0], Uid(target.0 + nearer)));
        world.start(place);
        world.run(160 * MS);
    }
    assert_eq!(world.view(0).peer(target).unwrap().status, Dead);
}

#[test]
fn a_paused_node_wakes_and_accuses_nobody() {
    each_seed(|seed| {
        let mut world = World::formed(seed, 5);
        world.pause(2, 60 * SECOND);
        world.run(70 * SECOND);
        let paused = world.nodes[2].uid();
        assert!(world.changes.iter().all(|change| change.member == paused), "{:?}", world.changes);
        assert!(world.all_see(&[2], Alive));
    });
}

#[test]
fn one_broken_link_raises_one_alarm_and_no_death() {
    each_seed(|seed| {
        let mut world = World::formed(seed, 4);
        world.cuts.extend([(0, 1), (1, 0)]);
        world.run(60 * SECOND);
        assert_eq!(world.count(Dead), 0);
        assert_eq!(world.notes.iter().filter(|note| note.1 == "verdict_refuted").count(), 2);
        // The refuted watcher still confirms a true verdict.
        world.kill(2);
        world.run(3 * SECOND);
        world.kill(1);
        world.run(2 * SECOND);
        assert!(world.all_see(&[1, 2], Dead));
    });
}

#[test]
fn a_node_that_hears_nothing_causes_no_death_elsewhere() {
    each_seed(|seed| {
        let mut world = World::formed(seed, 5);
        world.cuts.extend((1..5).map(|other| (other, 0)));
        world.run(30 * SECOND);
        let deaf = world.nodes[0].uid();
        assert!(
            !world.changes.iter().any(|change| change.observer != 0
                && change.member != deaf
                && change.status == Dead)
        );
    });
}

#[test]
fn without_watchers_a_stalled_counter_means_suspected_and_then_dead() {
    let mut world = World::formed_with(1, 4, |_, node| node.remove_watchers());
    world.kill(3);
    for (span, status) in [(3, Alive), (5, Suspected), (6, Dead)] {
        world.run(span * SECOND);
        assert!(world.all_see(&[3], status), "{status:?}");
    }
}

#[test]
fn a_join_waits_for_a_majority_and_a_wiped_node_has_no_vote() {
    let mut world = World::formed(1, 2);
    world.kill(1);
    world.run(3 * SECOND);
    let newcomer = world.add(&[0]);
    world.start(newcomer);
    world.run(10 * SECOND);
    assert!(world.view(newcomer).cluster.is_none());
    assert!(
        world
            .with_membership(newcomer, |membership, now| membership.view(now))
            .waiting
            .unwrap()
            .contains("no majority")
    );

    let old = world.nodes[1].uid();
    world.nodes[1] = SimNode::new(1, &[0], Uid(9));
    world.start(1);
    world.run(5 * SECOND);
    assert!(world.all_see(&[0, 1, newcomer], Alive));
    assert_eq!(world.view(0).peer(old).unwrap().status, Dead);
}

#[test]
fn of_two_nodes_with_one_key_the_younger_asks_for_another() {
    let mut world = World::formed(1, 3);
    let older_key = world.nodes[0].saved.key;
    world.nodes[2].saved.key = older_key;
    world.start(2);
    world.run(5 * SECOND);
    assert_eq!((world.nodes[0].saved.key, keys(&world).len()), (older_key, 3));
    assert!(!keys(&world).contains(&0));
}
