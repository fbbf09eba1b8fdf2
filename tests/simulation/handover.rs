//! Members that stop, and hand over what they have.

use crate::world::World;
use kvnode_protocol::replication::{HandoverOutcome, ReplicaState};
use kvnode_support::os::clock::{MS, SECOND};
use kvnode_values::rng::Rng;

impl World {
    pub(crate) fn begin_to_stop(&mut self, place: usize) {
        self.with_membership(place, |membership, _| membership.begin_to_stop());
        self.nodes[place].process.as_mut().unwrap().view = None;
        self.transact(place, |_, _| Ok(()));
    }

    /// Ends a node's process if its handover has ended, and says how that went.
    pub(crate) fn finish_stopping(&mut self, place: usize) -> Option<HandoverOutcome> {
        let process = self.nodes[place].process.as_ref().filter(|_| self.is_running(place))?;
        let outcome = process.replica.handover_outcome()?;
        self.with_membership(place, |membership, now| match outcome {
            HandoverOutcome::Taken => membership.leave_after_handover(now),
            HandoverOutcome::Needless => membership.leave(now),
            HandoverOutcome::Stuck(_) => membership.leave_with_writes(now),
        });
        self.kill(place);
        Some(outcome)
    }

    pub(crate) fn stop(&mut self, place: usize) -> HandoverOutcome {
        self.begin_to_stop(place);
        let attempt = |_| {
            self.run(MS);
            self.finish_stopping(place)
        };
        (0..60_000).find_map(attempt).unwrap()
    }
}

#[test]
fn ephemeral_members_that_stop_together_take_no_write_along() {
    let mut retired = 0;
    for seed in crate::seeds(100) {
        let mut rng = Rng::new(seed);
        let mut world = World::formed_with(seed, 5, |_, node| node.config.ephemeral = true);
        world.max_delay = [2, 50][rng.index(2)] * MS;
        let mut written = Vec::new();
        for step in 0..3000 {
            let place = 1 + rng.index(4);
            let key = format!("k{step}");
            match rng.below(30) {
                0 if world.is_running(place) => world.begin_to_stop(place),
                1 if step < 100 => _ = world.cuts.insert((place, rng.index(5))),
                _ => {
                    written.extend(world.write(place, &key, Some("1".into()), None).then_some(key))
                }
            }
            world.run(if step < 300 { MS } else { 10 * MS });
            (1..5).for_each(|place| _ = world.finish_stopping(place));
        }
        let (gone, kept): (Vec<_>, Vec<_>) = world.nodes.iter().partition(|node| node.saved.spent);
        retired += gone.len();
        let lost = written.iter().find(|key| kept.iter().all(|node| node.value(key).is_none()));
        assert_eq!(lost, None, "seed {seed}");
    }
    assert!(retired > 0);
}

#[test]
fn a_member_that_skipped_old_values_is_no_heir() {
    let mut world = World::formed_with(1, 1, |_, node| node.config.ephemeral = true);
    assert!(world.write(0, "old", Some("1".into()), None));
    world.run(20 * SECOND);
    crate::store_cases::add_skipping_node(&mut world);
    assert!(world.stop(0) != HandoverOutcome::Taken && !world.nodes[0].saved.spent);
}

#[test]
fn writes_count_as_unshared_again_once_the_peer_that_had_them_is_retired() {
    let mut world = World::formed(1, 3);
    assert_eq!(world.stop(2), HandoverOutcome::Taken);
    assert!(world.write(0, "k", Some("1".into()), None));
    world.run(SECOND);
    assert_eq!(world.stop(1), HandoverOutcome::Taken);
    assert_eq!(world.stop(0), HandoverOutcome::Needless);
    world.start(0);
    world.run(15 * SECOND);
    world.retire(0, "n0001", true).unwrap();
    assert_eq!(world.stop(0), HandoverOutcome::Stuck(1));
}

/// Retires the last node while it is cut off, after it has written these keys.
fn retire_with_writes(keys: &[&str]) -> World {
    let mut world = World::formed(1, 3);
    world.partition(&[2]);
    world.run(5 * SECOND);
    keys.iter().for_each(|key| assert!(world.write(2, key, Some("1".into()), None)));
    world.run(SECOND);
    world.retire(0, "n0002", false).unwrap();
    assert!(
        world.write(0, "deleted", Some("2".into()), None) && world.write(0, "deleted", None, None)
    );
    world.run(10 * SECOND);
    assert_eq!(world.nodes[0].state().tombstones, 0);
    world
}

#[test]
fn a_retired_member_hands_its_writes_over_and_brings_no_deleted_key_back() {
    let mut world = retire_with_writes(&["kept", "deleted"]);
    world.heal_links();
    world.run(30 * SECOND);
    for node in &world.nodes[..2] {
        assert_eq!((node.value("kept"), node.value("deleted")), (Some("1".into()), None));
    }
    assert!(world.notes.contains(&(2, "writes_handed_over")));
}

#[test]
fn a_member_with_no_graves_leaves_older_writes_to_one_that_has_them() {
    let mut world = retire_with_writes(&["kept", "deleted"]);
    // As a folder of a release that kept none.
    let mut state = serde_json::to_value(world.nodes[0].state()).unwrap();
    state["graves_after"] = serde_json::Value::Null;
    let state: ReplicaState = serde_json::from_value(state).unwrap();
    state.store(&mut world.nodes[0].disk).unwrap();
    world.start(0);
    world.heal_links();
    world.cuts.insert((2, 1));
    world.run(60 * SECOND);
    assert!(world.notes.contains(&(2, "writes_stranded")));
    assert_eq!(world.nodes[0].state().keys, 0);
    world.heal_links();
    world.run(30 * SECOND);
    assert_eq!((world.nodes[0].value("kept").is_some(), world.nodes[0].state().keys), (true, 1));
}
