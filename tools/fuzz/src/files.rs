//! Files, from their bytes to the result.

use fdlab::client::dump;
use fdlab::render::{out_dir::OutDir, page::ReportPage};
use fdlab::sweep::{self, cells};
use fdlab::{advise, scenario};
use fdlab_model::text_file::TextFile;
use fdlab_replay::quality::{Candidate, Quality};
use fdlab_replay::{reader, recording, search::AdviceSearch, systems, trace};
use kvnode::Policy;
use kvnode_values::millis::ms;
use std::fs;
use std::path::PathBuf;
use std::sync::LazyLock;

static FOLDER: LazyLock<PathBuf> = LazyLock::new(|| {
    let folder = std::env::temp_dir().join(format!("kvnode-fuzz-{}", std::process::id()));
    fs::create_dir_all(folder.join("run")).unwrap();
    folder
});

pub fn saved(name: &str, bytes: &[u8]) -> PathBuf {
    let path = FOLDER.join(name);
    fs::write(&path, bytes).unwrap();
    path
}

/// The injector's log, a `|`, and the detector's.
pub fn logs(input: &[u8]) {
    let mut parts = input.splitn(2, |&byte| byte == b'|');
    let [_, log] = ["run/injector.jsonl", "run/A.jsonl"]
        .map(|name| saved(name, parts.next().unwrap_or_default()));
    let mut notes = Vec::new();
    let grids = cells::read(&[FOLDER.join("run")], &mut notes);
    let out = OutDir::create(&FOLDER.join("out")).unwrap();
    let mut page = ReportPage::new("");
    sweep::report::write(&grids, &mut page, &out).unwrap();

    let recording = reader::read(&log, None, None, &mut notes).unwrap_or_default();
    for policy in [Policy::fixed(), Policy::phi(8.0), Policy::chen(Default::default())] {
        let mut quality = Quality::default();
        for segment in &recording.segments {
            let timeout_ms = segment.timing.timeout_ms;
            let candidate = Candidate {
                policy,
                timeout_ms,
                multiple: 1,
                pause_guard: true,
                worst_outages: true,
            };
            candidate.replay_whole(segment, &mut quality, &mut drop);
        }
        assert!(quality.mistakes <= quality.heartbeats);
    }
    advise(&recording, &mut page);
    page.terminal();
    let html = page.html();
    let coordinates = html.split(" points=\"").skip(1).filter_map(|rest| rest.split('"').next());
    assert!(coordinates.flat_map(str::chars).all(|c| c.is_ascii_digit() || "-., ".contains(c)));
}

pub fn traces(input: &[u8]) {
    let mut hints = trace::flags::TraceHints::default();
    hints.interval_ms = Some(ms(100));
    let notes = &mut Vec::new();
    let Ok(Some(trace)) = trace::read(&saved("trace", input), &hints, notes) else { return };
    let traces = vec![trace::heartbeats::NamedTrace { name: String::new(), trace }];
    if let Ok(read) = trace::heartbeats::understand(traces, &hints, notes) {
        for segment in &read.recording.segments {
            assert!(segment.arrivals.is_sorted_by_key(|arrival| arrival.at));
        }
        advise(&read.recording, &mut ReportPage::new(""));
    }
}

fn advise(recording: &recording::Recording, page: &mut ReportPage) {
    let interval_ms =
        recording.segments.first().map_or(ms(1), |segment| segment.timing.interval_ms);
    let search = AdviceSearch { recording, interval_ms, max_per_hour: 1.0, max_detection_ms: None };
    if search.is_long_enough() {
        let curves = search.curves();
        advise::report::explain(&search, &curves, search.choose(&curves), page);
        systems::SYSTEMS.iter().for_each(|(_, advise)| drop(advise(&search)));
    }
}

/// The folder for results cannot be made, so a sound scenario gets that far and starts nothing.
pub fn scenarios(input: &[u8]) {
    let file = saved("scenario.json", input);
    let words = vec![file.clone().into(), "--out".into(), file.join("out").into()];
    let args = scenario::command::COMMAND.parse(words).unwrap();
    assert!(!scenario::command::run(&args).unwrap_err().to_string().is_empty());
}

/// Whatever is imported would be exported so that it imports the same.
pub fn import(input: &[u8]) {
    let _ = TextFile::open(&saved("import.jsonl", input)).unwrap().exact_lines(|line| {
        let parsed = dump::DumpLine::parse(line)?;
        assert_eq!(dump::DumpLine::parse(&parsed.to_json()), Ok(parsed));
        Ok(())
    });
}
