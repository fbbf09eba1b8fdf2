//! Nodes that meet more than one cluster, and members that come and go.

use crate::node::{SimNode, address};
use crate::world::World;
use kvnode_protocol::membership::Status::Alive;
use kvnode_protocol::membership::View;
use kvnode_protocol::uid::Uid;
use kvnode_support::os::clock::{MS, SECOND};

fn view(world: &mut World, place: usize) -> View {
    world.with_membership(place, |membership, now| membership.view(now))
}

fn start(world: &mut World, seeds: &[usize], name: Option<&str>) -> usize {
    let place = world.add(seeds);
    world.nodes[place].config.cluster_name = name.map(Into::into);
    world.start(place);
    place
}

/// Places 0 to 2, and 3 to 5.
fn two_clusters(names: [Option<&str>; 2]) -> World {
    let mut world = World::new(1);
    for place in 0..6 {
        start(&mut world, &[place / 3 * 3], names[place / 3]);
    }
    world.run(5 * SECOND);
    world
}

#[test]
fn a_wiped_founder_that_its_old_cluster_calls_is_in_dispute_and_takes_no_joins() {
    let mut world = World::formed(1, 3);
    world.nodes[0] = SimNode::new(0, &[], Uid(7));
    world.start(0);
    world.run(5 * SECOND);
    let joiner = start(&mut world, &[0], None);
    world.run(200 * SECOND);
    assert!(view(&mut world, 0).disputed.unwrap().contains("as one of its own"));
    assert!(view(&mut world, joiner).waiting.unwrap().contains("takes no joins"));
    assert!([1, 2].iter().all(|&place| view(&mut world, place).disputed.is_none()));

    world.nodes[0].config.cluster_name = Some("apart".into());
    world.start(0);
    world.run(20 * SECOND);
    assert!(view(&mut world, 0).disputed.is_none());
}

#[test]
fn of_two_clusters_with_one_list_of_peers_the_smaller_is_in_dispute() {
    let mut world = World::formed(1, 3);
    let lone = start(&mut world, &[], None);
    world.run(SECOND);
    for place in 0..4 {
        world.nodes[place].config.seeds = (0..4).map(address).collect();
        world.start(place);
    }
    world.run(100 * SECOND);
    let disputed = (0..4).filter(|&place| view(&mut world, place).disputed.is_some());
    assert_eq!(disputed.collect::<Vec<_>>(), [lone]);
}

#[test]
fn a_node_joins_nothing_while_its_peers_are_in_two_clusters_even_if_one_is_slow() {
    let mut world = two_clusters([None, None]);
    (3..6).for_each(|place| world.pause(place, 600 * MS));
    let joiner = start(&mut world, &[2, 3, 4, 5], None);
    world.run(20 * SECOND);
    let waiting = view(&mut world, joiner).waiting.unwrap();
    assert!(waiting.contains("different clusters"), "{waiting}");
}

#[test]
fn a_name_picks_its_cluster_and_a_wrong_one_joins_and_founds_none() {
    let mut world = two_clusters([Some("shop"), Some("logs")]);
    let [right, wrong, none] =
        [Some("logs"), Some("lgos"), None].map(|name| start(&mut world, &[2, 3], name));
    world.run(20 * SECOND);
    assert_eq!(view(&mut world, right).cluster, view(&mut world, 3).cluster);
    assert!(view(&mut world, right).disputed.is_none());
    for place in [wrong, none] {
        assert!(view(&mut world, place).waiting.unwrap().contains("--cluster_name is 'shop'"));
    }
}

#[test]
fn a_running_cluster_takes_a_name_one_member_at_a_time() {
    let mut world = World::formed(1, 3);
    for place in 0..3 {
        world.nodes[place].config.cluster_name = Some("shop".into());
        world.start(place);
        world.run(15 * SECOND);
        assert!(world.all_see(&[0, 1, 2], Alive));
    }
}

#[test]
fn members_that_have_left_block_no_join() {
    let mut world = World::formed(1, 3);
    for _ in 0..8 {
        let place = start(&mut world, &[0, 1, 2], None);
        world.run(SECOND);
        assert!(world.all_see(&[place], Alive));
        world.with_membership(place, |membership, now| membership.leave(now));
    }
}

#[test]
fn a_node_that_joins_a_wiped_founder_first_is_in_dispute_with_it() {
    let mut world = World::formed(1, 3);
    world.kill(0);
    let joiner = start(&mut world, &[0], None);
    world.run(5 * SECOND);
    world.nodes[0] = SimNode::new(0, &[], Uid(7));
    world.cuts.extend([(1, 0), (2, 0)]);
    world.start(0);
    world.run(SECOND);
    world.heal_links();
    world.run(900 * SECOND);
    let disputed = (0..4).filter(|&place| view(&mut world, place).disputed.is_some());
    assert_eq!(disputed.collect::<Vec<_>>(), [0, joiner]);
}
