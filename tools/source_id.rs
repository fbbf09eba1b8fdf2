//! The package's build script. It names the node's source and the way that it is compiled, so that
//! `fdlab` can tell whether the `kvnode` beside it is the same node as its own.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::path::Path;
use std::{env, fs, io};

fn add_files(path: &Path, hasher: &mut DefaultHasher) -> io::Result<()> {
    if path.is_file() {
        fs::read(path)?.hash(hasher);
    } else if path.is_dir() {
        let mut entries: Vec<_> = fs::read_dir(path)?.flatten().map(|entry| entry.path()).collect();
        entries.sort();
        entries.iter().try_for_each(|entry| add_files(entry, hasher))?;
    }
    Ok(())
}

fn main() -> io::Result<()> {
    let mut hasher = DefaultHasher::new();
    for path in ["src", "Cargo.toml"] {
        println!("cargo::rerun-if-changed={path}");
        add_files(Path::new(path), &mut hasher)?;
    }
    for setting in ["OPT_LEVEL", "TARGET", "CARGO_CFG_FEATURE", "CARGO_ENCODED_RUSTFLAGS"] {
        env::var_os(setting).hash(&mut hasher);
    }
    println!("cargo::rustc-env=KVNODE_SOURCE_ID={:016x}", hasher.finish());
    Ok(())
}
