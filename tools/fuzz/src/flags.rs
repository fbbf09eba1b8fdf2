//! A command line, split as `--node_args` is and checked as a node checks it.

use crate::model::fault::Fault;
use crate::words;

pub fn node(input: &[u8]) {
    let line = String::from_utf8_lossy(input);
    let mut words = words::split(&line).unwrap_or_default();
    // These flags would open files, and a name in --bind would be looked up.
    words.retain(|word| !["token", "tls", "config"].iter().any(|flag| word.contains(flag)));
    words.extend(["--bind", "127.0.0.1"].map(String::from));
    for fault in words.iter().filter_map(|word| word.parse::<Fault>().ok()) {
        assert_eq!(fault.to_string().parse(), Ok(fault));
    }
    if let Err(refusal) = kvnode::internal::node::check(words.iter().map(Into::into).collect()) {
        assert!(!refusal.to_string().is_empty());
    }
}
