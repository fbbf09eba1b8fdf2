//! Conditional writes and catch-ups, case by case.

use crate::store_cases::add_skipping_node;
use crate::world::{Submitted, World};
use kvnode_protocol::error::StoreError;
use kvnode_protocol::membership::Denied;
use kvnode_protocol::replication::{Condition, Revisions, Time, WriteOutcome, WriteRequest, rows};
use kvnode_protocol::uid::Uid;
use kvnode_support::os::clock::{MS, SECOND};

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

/// A write that the member which gets it must make itself.
fn forwarded(request: WriteRequest) -> WriteRequest {
    let nothing_known = serde_json::json!({ "seen": Time::default() });
    let forwarded = serde_json::from_value(nothing_known).unwrap();
    WriteRequest { forwarded, ..request }
}

fn coordinate(world: &mut World, place: usize, uuid: Uid) -> u16 {
    status(world, place, forwarded(if_match(KEY, uuid, Some(1))))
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
fn two_seats_that_are_both_restored_wait_for_the_members_that_had_left() {
    let (mut world, first) = with_key(3);
    world.stop(2);
    world.run(2 * SECOND);
    let backups = [0, 1].map(|place| back_up(&world, place));
    world.start(2);
    world.run(5 * SECOND);
    assert_eq!(replace(&mut world, 2, first), 200);
    world.run(SECOND);
    (0..3).for_each(|place| world.kill(place));
    backups.into_iter().for_each(|restore| restore(&mut world));
    world.run(5 * SECOND);
    assert_eq!(replace(&mut world, 0, first), 503);
    world.start(2);
    world.run(5 * SECOND);
    assert_eq!(replace(&mut world, 0, first), 412);
}

#[test]
fn a_backup_of_a_cluster_of_one_gives_later_members_time_to_call_it() {
    let (mut world, first) = with_key(1);
    let restore = back_up(&world, 0);
    [(); 2].map(|()| world.add(&[0])).into_iter().for_each(|place| world.start(place));
    world.run(10 * SECOND);
    assert_eq!(replace(&mut world, 2, first), 200);
    restore(&mut world);
    assert_eq!(replace(&mut world, 0, first), 412);
}

/// The folder of a member, to start it from later.
fn back_up(world: &World, place: usize) -> impl FnOnce(&mut World) + use<> {
    let backup = (world.nodes[place].disk.clone(), world.nodes[place].saved.clone());
    move |world| {
        (world.nodes[place].disk, world.nodes[place].saved) = backup;
        world.history.forget(world.nodes[place].uid());
        world.start(place);
    }
}

/// Each way to give three parts to three members.
const CASTS: [[usize; 3]; 6] = [[0, 1, 2], [0, 2, 1], [1, 0, 2], [1, 2, 0], [2, 0, 1], [2, 1, 0]];

#[test]
fn a_restored_seat_does_not_serve_even_in_its_first_moment() {
    for [restored, witness, behind] in CASTS {
        let (mut world, first) = with_key(3);
        let restore = back_up(&world, restored);
        world.partition(&[behind]);
        assert_eq!(coordinate(&mut world, witness, first), 200);
        world.heal_links();
        world.partition(&[witness]);
        restore(&mut world);
        assert_eq!(coordinate(&mut world, behind, first), 503);
    }
}

#[test]
fn a_backup_does_not_bring_back_a_version_whose_tombstone_is_gone() {
    let (mut world, first) = with_key(3);
    let restore = back_up(&world, 0);
    assert_eq!(status(&mut world, 1, if_match(KEY, first, None)), 200);
    world.run(120 * SECOND);
    assert!(world.nodes.iter().all(|node| node.state().tombstones == 0));
    restore(&mut world);
    assert_eq!(coordinate(&mut world, 0, first), 412);
}

#[test]
fn a_write_with_a_number_that_was_used_before_succeeds_only_once_the_seats_hold_it() {
    let (mut world, first) = with_key(3);
    let restore = back_up(&world, 0);
    for _ in 0..2 {
        assert!(world.write(0, "other", Some("0".into()), None));
        world.run(120 * SECOND);
        world.start(0);
    }
    world.nodes[0].skew_ms = -3_600_000;
    restore(&mut world);
    if coordinate(&mut world, 0, first) == 200 {
        world.kill(0);
        assert_ne!(coordinate(&mut world, 1, first), 200);
    }
}

#[test]
fn an_unfinished_write_from_a_fast_clock_never_outranks_a_later_council_s() {
    let (mut world, first) = with_key(3);
    world.nodes[0].skew_ms = 3_600_000;
    world.begin_write(0, forwarded(if_match(KEY, first, Some(1))));
    world.run(MS / 100);
    while etag(&world, 0) == first {
        // Promises come back, and nothing more gets out.
        world.cuts.extend([(0, 1), (0, 2)]);
        world.run(MS);
    }
    world.kill(0);
    for place in [1, 2] {
        world.run(5 * SECOND);
        world.start(place);
    }
    world.run(5 * SECOND);
    assert_eq!(replace(&mut world, 1, first), 200);
    let acknowledged = [1, 2].map(|place| etag(&world, place));
    world.heal_links();
    world.start(0);
    world.run(10 * SECOND);
    assert!(acknowledged.contains(&etag(&world, 0)));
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

#[test]
fn a_creation_that_is_retried_after_its_key_was_deleted_and_collected_is_not_made_again() {
    let (mut world, _) = with_key(3);
    let lock = |world: &World| {
        rows::current(&world.nodes[0].disk, false, "lock").unwrap().map(|version| version.uuid)
    };
    let request = forwarded(if_absent("lock"));
    let mut creation = world.begin_write(0, request);
    // The seats promise at once, and are asked to accept only when the key has come and gone.
    world.data_delay = Some(|to, _| if to == 0 { 0 } else { 3 * SECOND });
    while lock(&world).is_none() {
        world.run(MS / 10);
    }
    world.data_delay = None;
    let taken = lock(&world).unwrap();
    world.partition(&[2]);
    let release = forwarded(if_match("lock", taken, None));
    assert_eq!(status(&mut world, 1, release), 200);
    world.heal_links();
    world.run(2500 * MS);
    assert_eq!(lock(&world), None, "the tombstone has not been collected");
    while let Submitted::Pending(_) = creation {
        world.run(MS);
        creation = world.poll_write(creation);
    }
    assert_eq!(lock(&world), None);
}

#[test]
fn a_member_that_stops_while_it_is_being_elected_still_gives_up_its_seat() {
    for age_ms in 0..120 {
        let (mut world, first) = with_key(1);
        world.max_delay = 20 * MS;
        let newcomer = world.add(&[0]);
        world.start(newcomer);
        while !world.nodes[newcomer].state().ready {
            world.run(MS);
        }
        world.run(age_ms * MS);
        world.stop(newcomer);
        world.run(SECOND);
        assert_eq!(replace(&mut world, 0, first), 200, "after {age_ms} ms");
    }
}
