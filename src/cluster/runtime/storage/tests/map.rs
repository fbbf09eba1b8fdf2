//! With no faults, the store is a plain ordered map.

use super::*;
use kvnode_values::rng::Rng;

fn first(disk: &dyn StorageRead, from: &[u8], backwards: bool, most: usize) -> Vec<Vec<u8>> {
    let mut found = Vec::new();
    let visit = &mut |key: &[u8], value: &[u8]| {
        found.push([key, value].concat());
        Ok(found.len() < most)
    };
    disk.scan((Excluded(from), Excluded(rows::STATE)), backwards, visit).unwrap();
    found
}

#[test]
fn it_behaves_as_a_plain_map_across_checkpoints_and_reopenings() {
    let mut store = Store::new();
    let mut model = Rows::new();
    let mut rng = Rng::new(1);
    for round in 0..900u32 {
        let room = store.upkeep.room(&store.disk, store.now);
        let written = store.disk.write(room, |rows| {
            for _ in 0..3 {
                let key = key(rng.below(40));
                if rng.chance(0.3) {
                    rows.remove(&key)?;
                    model.remove(&key);
                } else {
                    let value = round.to_be_bytes().repeat(1 << rng.below(12));
                    rows.put(&key, &value)?;
                    model.insert(key, value);
                }
            }
            let from = key(rng.below(40));
            let most = 1 + rng.index(40);
            let after = model.range((Excluded(from.clone()), Unbounded));
            let expected = after.map(|(key, value)| [&key[..], value].concat());
            assert!(first(rows, &from, false, most).into_iter().eq(expected.clone().take(most)));
            assert!(first(rows, &from, true, most).into_iter().eq(expected.rev().take(most)));
            Ok(())
        });
        written.unwrap();
        if round % 297 == 296 {
            store = store.reopened();
        }
    }
    assert!(store.reopened().rows() == model);
}

#[test]
fn the_count_of_stored_bytes_follows_every_change() {
    let mut store = Store::new();
    let empty = store.disk.usage().tree;
    let value = |length| Some(vec![1; length]);
    store.write(&[(key(1), value(100)), (key(2), value(70_000))].into()).unwrap();
    store.write(&[(key(1), value(13)), (key(2), None), (key(3), value(3))].into()).unwrap();
    store.now += 2 * SECOND;
    while store.step().unwrap() {}
    assert_eq!(store.disk.usage().tree, empty + (7 + 13) + (7 + 3));
    assert_eq!(store.reopened().disk.usage().tree, empty + 30);
}
