//! Tags and guests' own timeouts.

use crate::world::World;
use kvnode_protocol::membership::{Announcement, MemberInfo, Status};
use kvnode_support::os::clock::{MS, SECOND};
use kvnode_values::rng::Rng;
use kvnode_values::tags::Tags;

fn tags(value: impl ToString) -> Tags {
    Tags::new([("role", value.to_string())]).unwrap()
}

fn entry(world: &mut World, observer: usize, id: &str) -> MemberInfo {
    let view = world.with_membership(observer, |membership, now| membership.view(now));
    view.members.iter().find(|member| member.id == id).unwrap().clone()
}

#[test]
fn after_any_faults_and_restarts_every_member_has_the_last_tags() {
    const SIZE: usize = 4;
    for seed in crate::seeds(40) {
        let mut rng = Rng::new(seed);
        let mut world = World::formed_with(seed, SIZE, |_, node| node.config.tags = tags("first"));
        world.with_store = false;
        let mut expected = vec![tags("first"); SIZE];
        for step in 0..60 {
            let [a, b] = [(); 2].map(|()| rng.index(SIZE));
            match rng.below(8) {
                0..3 => _ = world.cuts.insert((a, b)),
                3 => world.heal_links(),
                4 if rng.chance(0.5) => world.start(a),
                4 => {
                    expected[a] = tags(format!("flag {step}"));
                    world.nodes[a].config.tags = expected[a].clone();
                    world.start(a);
                }
                _ => {
                    expected[a] = if rng.chance(0.2) { Tags::default() } else { tags(step) };
                    let set = expected[a].clone();
                    world.with_membership(a, |it, now| it.set_tags(now, set)).unwrap();
                }
            }
            world.run([1, 300, 2000][rng.index(3)] * MS);
        }
        world.heal_links();
        world.run(30 * SECOND);
        for (observer, member) in (0..SIZE).flat_map(|a| (0..SIZE).map(move |b| (a, b))) {
            let seen = entry(&mut world, observer, &format!("n{member:04}"));
            assert_eq!(seen.tags, expected[member], "seed {seed}: {observer} of {member}");
        }
        assert!(world.all_see(&(0..SIZE).collect::<Vec<_>>(), Status::Alive), "seed {seed}");
    }
}

#[test]
fn a_change_of_tags_raises_no_alarm_and_does_not_slow_a_verdict() {
    let mut world = World::formed(1, 6);
    world.with_membership(2, |membership, now| membership.set_tags(now, tags("web"))).unwrap();
    world.run(10 * MS);
    assert_eq!(world.changes, []);
    world.kill(2);
    world.run(300 * MS);
    assert!(world.all_see(&[2], Status::Dead));
    assert_eq!(entry(&mut world, 5, "n0002").tags, tags("web"));
}

#[test]
fn a_guest_s_own_timeout_holds_on_every_member_be_it_shorter_or_longer_than_the_cluster_s() {
    for timeout_ms in [400, 60_000] {
        let mut world = World::formed(1, 8);
        let statuses = |world: &mut World| {
            let mut all: Vec<_> = (0..8).map(|place| entry(world, place, "g").status).collect();
            all.dedup();
            all
        };
        for beat in 0..5 {
            let (id, timeout) = ("g".into(), Some(timeout_ms));
            let said =
                Announcement { id, tags: tags(beat), timeout_ms: timeout, ..Default::default() };
            world.with_membership(beat, |it, now| it.receive_announcement(now, said)).unwrap();
            world.run((timeout_ms - 10) * MS);
            assert_eq!(statuses(&mut world), [Status::Alive]);
            assert_eq!(entry(&mut world, 7, "g").tags, tags(beat));
        }
        // It is judged at each tick.
        world.run(120 * MS);
        assert_eq!(statuses(&mut world), [Status::Dead]);
    }
}

#[test]
fn a_guest_that_returns_through_a_member_that_has_forgotten_it_has_its_new_terms_at_once() {
    let mut world = World::formed(1, 3);
    let call = |world: &mut World, role, timeout_ms| {
        let said =
            Announcement { id: "g".into(), tags: tags(role), timeout_ms, ..Default::default() };
        world.with_membership(1, |it, now| it.receive_announcement(now, said)).unwrap();
    };
    (0..5).for_each(|_| call(&mut world, "old", Some(1000)));
    world.run(5 * SECOND);
    world.start(1);
    world.run(SECOND);
    call(&mut world, "new", Some(30_000));
    for _ in 0..20 {
        world.run(SECOND);
        for place in 0..3 {
            let seen = entry(&mut world, place, "g");
            assert_eq!((seen.status, seen.tags), (Status::Alive, tags("new")));
        }
    }
}
