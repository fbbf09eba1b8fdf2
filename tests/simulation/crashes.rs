//! Evidence of a crash, and all that looks like it.

use crate::node::{SimNode, TIMEOUT};
use crate::world::World;
use kvnode_protocol::membership::Status::{self, Alive, Dead, Left, Suspected};
use kvnode_protocol::uid::Uid;
use kvnode_support::os::clock::{MS, Nanos, SECOND};
use kvnode_values::cause::Cause;
use serde_json::{Value, json};

/// Far under the timeout, and under the time for which watchers confer.
const AT_ONCE: Nanos = 50 * MS;

/// Runs a test on several clusters, and gives it their places in ring order.
fn each_cluster(size: usize, test: impl Fn(&mut World, &[usize])) {
    for seed in 0..8 {
        let mut world = World::formed(seed, size);
        world.with_store = false;
        let ring = world.ring();
        test(&mut world, &ring);
    }
}

#[track_caller]
fn assert_dead(world: &mut World, places: &[usize], cause: Cause) {
    assert!(world.all_see(places, Dead), "{:?}", world.changes);
    let mut deaths = world.changes.iter().filter(|change| change.status == Dead);
    assert!(deaths.all(|death| death.cause == Some(cause)), "{:?}", world.changes);
}

fn listed(world: &mut World, observer: usize, place: usize) -> Value {
    let list = world.with_membership(observer, |membership, now| membership.view(now)).list(true);
    let uid = json!(world.nodes[place].uid());
    list.as_array().unwrap().iter().find(|entry| entry["uid"] == uid).unwrap().clone()
}

fn changes_of(world: &World, place: usize, status: Status) -> usize {
    let uid = world.nodes[place].uid();
    world.changes.iter().filter(|change| (change.member, change.status) == (uid, status)).count()
}

#[test]
fn a_kill_is_known_to_all_at_once_in_a_cluster_of_any_size() {
    for size in [2, 3, 4, 16] {
        each_cluster(size, |world, ring| {
            world.kill(ring[0]);
            world.run(AT_ONCE);
            assert_dead(world, &ring[..1], Cause::Refused);
        });
    }
}

#[test]
fn a_host_without_power_takes_the_timeout_and_all_are_told_who_saw_what() {
    each_cluster(8, |world, ring| {
        world.power_off(ring[0]);
        world.run(TIMEOUT / 2);
        assert_eq!(world.changes, []);
        world.run(TIMEOUT);
        assert_dead(world, &ring[..1], Cause::Timeout);
        let entry = listed(world, ring[6], ring[0]);
        let watchers: Vec<_> =
            ring[1..4].iter().map(|&p| json!(world.nodes[p].config.id)).collect();
        let seen_by = entry["seen_by"].as_array().unwrap();
        assert!(seen_by.len() >= 2 && seen_by.iter().all(|id| watchers.contains(id)), "{entry}");
        assert!(
            (1_000_000..=1_100_000).contains(&entry["silence_us"].as_u64().unwrap()),
            "{entry}"
        );
        assert_eq!(listed(world, ring[6], ring[1])["cause"], Value::Null);
    });
}

#[test]
fn a_stalled_counter_is_the_cause_where_there_are_no_watchers() {
    let mut world = World::formed_with(1, 3, |_, node| node.remove_watchers());
    world.kill(2);
    world.run(15 * SECOND);
    assert_dead(&mut world, &[2], Cause::Counter);
    let entry = listed(&mut world, 0, 2);
    assert_eq!(entry["seen_by"], json!(["n0000"]));
    assert!((10_000_000..=11_100_000).contains(&entry["silence_us"].as_u64().unwrap()), "{entry}");
}

#[test]
fn a_stranger_at_a_member_s_address_is_evidence_too() {
    each_cluster(5, |world, ring| {
        let old = world.nodes[ring[0]].uid();
        world.nodes[ring[0]] = SimNode::new(ring[0], &[], Uid(7));
        world.start(ring[0]);
        world.run(200 * MS);
        let deaths = world.changes.iter().filter(|c| (c.member, c.status) == (old, Dead));
        assert_eq!(deaths.map(|death| death.cause).collect::<Vec<_>>(), [Some(Cause::Replaced); 4]);
    });
}

#[test]
fn any_run_of_neighbours_that_die_together_is_found_without_a_timeout() {
    for killed in 2..12 {
        each_cluster(12, |world, ring| {
            ring[..killed].iter().for_each(|&place| world.kill(place));
            world.run(2 * AT_ONCE);
            assert_dead(world, &ring[..killed], Cause::Refused);
        });
    }
}

#[test]
fn any_choice_of_members_that_die_together_is_found_without_a_timeout() {
    for killed in 2..12 {
        each_cluster(12, |world, _| {
            let places: Vec<_> = (0..killed).collect();
            places.iter().for_each(|&place| world.kill(place));
            world.run(TIMEOUT / 2);
            assert_dead(world, &places, Cause::Refused);
        });
    }
}

#[test]
fn a_clean_stop_stays_left_even_for_watchers_that_hear_of_it_on_the_tether_alone() {
    for size in [2, 5] {
        each_cluster(size, |world, ring| {
            ring[1..].iter().for_each(|&place| world.pause(place, 300 * MS));
            world.max_delay = 3600 * SECOND;
            world.with_membership(ring[0], |membership, now| membership.leave(now));
            world.max_delay = MS;
            world.run(15 * SECOND);
            assert!(world.all_see(&ring[..1], Left));
            assert_eq!(world.count(Dead) + world.count(Suspected), 0);
        });
    }
}

#[test]
fn a_member_that_an_operator_dismisses_stays_left() {
    each_cluster(8, |world, ring| {
        world.max_delay = 300 * MS;
        let id = world.nodes[ring[0]].config.id.clone();
        world.with_membership(ring[5], |membership, now| membership.force_leave(now, &id)).unwrap();
        world.run(5 * SECOND);
        assert!(!world.is_running(ring[0]) && world.all_see(&ring[..1], Left));
        assert_eq!(world.count(Dead) + world.count(Suspected), 0);
    });
}

#[test]
fn a_proxy_or_a_sidecar_that_restarts_in_front_of_one_member_or_of_all_raises_no_alarm() {
    for (size, behind_it) in [(2, 1), (2, 2), (6, 1), (6, 4), (6, 6)] {
        for is_sidecar in [false, true] {
            each_cluster(size, |world, ring| {
                let behind = &ring[..behind_it];
                behind.iter().for_each(|&place| world.nodes[place].has_sidecar = is_sidecar);
                for _ in 0..3 {
                    behind.iter().for_each(|&place| world.restart_proxy(place, 500 * MS));
                    world.run(2 * SECOND);
                }
                assert_eq!(world.changes, []);
                world.kill(ring[0]);
                let has_direct_tether = !is_sidecar && behind_it == 1;
                world.run(if has_direct_tether { AT_ONCE } else { 3 * TIMEOUT / 2 });
                let cause = if has_direct_tether { Cause::Refused } else { Cause::Timeout };
                assert_dead(world, &ring[..1], cause);
            });
        }
    }
}

#[test]
fn watchers_that_take_over_while_a_proxy_is_down_do_not_condemn_its_member() {
    each_cluster(8, |world, ring| {
        world.restart_proxy(ring[0], 500 * MS);
        ring[1..3].iter().for_each(|&place| world.kill(place));
        world.run(5 * SECOND);
        assert!(world.all_see(&ring[1..3], Dead));
        assert_eq!(changes_of(world, ring[0], Dead), 0);
    });
}

#[test]
fn a_firewall_that_rejects_on_one_link_causes_no_death() {
    for size in [3, 8] {
        each_cluster(size, |world, ring| {
            world.rejects.extend([(ring[0], ring[1]), (ring[1], ring[0])]);
            world.run(30 * SECOND);
            assert!(world.count(Dead) == 0 && world.all_see(ring, Alive));
            assert!(world.notes.contains(&(ring[0], "verdict_refuted")));
        });
    }
}
