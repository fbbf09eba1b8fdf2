//! A large cluster's convergence and traffic.

use crate::world::World;
use kvnode_protocol::membership::Status;
use kvnode_support::os::clock::{MS, Nanos, SECOND};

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

/// A cluster with the usual settings that is at rest, and in which every tenth member has written.
fn at_rest(size: usize) -> World {
    let mut world = World::new(1);
    world.with_store = false;
    world.max_delay = 20 * MS;
    world.metered_nodes = METERED_NODES.min(size);
    let began = world.now;
    let all = (0..size).collect::<Vec<_>>();
    for _ in 0..size {
        let place = world.add(&[0]);
        let store = &mut world.nodes[place].store_config;
        store.sync_interval = SECOND;
        store.page_updates = 4000;
        store.tombstone_grace = 60 * SECOND;
        world.start(place);
        world.run(20 * MS);
    }
    let run_until = |world: &mut World, what: &str, holds: &dyn Fn(&mut World) -> bool| {
        while !holds(world) {
            world.run(SECOND);
            assert!(world.now - began < 600 * SECOND, "{what} never agreed");
        }
    };
    run_until(&mut world, "the views", &|world| world.all_see(&all, Status::Alive));
    println!(
        "{size} nodes, started 20 ms apart, all know each other after {:.1} s",
        (world.now - began) as f64 / SECOND as f64
    );
    world.with_store = true;
    let all_hold = |world: &World, keys| {
        let mut processes = world.nodes.iter().flat_map(|node| &node.process);
        processes
            .all(|process| process.replica.state().ready && process.replica.state().keys == keys)
    };
    run_until(&mut world, "the first copies", &|world| all_hold(world, 0));
    for place in (0..size).step_by(10) {
        assert!(world.write(place, &format!("k{place}"), Some("1".into()), None));
    }
    run_until(&mut world, "the replicas", &|world| all_hold(world, size.div_ceil(10) as u64));
    world.run(15 * SECOND);
    assert_eq!(world.count(Status::Dead), 0);
    world
}

/// What a node sends in a second, in gossip and anti-entropy.
fn idle_traffic(world: &mut World) -> u64 {
    world.changes.clear();
    let bytes = world.bytes_a_node_a_second(20);
    assert_eq!(world.changes, []);
    bytes
}

#[test]
fn traffic_at_rest_stops_growing_with_the_cluster() {
    let [smaller, larger] = [40, 100].map(|size| idle_traffic(&mut at_rest(size)));
    assert!(smaller > 3000 && larger < smaller * 5 / 4, "{smaller} and {larger}");
}

#[test]
#[ignore = "a benchmark: just simulate-large"]
fn a_thousand_nodes() {
    let size = std::env::var("NODES").map_or(1000, |text| text.parse().unwrap());
    let mut world = at_rest(size);
    println!("gossip and anti-entropy sent: {} bytes a node a second", idle_traffic(&mut world));
    world.with_store = false;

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
    println!("a kill is known to all after {:.3} s", spread(&world, target, Status::Dead, killed));
}
