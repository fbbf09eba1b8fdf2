//! Coverage-guided fuzzing of everything that is parsed. `$FUZZ_TARGET` picks the entry point;
//! `just fuzz` runs them.
#![no_main]

mod files;
mod flags;
mod handshake;
mod labels;
mod peer;
mod streams;

use std::sync::LazyLock;

static TARGET: LazyLock<fn(&[u8])> =
    LazyLock::new(|| match std::env::var("FUZZ_TARGET").as_deref() {
        Ok("lines") => streams::lines,
        Ok("handshake") => handshake::tampered,
        Ok("http") => streams::http,
        Ok("peer") => peer::envelopes,
        Ok("logs") => files::logs,
        Ok("traces") => files::traces,
        Ok("import") => files::import,
        Ok("flags") => flags::node,
        Ok("config") => flags::config,
        Ok("certificates") => flags::certificates,
        Ok("scenarios") => files::scenarios,
        Ok("tags") => labels::tags,
        Ok("conditions") => labels::conditions,
        _ => panic!("set FUZZ_TARGET to one of the targets that the Justfile's fuzz recipe lists"),
    });

libfuzzer_sys::fuzz_target!(|input: &[u8]| TARGET(input));
