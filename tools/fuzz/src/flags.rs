//! A node's flags and the files that they name, checked as a node checks them.

use crate::files::saved;
use fdlab_model::fault::Fault;
use fdlab_rig::launch::words;
use kvnode_support::cli::Result;

/// Flags that open a file, or look a name up.
const REACHING_OUT: [&str; 4] = ["token", "tls", "config", "bind"];

fn check(words: &[impl AsRef<str>]) -> Result<()> {
    kvnode::node::check(words.iter().map(|word| word.as_ref().into()).collect())
}

/// A command line, split as `--node_args` is.
pub fn node(input: &[u8]) {
    let mut words = words::split(&String::from_utf8_lossy(input)).unwrap_or_default();
    words.retain(|word| !REACHING_OUT.iter().any(|flag| word.contains(flag)));
    for fault in words.iter().filter_map(|word| word.parse::<Fault>().ok()) {
        assert_eq!(fault.to_string().parse(), Ok(fault));
    }
    if let Err(refusal) = check(&words) {
        assert!(!refusal.to_string().is_empty());
    }
}

/// A file for `--config` means the same with a byte order mark and a Windows line end.
pub fn config(input: &[u8]) {
    let Ok(text) = str::from_utf8(input) else { return };
    let plain = serde_json::from_str::<serde_json::Value>(text).unwrap_or_default().to_string();
    if REACHING_OUT.iter().any(|flag| text.contains(flag) || plain.contains(flag)) {
        return;
    }
    let is_sound = |text: &str| {
        let file = saved("config.json", text.as_bytes());
        check(&["--config", file.to_str().unwrap()]).is_ok()
    };
    if is_sound(text) {
        assert!(is_sound(&format!("\u{feff}{text}\r\n")));
    }
}

/// One PEM file that serves as the certificate, the key and the authority.
pub fn certificates(input: &[u8]) {
    let file = saved("all.pem", input);
    let flags = ["cert", "key", "ca"].map(|kind| format!("--tls_{kind}_file={}", file.display()));
    let member = ["--role=member", "--port=1", "--data_dir=d"].map(String::from);
    if let Err(refusal) = check(&[member, flags].concat()) {
        assert!(refusal.to_string().starts_with("--tls_"), "{refusal}");
    }
}
