//! A large cluster's convergence and traffic.

use crate::world::World;
use kvnode::Status;
use kvnode::internal::os::clock::{MS, Nanos, SECOND};

const METERED_NODES: usize = 20;

/// How long after `since` the last node gave the member this status.
fn spread(world: &World, place: usize, status: Status, since: Nanos) -> f64 {
    let uid = world.nodes[place].uid();
    let times = world
        .changes
        .iter()
        .filter(|change| change.member == uid && change.status == status)
        .map(|change| change.at);
    (times.max().unwrap() - since) as f64 / SECOND as f64
}

#[test]
#[ignore = "a benchmark: just simulate-large"]
fn a_thousand_nodes() {
    let size = std::env::var("NODES").map_or(1000, |text| text.parse().unwrap());
    let mut world = World::new(1);
    world.with_store = false;
    world.max_delay = 20 * MS;
    world.metered_nodes = METERED_NODES;
    let began = world.now;
    let all = (0..size).collect::<Vec<_>>();
    for _ in 0..size {
        let place = world.add(&[0]);
        world.start(place);
        world.run(20 * MS);
    }
    while !world.all_see(&all, Status::Alive) {
        world.run(SECOND);
        assert!(world.now - began < 300 * SECOND, "the views never agreed");
    }
    println!(
        "{size} nodes, started 20 ms apart, all know each other after {:.1} s",
        (world.now - began) as f64 / SECOND as f64
    );
    assert_eq!(world.count(Status::Dead), 0);

    world.changes.clear();
    world.metered_bytes = 0;
    world.run(20 * SECOND);
    println!(
        "gossip sent: {} bytes a node a second",
        world.metered_bytes / 20 / METERED_NODES as u64
    );
    assert_eq!(world.changes, []);

    let joined = world.now;
    let newcomer = world.add(&[0]);
    world.start(newcomer);
    world.run(3 * SECOND);
    assert!(world.all_see(&[newcomer], Status::Alive));
    println!(
        "a join is known to all after {:.2} s",
        spread(&world, newcomer, Status::Alive, joined)
    );

    let killed = world.now;
    let target = size / 2;
    world.kill(target);
    world.run(3 * SECOND);
    assert!(world.all_see(&[target], Status::Dead));
    println!("a kill is known to all after {:.2} s", spread(&world, target, Status::Dead, killed));
}
