//! Partitions, bad links and silences, with every verdict judged as it is made.

use crate::node::SimNode;
use crate::referee::Referee;
use crate::world::World;
use kvnode_protocol::membership::Status::{Alive, Dead};
use kvnode_support::os::clock::{MS, Nanos, SECOND};

/// Runs a test on clusters of both profiles, and gives it their timeout.
fn each_cluster(size: usize, seeds: u64, test: impl Fn(&mut World, Nanos)) {
    for seed in crate::seeds(seeds) {
        for adjust in [|_: &mut SimNode| (), SimNode::make_quiet] {
            let mut world = World::new(seed);
            world.with_store = false;
            for place in 0..size {
                world.add(&[0]);
                adjust(&mut world.nodes[place]);
                world.start(place);
                world.run(20 * MS);
            }
            world.run(15 * SECOND);
            assert!(world.all_see(&(0..size).collect::<Vec<_>>(), Alive));
            world.changes.clear();
            let timeout = world.nodes[0].config.watchers.unwrap();
            println!("seed {seed}, timeout {} ms", timeout / MS);
            test(&mut world, timeout);
        }
    }
}

/// So many of the places, at random.
fn some_of(world: &mut World, count: usize) -> Vec<usize> {
    let mut places = world.ring();
    world.rng.shuffle(&mut places);
    places.truncate(count);
    places
}

#[test]
fn a_partition_heals_into_no_death_of_a_healthy_member() {
    each_cluster(16, 2, |world, _| {
        let mut referee = Referee::default();
        referee.run(world, 3 * SECOND);
        for cut in 0..20 {
            let side = some_of(world, 8 - cut % 3 * 3);
            world.partition(&side);
            referee.run(world, (1 + cut as u64 % 10) * SECOND);
            world.heal_links();
            referee.run(world, 8 * SECOND);
            assert!(world.all_see(&world.ring(), Alive), "after cut {cut}");
        }
        assert!(referee.deaths > 0);
    });
}

#[test]
fn members_behind_a_bad_link_get_no_healthy_member_declared_dead() {
    each_cluster(16, 2, |world, _| {
        let mut referee = Referee::default();
        referee.run(world, 3 * SECOND);
        for loss in [0.3, 0.5, 0.8] {
            world.bad_link = (some_of(world, 4), loss);
            referee.run(world, 100 * SECOND);
        }
        assert!(referee.deaths > 0);
    });
}

#[test]
fn however_many_fall_silent_every_survivor_knows_within_three_timeouts() {
    for (size, count) in [(16, 1), (16, 5), (16, 12), (16, 15), (64, 20), (64, 48), (64, 63)] {
        for is_one_run in [false, true] {
            each_cluster(size, 1, |world, timeout| {
                let silent =
                    if is_one_run { world.ring()[..count].to_vec() } else { some_of(world, count) };
                let mut referee = Referee::default();
                referee.run(world, 3 * SECOND);
                silent.iter().for_each(|&place| world.power_off(place));
                referee.run(world, 3 * timeout);
                assert!(world.all_see(&silent, Dead), "{count} of {size}");
            });
        }
    }
}

fn isolated(world: &mut World) -> Vec<usize> {
    let is_isolated =
        |world: &mut World, place| world.is_running(place) && world.view(place).reach.is_isolated();
    (0..world.nodes.len()).filter(|&place| is_isolated(world, place)).collect()
}

#[test]
fn the_smaller_side_knows_that_it_is_isolated_before_it_acts_on_any_death() {
    for (size, cut_off) in [(3, 1), (5, 2), (16, 1), (16, 7), (150, 2)] {
        each_cluster(size, if size > 100 { 1 } else { 4 }, |world, timeout| {
            let mut side = some_of(world, cut_off);
            side.sort_unstable();
            world.partition(&side);
            world.run(4 * timeout);
            assert_eq!(isolated(world), side);
            let deaths = || world.changes.iter().filter(|change| change.status == Dead);
            assert!(deaths().filter(|it| side.contains(&it.observer)).all(|death| death.is_held));
            assert_eq!(deaths().count(), 2 * cut_off * (size - cut_off));
            world.heal_links();
            world.run(5 * SECOND + 2 * timeout);
            assert!(isolated(world).is_empty() && world.all_see(&world.ring(), Alive));
            let holds = |place| world.with_membership(place, |it, _| it.holds_commands());
            assert!(!(0..size).any(holds));
        });
    }
}

#[test]
fn members_that_left_or_crashed_isolate_nobody_and_nor_does_the_silence_of_half() {
    each_cluster(8, 4, |world, timeout| {
        (0..2).for_each(|place| world.with_membership(place, |it, now| it.leave(now)));
        (2..4).for_each(|place| world.kill(place));
        world.run(timeout);
        (4..6).for_each(|place| world.power_off(place));
        world.run(3 * timeout);
        assert!(
            world.notes.iter().all(|note| note.1 != "isolated") && world.all_see(&[4, 5], Dead)
        );
        world.power_off(6);
        world.run(2 * timeout);
        assert_eq!(isolated(world), [7]);
    });
}

#[test]
fn a_member_that_dies_after_refuting_all_of_its_watchers_is_still_found() {
    each_cluster(8, 4, |world, timeout| {
        let ring = world.ring();
        world.cuts.extend(ring[1..4].iter().map(|&watcher| (watcher, ring[0])));
        world.run(10 * timeout);
        assert_eq!(world.count(Dead), 0, "{:?}", world.changes);
        world.power_off(ring[0]);
        world.run(5 * timeout);
        assert!(world.all_see(&ring[..1], Dead));
    });
}

#[test]
fn two_broken_links_hold_back_no_command_and_new_tags_revive_nobody() {
    each_cluster(8, 2, |world, timeout| {
        let ring = world.ring();
        world.cuts.extend([(ring[2], ring[0]), (ring[2], ring[1])]);
        world.run(5 * timeout);
        world.restart_proxy(ring[5], 100 * timeout);
        world.run(5 * timeout);
        assert!(!world.with_membership(ring[2], |it, _| it.holds_commands()));
        world.changes.clear();
        let tags = kvnode_values::tags::Tags::new([("load", "7")]).unwrap();
        world.with_membership(ring[5], |it, now| it.set_tags(now, tags)).unwrap();
        world.run(5 * timeout);
        assert!(world.all_see(&ring[5..6], Dead) && world.count(Alive) == 0);
    });
}
