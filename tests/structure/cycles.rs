//! Finds import cycles among the entries of each folder.

use crate::imports::Import;
use std::collections::{BTreeMap, BTreeSet};

/// For each entry of a folder (a file, or a subfolder with all that is in it), the entries of the
/// same folder that it imports, and one import that shows it.
type Graph<'a> = BTreeMap<&'a str, BTreeMap<&'a str, &'a Import>>;

/// Describes each cycle that a folder is part of. Files side by side may import each other.
pub(crate) fn through_folders(imports: &BTreeSet<Import>) -> Vec<String> {
    let mut graph = Graph::new();
    for import in imports {
        let mut levels = entries(&import.from).zip(entries(&import.to));
        let (from, to) = levels.find(|(from, to)| from != to).expect("two different files");
        graph.entry(from).or_default().entry(to).or_insert(import);
    }
    let folders = graph.keys().filter(|entry| entry.ends_with('/'));
    let cycles = folders.filter_map(|folder| route(&graph, folder, folder, &mut BTreeSet::new()));
    cycles.map(|steps| steps.join(", ")).collect()
}

/// `a/`, `a/b/` and `a/b/c.rs`, for `a/b/c.rs`.
fn entries(path: &str) -> impl Iterator<Item = &str> {
    path.match_indices('/').map(|(at, _)| &path[..=at]).chain([path])
}

/// The imports that lead from one entry to another, if any do.
fn route<'a>(
    graph: &Graph<'a>,
    from: &str,
    goal: &str,
    visited: &mut BTreeSet<&'a str>,
) -> Option<Vec<String>> {
    for (&next, import) in graph.get(from)? {
        let step = format!("{} -> {}", import.from, import.to);
        if next == goal {
            return Some(vec![step]);
        }
        if visited.insert(next)
            && let Some(rest) = route(graph, next, goal, visited)
        {
            return Some([vec![step], rest].concat());
        }
    }
    None
}

#[test]
fn a_cycle_counts_at_any_depth_if_a_folder_is_in_it() {
    let cycles_in = |edges: &[[&str; 2]]| {
        let import = |&[from, to]: &[&str; 2]| Import { from: from.into(), to: to.into() };
        through_folders(&edges.iter().map(import).collect())
    };
    assert!(
        cycles_in(&[["a/x.rs", "a/y.rs"], ["a/y.rs", "a/x.rs"], ["a/x.rs", "b/z.rs"]]).is_empty()
    );
    assert_eq!(
        cycles_in(&[["a/mod.rs", "a/b/x.rs"], ["a/b/y.rs", "a/mod.rs"]]),
        ["a/b/y.rs -> a/mod.rs, a/mod.rs -> a/b/x.rs"]
    );
    assert_eq!(
        cycles_in(&[["a/x.rs", "b/x.rs"], ["b/y.rs", "c/x.rs"], ["c/y.rs", "a/y.rs"]]).len(),
        3
    );
}
