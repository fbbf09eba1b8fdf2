//! Conditional writes and catch-ups, case by case.

use crate::store_cases::add_skipping_node;
use crate::world::World;
use kvnode::StoreError;
use kvnode::internal::cluster::protocol::membership::Denied;
use kvnode::internal::cluster::protocol::replication::{
    Condition, Revisions, WriteOutcome, WriteRequest, rows,
};
use kvnode::internal::cluster::protocol::uid::Uid;
use kvnode::internal::os::clock::SECOND;

const KEY: &str = "count";

/// No number deletes.
pub(crate) fn if_match(key: &str, uuid: Uid, number: Option<u64>) -> WriteRequest {
    let condition = Condition { if_match: Some(Revisions::OneOf(vec![uuid])), if_none_match: None };
    let value = number.map(|number| number.to_string());
    WriteRequest { condition: Some(condition), ..WriteRequest::plain(key, value.as_deref()) }
}

pub(crate) fn if_absent(key: &str) -> WriteRequest {
    let condition = Condition { if_match: None, if_none_match: Some(Revisions::Any) };
    WriteRequest { condition: Some(condition), ..WriteRequest::plain(key, Some("0")) }
}

fn etag(world: &World, place: usize) -> Uid {
    rows::current(&world.nodes[place].disk, false, KEY).unwrap().unwrap().uuid
}

/// The HTTP status that the write would get.
fn status(world: &mut World, place: usize, request: WriteRequest) -> u16 {
    match world.submit(place, request) {
        Some(WriteOutcome::Written(_)) => 200,
        Some(WriteOutcome::ConditionFailed(_)) => 412,
        Some(WriteOutcome::Failed(StoreError::OutcomeUnknown(_))) | None => 504,
        Some(_) => 503,
    }
}

fn replace(world: &mut World, place: usize, uuid: Uid) -> u16 {
    status(world, place, if_match(KEY, uuid, Some(1)))
}

/// A cluster in which all have the key, and its version.
fn with_key(size: usize) -> (World, Uid) {
    let mut world = World::formed(1, size);
    assert_eq!(status(&mut world, 0, if_absent(KEY)), 200);
    world.run(2 * SECOND);
    let first = etag(&world, 0);
    (world, first)
}

#[test]
fn a_value_that_only_the_client_s_node_has_can_be_required() {
    for place in 0..3 {
        let mut world = World::formed(1, 3);
        assert!(world.write(place, KEY, Some("0".into()), None));
        let fresh = etag(&world, place);
        assert_eq!([(); 2].map(|()| replace(&mut world, place, fresh)), [200, 412]);
    }
}

#[test]
fn the_majority_goes_on_and_a_member_that_is_cut_off_grants_nothing() {
    let (mut world, first) = with_key(3);
    world.partition(&[0]);
    world.run(5 * SECOND);
    assert_eq!([0, 1, 2].map(|place| replace(&mut world, place, first)), [503, 200, 412]);
    assert_eq!(world.retire(0, "n0001", false), Err(Denied::NoMajority));
    assert_eq!(world.retire(1, "n0000", false), Ok(()));
    assert_eq!(replace(&mut world, 0, first), 503);
}

#[test]
fn the_last_member_of_two_needs_force() {
    let (mut world, first) = with_key(2);
    world.kill(1);
    world.run(5 * SECOND);
    assert_eq!(replace(&mut world, 0, first), 503);
    assert_eq!(world.retire(0, "n0001", false), Err(Denied::NoMajority));
    assert_eq!(world.retire(0, "n0001", true), Ok(()));
    assert_eq!(replace(&mut world, 0, first), 200);
}

#[test]
fn members_that_stop_give_up_their_seats() {
    let (mut world, first) = with_key(3);
    for place in [1, 2] {
        world.stop(place);
        world.run(SECOND);
    }
    assert_eq!(replace(&mut world, 0, first), 200);
    assert_eq!(world.retire(0, "n0001", false), Ok(()));
    // Now it might be a backup, and the other might know better.
    world.start(0);
    assert_eq!(replace(&mut world, 0, first), 503);
    assert_eq!(world.retire(0, "n0002", false), Err(Denied::NoMajority));
}

#[test]
fn a_restored_member_and_one_that_missed_a_write_are_no_majority() {
    let (mut world, first) = with_key(3);
    let backup = world.nodes[0].disk.clone();
    world.partition(&[2]);
    let writer = (0..2).find(|&place| replace(&mut world, place, first) == 200);
    assert!(writer.is_some());
    world.kill(1);
    world.nodes[0].disk = backup;
    world.history.forget(world.nodes[0].uid());
    world.start(0);
    world.heal_links();
    world.run(5 * SECOND);
    assert_eq!([0, 2].map(|place| replace(&mut world, place, first)), [503, 503]);
    world.start(1);
    world.run(5 * SECOND);
    assert_eq!([0, 2].map(|place| replace(&mut world, place, first)), [412, 412]);
}

#[test]
fn a_member_that_skipped_old_values_has_no_seat_and_is_told_of_them() {
    let (mut world, first) = with_key(1);
    world.run(20 * SECOND);
    let partial = add_skipping_node(&mut world);
    assert_eq!(world.nodes[0].state().council().seats().count(), 1);
    assert_eq!(status(&mut world, partial, if_absent(KEY)), 412);
    assert_eq!(replace(&mut world, partial, first), 200);
    assert!(world.catch_up(partial).is_err());
}

#[test]
fn a_catch_up_fetches_what_no_rumour_brought_or_fails() {
    let mut world = World::formed_with(1, 3, |_, it| it.store_config.sync_interval = 300 * SECOND);
    world.partition(&[2]);
    world.run(5 * SECOND);
    (0..20).for_each(|n| assert!(world.write(0, &n.to_string(), Some("1".into()), None)));
    assert!(world.catch_up(2).is_err() && world.catch_up(0).is_err());
    world.heal_links();
    world.run(10 * SECOND);
    assert_eq!((world.catch_up(2), world.nodes[2].state().keys), (Ok(()), 20));

    world.stop(1);
    world.run(SECOND);
    assert_eq!(world.catch_up(2), Ok(()));
}
