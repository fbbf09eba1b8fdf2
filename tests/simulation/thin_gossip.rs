//! Gossip that carries a slice of the counters, or skips most rounds, and the backstop under it.

use crate::node::{SimNode, address};
use crate::world::World;
use kvnode_protocol::membership::Announcement;
use kvnode_protocol::membership::Status::{Alive, Dead, Suspected};
use kvnode_support::os::clock::{MS, SECOND};
use kvnode_values::cause::Cause;

/// Three slices.
const LARGE: usize = 70;

fn cluster(size: usize, adjust: impl Fn(&mut SimNode)) -> World {
    let mut world = World::new(1);
    world.with_store = false;
    world.metered_nodes = 4;
    for _ in 0..size {
        join(&mut world, &adjust);
    }
    world.run(2 * SECOND);
    assert!(world.all_see(&(0..size).collect::<Vec<_>>(), Alive));
    world.changes.clear();
    world
}

fn join(world: &mut World, adjust: impl Fn(&mut SimNode)) -> usize {
    let place = world.add(&[0]);
    adjust(&mut world.nodes[place]);
    world.start(place);
    world.run(20 * MS);
    place
}

/// The two ways of thinning, each in a cluster that uses it.
fn each_thin_cluster(test: impl Fn(&mut World)) {
    test(&mut cluster(LARGE, |_| ()));
    test(&mut cluster(12, SimNode::make_quiet));
}

#[test]
fn whoever_needs_fresh_counters_gets_them_for_as_long_as_it_is_a_member() {
    each_thin_cluster(|world| {
        let thin = world.bytes_a_node_a_second(40);
        let place = join(world, SimNode::remove_watchers);
        let full = world.bytes_a_node_a_second(40);
        world.with_membership(place, |membership, now| membership.leave(now));
        world.run(20 * SECOND);
        let thin_again = world.bytes_a_node_a_second(20);
        assert!(full > 3 * thin / 2 && 4 * thin_again < 3 * full, "{thin} {full} {thin_again}");
        assert_eq!(world.count(Suspected) + world.count(Dead), 0);
    });
}

#[test]
fn a_guest_sees_counters_move_at_the_full_pace_and_is_not_timed_out() {
    each_thin_cluster(|world| {
        world.run(20 * SECOND);
        for _ in 0..40 {
            let announced = world.with_membership(0, |membership, now| {
                let address = Some(address(999));
                membership.receive_announcement(
                    now,
                    Announcement { id: "guest".into(), address, ..Default::default() },
                )
            });
            announced.unwrap();
            world.run(SECOND);
        }
        let now = world.stamp(5);
        let view = world.with_membership(5, |membership, now| membership.view(now));
        assert_eq!(view.members.len(), world.nodes.len() + 1);
        assert!(view.members.iter().all(|member| member.last_seen + 5000 > now.wall_ms));
        assert_eq!(world.changes, []);
    });
}

#[test]
fn a_rolling_change_to_the_quiet_profile_raises_no_alarm() {
    let mut world = cluster(10, |_| ());
    for place in 0..10 {
        world.nodes[place].make_quiet();
        world.start(place);
        world.run(15 * SECOND);
    }
    world.run(600 * SECOND);
    assert_eq!(world.count(Suspected) + world.count(Dead), 0);
}

#[test]
fn a_verdict_counts_however_stale_the_accusers_counters_are() {
    each_thin_cluster(|world| {
        for place in 1..6 {
            world.run(13 * SECOND);
            world.kill(place);
            world.run(50 * MS);
            assert!(world.all_see(&[place], Dead));
        }
    });
}

#[test]
fn news_that_a_member_missed_reaches_it_in_the_next_round() {
    let mut world = cluster(LARGE, |_| ());
    let ring = world.ring();
    world.partition(&[ring[30]]);
    world.kill(ring[0]);
    world.run(400 * MS);
    assert_eq!(world.count(Dead), LARGE - 2);
    world.heal_links();
    world.run(1100 * MS);
    assert!(world.all_see(&ring[..1], Dead));
}

#[test]
fn the_backstop_is_as_much_slower_as_gossip_is_thinner() {
    // Ten rounds times log10 N, times three slices or thirty rounds.
    for (size, limit) in [(LARGE, 55), (10, 300)] {
        let mut world = cluster(size, |node| {
            if size < LARGE {
                node.make_quiet();
            }
        });
        // Its pings are answered, and nothing else.
        world.nodes[5].has_hung_gossip = true;
        world.run(2 * limit * SECOND);
        let view = world.with_membership(0, |membership, now| membership.view(now)).list(true);
        let entry = view.as_array().unwrap().iter().find(|entry| entry["id"] == "n0005").unwrap();
        assert_eq!([&entry["status"], &entry["cause"]], ["dead", Cause::Counter.name()]);
        let silence = entry["silence_us"].as_u64().unwrap() / 1_000_000;
        assert!((limit * 3 / 4..=limit + 2).contains(&silence), "{entry}");
    }
}

#[test]
fn two_members_that_return_from_a_partition_bring_no_deaths_with_them() {
    let mut world = cluster(LARGE, |_| ());
    let ring = world.ring();
    world.run(10 * SECOND);
    world.partition(&ring[..2]);
    world.run(15 * SECOND);
    assert!(world.count(Dead) > LARGE + 40);
    world.heal_links();
    world.changes.clear();
    world.run(20 * SECOND);
    assert!(world.all_see(&ring, Alive));
    let mut elsewhere = world.changes.iter().filter(|change| !ring[..2].contains(&change.observer));
    assert_eq!(elsewhere.find(|change| change.status == Dead), None);
}
