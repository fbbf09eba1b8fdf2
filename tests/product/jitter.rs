//! `fdlab jitter`, on nodes whose lateness is known beforehand.

use crate::support::{Dir, FDLAB, KVNODE, csv, listener};
use std::collections::HashMap;

const QUICK: &str = "jitter --hb_interval_ms 20 --hb_timeout_ms 300 --load 0";
/// Shell for a node's wrapper: `$starts` becomes the number of this start, from 1.
const COUNT_STARTS: &str = "echo >> $0.starts; starts=$(wc -l < $0.starts)";
/// Shell for a node's wrapper, so that fdlab starts the node anew for each sample.
const REFUSE_RECOVER: &str = r#"case "$*" in *--recover*) exit 2;; esac"#;

fn rows(dir: &Dir) -> Vec<HashMap<String, String>> {
    csv(&dir.read("results-jitter/jitter.csv"))
}

fn figure(row: &HashMap<String, String>, column: &str) -> f64 {
    row[column].parse().unwrap_or_else(|_| panic!("no {column} in {row:?}"))
}

#[test]
fn lateness_is_measured_from_outside_whatever_the_node_says_of_itself() {
    let dir = Dir::new();
    // Each reports an overshoot near zero, against a timeout of its own.
    dir.script("slow", &format!("exec {KVNODE} \"$@\" --check_mode race --hb_timeout_ms 500"));
    dir.script("hasty", &format!("exec {KVNODE} \"$@\" --check_mode race --hb_timeout_ms 100"));
    let ran = dir.fdlab(&format!(
        "{QUICK} --sched normal --samples 3 --variant slow=./slow --variant hasty=./hasty"
    ));
    let [slow, hasty] = &rows(&dir)[..] else { panic!("not two rows") };
    assert!((200_000.0..350_000.0).contains(&figure(slow, "p50_us")), "{slow:?}");
    assert!((-200_000.0..-50_000.0).contains(&figure(hasty, "p50_us")), "{hasty:?}");
    assert!(figure(slow, "early") == 0.0 && figure(hasty, "early") >= 2.0);
    assert!(figure(slow, "line_p50_us") >= figure(slow, "p50_us"));
    assert_eq!([&slow["method"], &slow["sched_in_force"]], ["recover", "normal"]);
    assert_eq!(slow["samples"], "3");
    assert!(
        ran.stderr.contains("hasty (no load, in the normal class) declared before the timeout")
    );
    assert!(ran.stdout.contains("too few samples for a p99"));
}

#[test]
fn a_node_with_only_the_specification_s_flags_and_a_slow_log_is_restarted_and_shown_up() {
    let dir = Dir::new();
    // It has no --recover and no mono_us, and its verdicts take 200 ms to reach the file.
    dir.script(
        "plain",
        &format!(
            r#"case "$*" in *--recover*) echo no such flag; exit 2;; esac
            for word; do [ "$last" = --log_path ] && log=$word; last=$word; done
            {KVNODE} "$@" --log_path /dev/stdout | while read -r line; do
                case $line in *declared_dead*) sleep 0.2; echo "$line" | sed s/mono_us/x/ >> "$log";; esac
            done"#
        ),
    );
    let ran = dir.fdlab(&format!("{QUICK} --sched normal --samples 3 --variant plain=./plain"));
    let row = &rows(&dir)[0];
    assert_eq!([&row["method"], &row["early"]], ["restart", "0"]);
    assert_eq!(row["samples"], "3");
    assert!(figure(row, "line_p50_us") - figure(row, "p50_us") >= 199_000.0, "{row:?}");
    assert!(ran.stderr.contains("logs no extra.mono_us"), "{}", ran.stderr);
}

#[test]
fn a_run_resumes_after_a_cut_file_grows_and_refuses_other_settings() {
    let dir = Dir::new();
    let run = format!("{QUICK} --sched normal --variant ours=builtin --clients 1");
    dir.fdlab(&format!("{run} --samples 2"));
    let [first, second] =
        [1, 2].map(|number| format!("results-jitter/runs/block_{number}/block.json"));
    let kept = dir.read(&first);
    dir.write(&second, &kept[..kept.len() - 20]);
    assert!(dir.fdlab(&format!("{run} --samples 3")).stderr.contains("2 of 3 blocks to go"));
    assert_eq!(
        (dir.read(&first), dir.read("results-jitter/blocks.jsonl").lines().count()),
        (kept, 3)
    );
    let row = &rows(&dir)[0];
    assert!(figure(row, "samples") == 3.0 && figure(row, "requests_per_s") > 0.0);
    assert!(dir.fdlab(&format!("{run} --samples 3")).stderr.starts_with("All 3 blocks"));
    dir.run(FDLAB, &format!("{run} --samples 3 --load 1"))
        .assert_refused(1, "load was [0], now [1]");
}

#[test]
fn a_class_or_a_variant_that_cannot_be_had_is_skipped_with_the_reason() {
    let dir = Dir::new();
    dir.script("refused", "echo the kernel refuses io_uring; exit 1");
    // It lowers its own priority, which only reading it back can show.
    dir.script("meek", &format!("exec nice -n 19 {KVNODE} \"$@\""));
    let variants = "--variant refused=./refused --variant meek=./meek";
    let ran = dir.run_unprivileged(FDLAB, &format!("{QUICK} --samples 1 {variants}"));
    assert_eq!(ran.code, 0, "{}", ran.stderr);
    for said in
        ["nice is skipped", "fifo is skipped", "CAP_SYS_NICE", "refuses io_uring", "really ran as"]
    {
        assert!(ran.stderr.contains(said), "no '{said}' in: {}", ran.stderr);
    }
    let [row] = &rows(&dir)[..] else { panic!("not one row") };
    assert_eq!(
        [&row["variant"], &row["sched"], &row["sched_in_force"]],
        ["meek", "normal", "nice 19"]
    );
    let only_refused = format!("{QUICK} --out other --variant refused=./refused");
    dir.run(FDLAB, &only_refused).assert_refused(1, "refuses io_uring");
}

#[test]
fn a_variant_that_breaks_down_or_declares_a_live_peer_is_named_and_the_rest_go_on() {
    let dir = Dir::new();
    let node = format!("exec {KVNODE} \"$@\"");
    dir.script(
        "dies",
        &format!("{COUNT_STARTS}; [ $starts -gt 2 ] && echo worn out && exit 1; {node}"),
    );
    // Without --recover, and every other time with a timeout shorter than the interval.
    let hasty = "[ $((starts % 2)) = 1 ] && set -- \"$@\" --hb_timeout_ms 1";
    dir.script("wrong", &format!("{REFUSE_RECOVER}; {COUNT_STARTS}; {hasty}; {node}"));
    let variants = "--variant dies=./dies --variant wrong=./wrong";
    let ran = dir.fdlab(&format!("{QUICK} --sched normal --samples 3 {variants}"));
    assert!(ran.stderr.contains("worn out"), "{}", ran.stderr);
    assert!(ran.stdout.contains("while the peer still answered"), "{}{}", ran.stdout, ran.stderr);
    let wrong = rows(&dir).pop().unwrap();
    assert!(figure(&wrong, "samples") == 3.0 && figure(&wrong, "too_soon") >= 1.0, "{wrong:?}");
}

#[test]
fn a_run_that_declares_before_it_connects_is_repeated() {
    let dir = Dir::new();
    let (_elsewhere, address) = listener();
    let astray = format!("[ $((starts % 2)) = 1 ] && set -- \"$@\" --peer_addr {address}");
    dir.script(
        "astray",
        &format!("{REFUSE_RECOVER}; {COUNT_STARTS}; {astray}; exec {KVNODE} \"$@\""),
    );
    dir.fdlab(&format!("{QUICK} --sched normal --samples 2 --variant astray=./astray"));
    let row = rows(&dir).pop().unwrap();
    assert!(figure(&row, "samples") == 2.0 && figure(&row, "too_soon") >= 2.0, "{row:?}");
}

#[test]
fn stored_samples_give_the_figures_and_sentences_that_they_should() {
    let dir = Dir::new();
    let settings = serde_json::json!({
        "variants": ["a=x", "b=x", "c=x"], "timing": { "interval_ms": 20, "timeout_ms": 300 }, "clients": 0,
    });
    // Format 1 is the easiest to write by hand.
    dir.write(
        "old/jitter.json",
        serde_json::json!({ "format": 1, "settings": settings }).to_string(),
    );
    // Ten blocks share out the values 1 to 1,000, times a factor.
    let store = |factors: [f64; 3], lost: u32| {
        let mut lines = String::new();
        for (variant, factor) in ["a", "b", "c"].into_iter().zip(factors) {
            for first in 1..=10 {
                let sample = |n: u32| {
                    let us = f64::from(n) * factor;
                    serde_json::json!({ "late_us": us, "line_us": us + 100.0, "send_us": 7.0, "early": false, "stamp": "mono_us" })
                };
                let block = serde_json::json!({
                    "variant": variant, "condition": { "sched": "normal", "load": 0 },
                    "method": "recover", "lost": if variant == "b" && first == 1 { lost } else { 0 }, "too_soon": 0,
                    "interference": { "elapsed": 100, "others": 5, "stolen": 2 }, "in_force": "normal", "observer_realtime": true,
                    "samples": (first..=1000).step_by(10).map(sample).collect::<Vec<_>>(),
                    "usage": [{ "cpu_percent": first, "rss_kib": 1024 * first }],
                    "requests_per_s": [], "own_read_us": [30.0],
                });
                lines += &format!("{block}\n");
            }
        }
        dir.write("old/blocks.jsonl", lines);
        dir.fdlab("aggregate old --out results-jitter")
    };
    let ran = store([50.0, 1.0, 25.0], 0);
    assert!(
        ran.stderr.contains("the host kept 2.0% of a core")
            && !ran.stderr.contains("other programs")
    );
    let said = ran.stdout;
    assert!(said.starts_with(
        "With no load, in the normal class, b is the least late: 990 µs at p99, 25 times lower than \
         the next best, c (24750 µs). The line of b is readable soonest: 1090 µs, 23 times lower \
         than the next best, c (24850 µs).\nNone of the 3000 verdicts was early."
    ), "{said}");
    let b = &rows(&dir)[1];
    let columns = ["p50_us", "p90_us", "p99_us", "max_us", "line_p50_us", "line_max_us"];
    assert_eq!(columns.map(|c| figure(b, c)), [500.5, 900.1, 990.01, 1000.0, 600.5, 1100.0]);
    let columns = [
        "p50_low_us",
        "p50_high_us",
        "cpu_percent",
        "rss_kib",
        "own_send_p50_us",
        "own_read_p50_us",
    ];
    assert_eq!(columns.map(|c| figure(b, c)), [464.0, 537.0, 5.5, 10_240.0, 7.0, 30.0]);
    // The report withholds these, with fewer than five samples beyond them.
    assert_eq!(["p999_us", "p999_low_us", "own_read_p99_us"].map(|column| &b[column]), [""; 3]);
    assert!(dir.read("results-jitter/tail_normal_0.svg").contains(">99.9%<"));
    assert!(store([1.0, 1.005, 25.0], 0).stdout.contains("cannot tell it from b (995 µs)."));
    // Verdicts that never came must not help a variant to win.
    let said = store([50.0, 1.0, 25.0], 20).stdout;
    assert!(
        said.contains("c is the least late")
            && said.contains(" lost ")
            && !said.contains("2000000"),
        "{said}"
    );
    assert_eq!(
        ["p99_us", "max_us", "lost"].map(|column| rows(&dir)[1][column].clone()),
        ["", "", "20"]
    );
}

#[test]
#[ignore = "needs the privilege for real-time scheduling"]
fn privileged_each_class_is_read_back_from_the_node() {
    let dir = Dir::new();
    dir.fdlab(&format!("{QUICK} --samples 1 --variant ours=builtin"));
    let in_force: Vec<_> = rows(&dir).iter().map(|row| row["sched_in_force"].clone()).collect();
    assert_eq!(in_force, ["normal", "nice -10", "fifo:50"]);
}
