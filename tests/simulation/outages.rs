//! Outages and pauses that must be ridden out.

use crate::node::{PING_INTERVAL, TIMEOUT};
use crate::world::World;
use kvnode_protocol::membership::Status::Dead;
use kvnode_support::os::clock::{MS, Nanos, SECOND};

/// Cuts one member or two off, each time at another phase of the pings.
fn suffer_outages(world: &mut World, count: usize, outage: Nanos) {
    world.with_store = false;
    for _ in 0..count {
        let side = [0, 1].map(|_| world.rng.index(world.nodes.len()));
        world.partition(&side);
        world.run(outage);
        world.heal_links();
        let rest = 2 * SECOND + world.rng.below(SECOND);
        world.run(rest);
    }
}

#[test]
fn outages_inside_the_promise_raise_no_alarm() {
    let mut world = World::formed(1, 5);
    suffer_outages(&mut world, 200, TIMEOUT - 2 * PING_INTERVAL - MS);
    assert_eq!(world.changes, []);
}

#[test]
fn tcp_alone_would_stretch_such_an_outage_into_an_accusation() {
    for redials in [true, false] {
        let mut world = World::formed_with(1, 5, |_, node| node.config.watchers = Some(5 * SECOND));
        world.redials = redials;
        suffer_outages(&mut world, 20, 3600 * MS);
        assert_eq!(world.notes.iter().all(|note| note.1 != "verdict_refuted"), redials);
    }
}

#[test]
fn quiet_members_ride_out_outages_and_a_pause_of_four_seconds() {
    let mut world = World::formed_with(1, 8, |_, node| node.make_quiet());
    suffer_outages(&mut world, 30, 3200 * MS);
    for pause in 0..30 {
        world.pause(pause % 8, 4 * SECOND);
        world.run(6100 * MS);
    }
    assert_eq!(world.count(Dead), 0);
}

#[test]
fn ten_percent_loss_causes_no_death() {
    let mut world = World::formed(1, 16);
    world.with_store = false;
    world.loss = 0.1;
    world.run(300 * SECOND);
    assert_eq!(world.count(Dead), 0);
}
