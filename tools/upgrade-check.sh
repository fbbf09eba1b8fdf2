#!/bin/sh
# Builds an earlier release, and holds the programs in target/release and the library against it.
# Usage: tools/upgrade-check.sh COMMIT
set -eu
cd "$(dirname "$0")/.."
root=$PWD
commit=$(git rev-parse --verify --quiet --short=7 "${1:?name the commit of a release}^{commit}") ||
    { echo "$1 is not a commit of this clone; a shallow one needs git fetch --unshallow" >&2; exit 2; }
work=$root/target/upgrade/$commit

if [ ! -d "$work/source" ]; then
    mkdir -p "$work/unpacking"
    git archive "$commit" | tar -x -C "$work/unpacking"
    # Cargo cannot lock two packages of one name and version.
    sed -i '0,/^version = .*/s//version = "0.0.0"/' "$work/unpacking/Cargo.toml"
    mv "$work/unpacking" "$work/source"
fi
earlier=$work/source/Cargo.toml
cargo build --release --manifest-path "$earlier" --target-dir "$work/target"
cargo doc --lib --no-deps --manifest-path "$earlier" --target-dir "$work/target"
cargo doc --lib --no-deps --locked --target-dir target

KVNODE_BIN=$root/target/release/kvnode EARLIER_TARGET=$work/target PYTHONPATH=tests/python \
    python3 -m unittest discover --verbose -s tests/upgrade

# The release's own tests and example are programs written against it. They get today's programs
# and public items; `internal` is no promise, so that stays the release's.
mkdir -p "$work/programs/src"
echo 'pub use current::*; pub use earlier::internal;' >"$work/programs/src/lib.rs"
ln -sfn ../source/tests "$work/programs/tests"
cp Cargo.lock "$work/programs"
cat >"$work/programs/Cargo.toml" <<EOF
package = { name = "programs", edition = "2024", autotests = false }
lib = { name = "kvnode" }
test = [{ name = "product", path = "tests/product/main.rs" }]
example = [{ name = "scheduler", path = "../source/tools/scheduler.rs" }]
features = { default = ["cluster"], cluster = [] }
workspace = {}

[dependencies]
current = { package = "kvnode", path = "$root" }
earlier = { package = "kvnode", path = "../source" }
$(sed -n '/^\[dependencies\]/,/^$/p' "$earlier" | sed '1d; s/, optional = true//')
EOF
cd "$work/programs"
cargo run --example scheduler --target-dir "$work/target"
outdated=$root/tests/upgrade/outdated-$commit.txt
[ -f "$outdated" ] || outdated=/dev/null
# shellcheck disable=SC2046 # Each name is one word.
env CARGO_BIN_EXE_kvnode="$root/target/release/kvnode" CARGO_BIN_EXE_fdlab="$root/target/release/fdlab" \
    cargo test --test product --target-dir "$work/target" -- --exact \
    $(sed -n 's/^\([a-z].*\)/--skip \1/p' "$outdated")
