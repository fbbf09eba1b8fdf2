//! What earlier versions stored. The files in `tests/fixtures` are never regenerated: a new format
//! gets a new folder beside them.

use crate::support::{Dir, csv};

/// `grid` holds the flags that the fixture was made with.
fn a_sweep_resumes_and_gives_the_same_figures(fixture: &str, grid: &str, trials: usize) {
    let dir = Dir::new();
    dir.unpack(fixture);
    let tables = ["heatmap", "scatter", "heatmap_median", "trials"];
    let read = || tables.map(|name| csv(&dir.read(&format!("{fixture}/{name}.csv"))));
    let stored = read();
    // Otherwise a table that was not written again would equal itself.
    for name in tables {
        std::fs::remove_file(dir.path(&format!("{fixture}/{name}.csv"))).unwrap();
    }
    let ran = dir.fdlab(&format!("aggregate {fixture}/runs --out {fixture} --json"));
    assert_eq!(ran.json()["trials"], trials);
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
        &format!("sweep {grid} --timeouts 250 --warmup_ms 200 --out {fixture}"),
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

#[test]
fn results_of_format_1_resume_and_give_the_same_figures() {
    a_sweep_resumes_and_gives_the_same_figures("results-1", "--intervals 50,100 --trials 2", 4);
}

#[test]
fn results_of_format_2_resume_and_give_the_same_figures() {
    a_sweep_resumes_and_gives_the_same_figures("results-2", "--intervals 100 --trials 3", 3);
}

#[test]
fn jitter_samples_of_format_1_give_the_same_figures() {
    let dir = Dir::new();
    dir.unpack("jitter-1");
    let stored: f64 = csv(&dir.read("jitter-1/jitter.csv"))[0]["p50_us"].parse().unwrap();
    let read = dir.fdlab("diff jitter-1 jitter-1 --json").json();
    assert!((read["changes"][0]["old"].as_f64().unwrap() - stored).abs() < 1e-3, "{read}");
}
