//! What operators get wrong, and what guests do.

use crate::node::{SimNode, address};
use crate::world::World;
use kvnode_protocol::membership::Status::{self, Alive, Dead, Left, Retired};
use kvnode_protocol::membership::{Denied, GuestNews};
use kvnode_protocol::uid::Uid;
use kvnode_support::os::clock::{MS, SECOND};

#[test]
fn a_joiner_gets_in_once_its_advertised_address_is_mended() {
    let mut world = World::formed(1, 2);
    let joiner = world.add(&[0]);
    world.nodes[joiner].config.address = address(99);
    world.start(joiner);
    world.run(5 * SECOND);
    assert!(world.view(joiner).cluster.is_none());
    world.nodes[joiner].config.address = address(joiner);
    world.start(joiner);
    world.run(2 * SECOND);
    assert!(world.all_see(&[joiner], Alive));
}

#[test]
fn two_live_members_with_one_id_are_reported_and_stay_alive() {
    let mut world = World::formed(1, 3);
    world.kill(2);
    world.run(3 * SECOND);
    let same_id = world.add(&[0]);
    world.nodes[same_id].config.id = world.nodes[2].config.id.clone();
    world.start(same_id);
    world.run(3 * SECOND);
    world.changes.clear();
    world.start(2);
    world.run(30 * SECOND);
    assert!(world.all_see(&[2, same_id], Alive) && world.count(Dead) == 0);
    assert!(world.notes.contains(&(same_id, "id_conflict")));
}

#[test]
fn a_member_that_nobody_can_call_stays_dead_and_knows_it_until_it_can_be_called() {
    for size in [2, 4] {
        let mut world = World::formed(1, size);
        world.restart_proxy(1, 90 * SECOND);
        world.run(80 * SECOND);
        assert!(world.all_see(&[1], Dead) && world.count(Alive) == 0);
        assert!(world.notes.contains(&(1, "node_unreachable")));
        let own = world.with_membership(1, |membership, now| membership.view(now));
        assert!(own.unreachable.is_some() && own.member(own.me).unwrap().status == Dead);
        world.run(13 * SECOND);
        assert!(world.all_see(&[1], Alive) && world.view(1).unreachable.is_none());
    }
}

#[test]
fn a_copy_of_a_folder_stops_and_the_original_runs_on() {
    for seed in 0..8 {
        let mut world = World::formed(seed, 3);
        let copy = world.add(&[0]);
        world.nodes[copy].saved = world.nodes[2].saved.clone();
        world.nodes[copy].disk = world.nodes[2].disk.clone();
        world.start(copy);
        world.run(30 * SECOND);
        assert!(world.notes.contains(&(copy, "identity_conflict")) && !world.is_running(copy));
        assert!(world.is_running(2) && world.all_see(&[2], Alive));
    }
}

#[test]
fn retiring_a_wiped_node_spares_its_successor_and_a_typo_retires_nobody() {
    let mut world = World::formed(1, 3);
    let old = world.nodes[2].uid();
    let id = world.nodes[2].config.id.clone();
    world.nodes[2] = SimNode::new(2, &[0], Uid(7));
    world.start(2);
    world.run(5 * SECOND);
    world.with_membership(2, |membership, now| membership.leave(now));
    world.run(SECOND);
    let mut retire = |name: &str| world.retire(0, name, true);
    assert_eq!([retire(&id), retire(&Uid(8).to_string())], [Ok(()), Err(Denied::Unknown)]);
    assert_eq!([old, Uid(7)].map(|uid| world.view(0).peer(uid).unwrap().status), [Retired, Left]);
}

fn shown_by(world: &mut World, observer: usize, places: [usize; 3]) -> [Status; 3] {
    let view = world.with_membership(observer, |membership, now| membership.view(now));
    places.map(|place| view.member(world.nodes[place].uid()).unwrap().status)
}

#[test]
fn a_retired_node_shows_nobody_as_alive_and_raises_no_alarm() {
    let mut world = World::formed(1, 3);
    world.kill(2);
    world.run(3 * SECOND);
    world.retire(0, "n0002", true).unwrap();
    world.start(2);
    world.run(SECOND);
    world.kill(1);
    world.changes.clear();
    assert_eq!(shown_by(&mut world, 2, [0, 1, 2]), [Dead, Dead, Retired]);
    world.run(30 * SECOND);
    assert!(world.changes.iter().all(|change| change.observer != 2));
    world.start(2);
    assert_eq!(shown_by(&mut world, 2, [0, 1, 2]), [Dead, Dead, Retired]);
    assert!(world.changes.iter().all(|change| change.observer != 2 || change.status == Dead));
}

#[test]
fn a_node_that_has_left_and_still_runs_lets_the_others_time_out() {
    let mut world = World::formed(1, 3);
    let mut now = world.stamp(2);
    let mut membership = world.nodes[2].process.take().unwrap().membership;
    membership.leave(now);
    for (ticks, status) in [(1, Alive), (120, Dead)] {
        for _ in 0..ticks {
            now.mono += 100 * MS;
            membership.tick(now, &|_| None);
        }
        assert_eq!(membership.view(now).member(world.nodes[0].uid()).unwrap().status, status);
    }
}

#[test]
fn quick_gossip_does_not_declare_a_pause_that_the_timeout_tolerates() {
    let mut world = World::formed(1, 4);
    world.nodes.iter_mut().for_each(|node| {
        node.config.interval = 100 * MS;
        node.config.dead_beats = 5;
    });
    (0..4).for_each(|place| world.start(place));
    world.run(3 * SECOND);
    world.pause(3, 550 * MS);
    world.run(3 * SECOND);
    assert_eq!(world.count(Dead), 0);
}

fn post(world: &mut World, counter: u64) {
    let id = "guest".into();
    let news = GuestNews {
        id,
        address: None,
        epoch: 0,
        counter,
        joined_ms: 0,
        left: false,
        stalled_ms: 0,
        terms: None,
    };
    world
        .with_membership(0, |membership, now| membership.receive_guest_list(now, vec![news]))
        .unwrap();
}

fn guest_at(world: &mut World, place: usize) -> Status {
    let view = world.with_membership(place, |membership, now| membership.view(now));
    view.members.last().unwrap().status
}

#[test]
fn a_guest_that_leaves_stays_left_whoever_is_behind() {
    for seed in 0..20 {
        let mut world = World::formed(seed, 6);
        for counter in 0..50 {
            post(&mut world, counter);
            world.run(100 * MS);
        }
        world
            .with_membership(seed as usize % 2, |membership, now| {
                membership.force_leave(now, "guest")
            })
            .unwrap();
        world.run(30 * SECOND);
        assert!((0..6).all(|place| guest_at(&mut world, place) == Left), "seed {seed}");
    }
}

#[test]
fn a_guest_that_starts_counting_again_comes_back_for_good() {
    let mut world = World::formed(1, 2);
    post(&mut world, u64::MAX);
    for counter in 0..200 {
        post(&mut world, counter);
        world.run(200 * MS);
        assert!(counter < 80 || [0, 1].map(|place| guest_at(&mut world, place)) == [Alive; 2]);
    }
}
