//! Runs into cells.

use std::collections::BTreeMap;

/// Those with the same key together, in the order in which the keys first occur.
pub(crate) fn pool<T, Key: Ord>(
    runs: impl IntoIterator<Item = T>,
    key: impl Fn(&T) -> Key,
) -> Vec<Vec<T>> {
    let (mut places, mut pools) = (BTreeMap::new(), Vec::<Vec<T>>::new());
    for run in runs {
        let place = *places.entry(key(&run)).or_insert(pools.len());
        pools.resize_with(pools.len().max(place + 1), Vec::new);
        pools[place].push(run);
    }
    pools
}
