//! A name in `--peers` whose addresses come and go, as those of a headless Kubernetes service do.

use crate::node::{SimNode, address, ipv6_address, socket_address};
use crate::world::World;
use kvnode_protocol::membership::Status::Alive;
use kvnode_protocol::uid::Uid;
use kvnode_support::os::clock::{MS, SECOND};
use kvnode_values::address::Address;
use std::collections::BTreeSet;
use std::net::SocketAddr;

fn service() -> Address {
    "seeds:1".parse().unwrap()
}

/// Nodes whose only seed is the name. None runs yet, and the name does not resolve.
fn behind_a_name(seed: u64, size: usize, expect: usize) -> World {
    let mut world = World::new(seed);
    world.with_store = false;
    for _ in 0..size {
        let place = world.add(&[]);
        world.nodes[place].config.seeds = vec![service()];
        world.nodes[place].config.bootstrap_expect = expect;
    }
    world
}

fn hosts(places: &[usize]) -> Vec<SocketAddr> {
    places.iter().copied().map(socket_address).collect()
}

fn publish(world: &mut World, addresses: &[SocketAddr]) {
    for node in &mut world.nodes {
        node.names.insert(service(), addresses.into());
    }
}

fn start(world: &mut World, places: &[usize]) {
    places.iter().for_each(|&place| world.start(place));
}

fn wipe(world: &mut World, place: usize) {
    let empty = SimNode::new(place, &[], Uid::drawn(&mut world.rng));
    let old = std::mem::replace(&mut world.nodes[place], empty);
    world.nodes[place].config = old.config;
    world.nodes[place].names = old.names;
}

fn foundings(world: &World) -> usize {
    world.notes.iter().filter(|note| note.1 == "cluster_founded").count()
}

#[track_caller]
fn assert_waits(world: &mut World, place: usize, cause: &str) {
    let view = world.with_membership(place, |membership, now| membership.view(now));
    let reason = view.waiting.unwrap_or_default();
    assert!(view.cluster.is_none() && reason.contains(cause), "{reason:?} lacks {cause:?}");
}

#[track_caller]
fn assert_one_cluster(world: &mut World, places: &[usize], case: u64) {
    let keys: BTreeSet<_> = places.iter().map(|&place| world.nodes[place].saved.key).collect();
    assert_eq!((foundings(world), keys.len()), (1, places.len()), "case {case}");
    assert!(!keys.contains(&0) && world.all_see(places, Alive), "case {case}");
}

#[test]
fn a_list_that_grows_and_reaches_each_node_at_another_time_founds_one_cluster() {
    for seed in 0..150 {
        let size = 3 + seed as usize % 4;
        let expect = size / 2 + 1;
        let mut world = behind_a_name(seed, size, expect);
        world.max_delay = [2, 300, 1500][world.rng.index(3)] * MS;
        world.loss = [0.0, 0.2][world.rng.index(2)];
        // A node's start, and the arrival of its address at each name server, in any order.
        let all: Vec<_> = (0..size).collect();
        let mut steps: Vec<_> = (0..size * (size + 1)).collect();
        world.rng.shuffle(&mut steps);
        let mut started = 0;
        for step in steps {
            let place = step % size;
            if let Some(reader) = world.nodes.get_mut(step / size) {
                reader.names.entry(service()).or_default().push(socket_address(place));
            } else {
                world.start(place);
                started += 1;
            }
            let wait = [0, 100, 1500][world.rng.index(3)] * MS;
            world.run(wait);
            assert!(started >= expect || foundings(&world) == 0, "case {seed}");
        }
        world.loss = 0.0;
        world.max_delay = 2 * MS;
        world.run(15 * SECOND);
        assert_one_cluster(&mut world, &all, seed);
    }
}

#[test]
fn a_complete_list_founds_one_cluster_with_no_expected_size() {
    for seed in 0..30 {
        let mut world = behind_a_name(seed, 3, 1);
        publish(&mut world, &hosts(&[0, 1, 2]));
        start(&mut world, &[2, 1]);
        world.run(20 * SECOND);
        assert_waits(&mut world, 1, "no answer from 10.0.0.0:1 (an address of seeds:1)");
        world.start(0);
        world.run(5 * SECOND);
        assert_one_cluster(&mut world, &[0, 1, 2], seed);
    }
}

#[test]
fn a_node_says_what_it_waits_for_and_a_late_one_needs_no_group() {
    let mut world = behind_a_name(1, 4, 3);
    world.start(0);
    world.run(30 * SECOND);
    assert_waits(&mut world, 0, "cannot resolve seeds:1 (no such name)");
    assert!(world.notes.contains(&(0, "join_waiting")));
    publish(&mut world, &hosts(&[0, 1]));
    world.start(1);
    world.run(30 * SECOND);
    assert_waits(&mut world, 0, "found 2 of the 3 nodes");
    publish(&mut world, &hosts(&[0, 1, 2]));
    world.start(2);
    world.run(3 * SECOND);
    world.nodes[3].config.bootstrap_expect = 100;
    world.start(3);
    world.run(3 * SECOND);
    assert_one_cluster(&mut world, &[0, 1, 2, 3], 1);
}

#[test]
fn a_wiped_node_founds_nothing_beside_the_members_that_the_name_lists() {
    for seed in 0..20 {
        let mut world = behind_a_name(seed, 3, 1);
        publish(&mut world, &hosts(&[0, 1, 2]));
        start(&mut world, &[0, 1, 2]);
        world.run(5 * SECOND);
        wipe(&mut world, 0);
        world.partition(&[0]);
        world.start(0);
        world.run(60 * SECOND);
        assert_waits(&mut world, 0, "no answer from");
        world.cuts.clear();
        world.run(10 * SECOND);
        assert_one_cluster(&mut world, &[0, 1, 2], seed);
    }
}

#[test]
fn a_node_that_has_seen_a_cluster_founds_none_when_the_name_drops_its_members() {
    let mut world = behind_a_name(1, 3, 1);
    publish(&mut world, &hosts(&[1, 2]));
    start(&mut world, &[1, 2]);
    world.run(5 * SECOND);
    world.kill(2);
    world.start(0);
    world.run(5 * SECOND);
    assert_waits(&mut world, 0, "no majority");
    world.kill(1);
    publish(&mut world, &hosts(&[0]));
    world.run(60 * SECOND);
    assert_waits(&mut world, 0, "no answer from 10.0.0.1:1 (met earlier");
}

#[test]
fn a_node_that_has_seen_a_cluster_keeps_others_from_founding_one() {
    let mut world = behind_a_name(1, 4, 2);
    publish(&mut world, &hosts(&[2, 3]));
    start(&mut world, &[2, 3]);
    world.run(5 * SECOND);
    world.kill(3);
    world.start(1);
    world.run(5 * SECOND);
    world.kill(2);
    publish(&mut world, &hosts(&[0, 1]));
    world.run(20 * SECOND);
    world.start(0);
    world.run(20 * SECOND);
    assert_waits(&mut world, 0, "no answer from 10.0.0.2:1 (which n0001 waits for)");
}

#[test]
fn one_node_s_failing_name_server_holds_nobody_up() {
    let mut world = behind_a_name(1, 2, 1);
    world.nodes[0].names.insert(service(), hosts(&[0, 1]));
    start(&mut world, &[0, 1]);
    world.run(10 * SECOND);
    assert_one_cluster(&mut world, &[0, 1], 1);
}

#[test]
fn a_name_that_a_node_advertises_is_that_node_whatever_else_it_lists() {
    let mut world = behind_a_name(1, 2, 1);
    world.nodes[1].config.address = service();
    world.nodes[1].config.seeds = vec![address(0)];
    publish(&mut world, &[socket_address(1), ipv6_address(1), ipv6_address(7)]);
    start(&mut world, &[0, 1]);
    // No further, because the simulated network has no watchers by name.
    for _ in 0..500 {
        if foundings(&world) == 0 {
            world.run(10 * MS);
        }
    }
    assert_eq!(foundings(&world), 1);
}

#[test]
fn a_name_that_gives_one_address_at_a_time_is_remembered_whole() {
    let mut world = behind_a_name(1, 2, 1);
    publish(&mut world, &hosts(&[1]));
    world.start(0);
    for turn in 0..30 {
        world.run(2 * SECOND);
        publish(&mut world, &hosts(&[turn % 2]));
    }
    assert_waits(&mut world, 0, "no answer from 10.0.0.1:1");
}

#[test]
fn a_node_waits_for_what_the_name_of_its_seed_lists() {
    let mut world = behind_a_name(1, 3, 1);
    world.nodes[2].config.seeds.clear();
    world.nodes[0].config.seeds = vec![address(1)];
    // To this node the name is only its seed, which has no cluster.
    world.nodes[0].names.insert(service(), hosts(&[1]));
    world.partition(&[2]);
    start(&mut world, &[0, 1, 2]);
    world.run(10 * SECOND);
    assert_waits(&mut world, 0, "n0001 cannot resolve seeds:1");
    world.nodes[1].names.insert(service(), hosts(&[1, 2]));
    world.run(10 * SECOND);
    assert_waits(&mut world, 0, "no answer from 10.0.0.2:1 (which n0001 waits for)");
    world.cuts.clear();
    world.run(5 * SECOND);
    assert_one_cluster(&mut world, &[0, 1, 2], 1);
}

#[test]
fn a_waiting_node_that_is_replaced_at_another_address_is_not_waited_for() {
    // The first is dropped by the name. The second was never listed, and its id gives it away.
    for (case, listed) in [vec![0, 1, 2], vec![0, 1]].iter().enumerate() {
        let mut world = behind_a_name(1, 5, 4);
        publish(&mut world, &hosts(listed));
        start(&mut world, &[0, 1, 2]);
        world.run(5 * SECOND);
        world.kill(2);
        if !listed.contains(&2) {
            world.nodes[3].config.id = world.nodes[2].config.id.clone();
        }
        publish(&mut world, &hosts(&[0, 1, 3, 4]));
        start(&mut world, &[3, 4]);
        world.run(20 * SECOND);
        assert_one_cluster(&mut world, &[0, 1, 3, 4], case as u64);
    }
}

#[test]
fn a_node_with_two_addresses_counts_once_whether_it_listens_on_one_or_both() {
    let both =
        |places: &[usize]| [hosts(places), places.iter().copied().map(ipv6_address).collect()];
    for case in 0..8 {
        let mut world = behind_a_name(case, 3, 3);
        (0..3).for_each(|place| world.nodes[place].listens_on_ipv6 = case >> place & 1 == 1);
        publish(&mut world, &both(&[0, 1]).concat());
        start(&mut world, &[0, 1]);
        world.run(10 * SECOND);
        assert_waits(&mut world, 0, "found 2 of the 3 nodes");
        publish(&mut world, &both(&[0, 1, 2]).concat());
        world.start(2);
        world.run(5 * SECOND);
        assert_one_cluster(&mut world, &[0, 1, 2], case);
    }
}

#[test]
fn closed_addresses_of_the_other_family_are_waited_for_if_they_must_be_other_hosts() {
    let mut world = behind_a_name(1, 3, 1);
    publish(&mut world, &[socket_address(0), ipv6_address(1), ipv6_address(2)]);
    world.start(0);
    world.run(30 * SECOND);
    assert_waits(&mut world, 0, "no answer from [fd00::1]:1");
}

#[test]
fn members_that_all_return_on_new_addresses_meet_through_the_name() {
    for seed in 0..10 {
        let mut world = behind_a_name(seed, 6, 3);
        publish(&mut world, &hosts(&[0, 1, 2]));
        start(&mut world, &[0, 1, 2]);
        world.run(5 * SECOND);
        for place in 0..3 {
            let now = world.now;
            let saved = world.with_membership(place, |membership, _| membership.saved(now));
            world.nodes[place + 3].saved = saved;
            world.nodes[place + 3].config.id = world.nodes[place].config.id.clone();
            world.kill(place);
        }
        start(&mut world, &[3, 4, 5]);
        world.run(20 * SECOND);
        publish(&mut world, &hosts(&[3, 4, 5]));
        world.run(5 * SECOND);
        assert_one_cluster(&mut world, &[3, 4, 5], seed);
    }
}
