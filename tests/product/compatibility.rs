//! What earlier versions stored. The files in `tests/fixtures` are never regenerated: a new format
//! gets a new folder beside them.

use crate::support::{Dir, csv};

#[test]
fn results_of_format_1_resume_and_give_the_same_figures() {
    let dir = Dir::new();
    dir.unpack("results-1");
    let tables = ["heatmap", "scatter", "heatmap_median", "trials"];
    let read = || tables.map(|name| csv(&dir.read(&format!("results-1/{name}.csv"))));
    let stored = read();
    // Otherwise a table that was not written again would equal itself.
    for name in tables {
        std::fs::remove_file(dir.path(&format!("results-1/{name}.csv"))).unwrap();
    }
    let ran = dir.fdlab("aggregate results-1/runs --out results-1 --json");
    assert_eq!(ran.json()["trials"], 4);
    for (stored, now) in stored.iter().zip(read()) {
        assert_eq!(stored.len(), now.len());
        // Later versions may add columns.
        for (column, value, now) in stored
            .iter()
            .zip(&now)
            .flat_map(|(row, now)| row.iter().map(move |(column, value)| (column, value, now)))
        {
            assert_eq!(now.get(column), Some(value), "{column}");
        }
    }

    // The fixture was made without nice, chrt or taskset, and a sweep refuses to mix those in.
    let resumed = dir.run(
        crate::support::FDLAB,
        "sweep --intervals 50,100 --timeouts 250 --trials 2 --warmup_ms 200 --out results-1",
    );
    let differences = resumed
        .stderr
        .split_once("other settings (")
        .map(|(_, rest)| rest.matches(" was ").count());
    assert!(
        resumed.stderr.contains("already done")
            || (differences == Some(1) && resumed.stderr.contains("inherited was")),
        "{}",
        resumed.stderr
    );
}
