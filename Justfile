# Arguments after a recipe's name go to its command: just experiment --trials 20
set positional-arguments

fdlab := "target/release/fdlab"
kvnode := "target/release/kvnode"
bench := "target/release/bench"
tokio := "tools/async-baseline/target/release/async-baseline"
smol := tokio + "-smol"
uring := tokio + "-uring"
realtime := "chrt -f 50"

[private]
default:
    @{{ just_executable() }} --list --unsorted

# The default sweep, into results/
experiment *args: build
    {{ fdlab }} sweep --out results "$@"

# What nice and chrt change, idle and loaded
experiment-sched *args: build
    {{ fdlab }} sweep --out results-sched --sched normal,nice,fifo --load 0,4 "$@"

# The sweep at niceness -10; needs privilege
experiment-nice *args: build
    {{ fdlab }} sweep --out results-nice --wrap "nice -n -10" "$@"

# The sweep under chrt; needs privilege
experiment-rt *args: build
    {{ fdlab }} sweep --out results-rt --wrap "{{ realtime }}" "$@"

# The shortest safe timeout, beside async
limit *args: build baseline
    #!/bin/sh
    set -eu
    tuned="--check_mode deadline --ack_time kernel --log_writer prompt --slice_us 100"
    {{ fdlab }} limit --load 4 --duration_s 60 \
        --variant race="{{ kvnode }} --check_mode race" \
        --variant tokio="{{ tokio }} $tuned --timer timerfd" \
        --variant smol="{{ smol }} $tuned" \
        --variant io_uring="{{ uring }} $tuned" \
        "$@"

# One trial, into results-trials/
[group('A pair, by hand')]
trial *args: build
    {{ fdlab }} inject "$@"

# The checklist for an implementation
[group('A pair, by hand')]
check *args: build
    {{ fdlab }} check "$@"

# Node B on port 8002
[group('A pair, by hand')]
monitored *args: build
    {{ kvnode }} --id B --port 8002 --role monitored --log_path results-monitored/B.jsonl "$@"

# Node A on port 8001, watching B
[group('A pair, by hand')]
detector *args: build
    {{ kvnode }} --id A --port 8001 --role detector --peer_addr 127.0.0.1:8002 --log_path results-detector/A.jsonl "$@"

# How late verdicts come, beside async
[group('More studies')]
jitter *args: build baseline
    #!/bin/sh
    set -eu
    tuned="--check_mode deadline --ack_time kernel --log_writer prompt"
    {{ fdlab }} jitter --samples 500 \
        --variant tick="{{ kvnode }}" \
        --variant deadline="{{ kvnode }} --check_mode deadline" \
        --variant race="{{ kvnode }} --check_mode race" \
        --variant tokio="{{ tokio }} $tuned --timer timerfd" \
        --variant smol="{{ smol }} $tuned" \
        --variant io_uring="{{ uring }} $tuned" \
        --variant tokio-3ms="{{ tokio }} $tuned --timer timerfd --spin_us 3000" \
        --variant smol-3ms="{{ smol }} $tuned --spin_us 3000" \
        --variant io_uring-3ms="{{ uring }} $tuned --spin_us 3000" \
        "$@"

# Threads against tokio, in whole trials
[group('More studies')]
compare *args: build baseline
    #!/bin/sh
    set -eu
    out="results-compare/$(date +%Y%m%d-%H%M%S)"
    run() {
        {{ fdlab }} compare --baseline threads-spin --baseline threads --baseline threads-tick \
            --variant threads-spin="builtin --check_mode deadline" \
            --variant tokio-wheel-spin="{{ tokio }} --check_mode deadline" \
            --variant tokio-timerfd-spin="{{ tokio }} --check_mode deadline --timer timerfd" \
            --variant threads="builtin --check_mode deadline --spin_us 0" \
            --variant tokio-wheel="{{ tokio }} --check_mode deadline --spin_us 0" \
            --variant tokio-wheel-multi="{{ tokio }} --check_mode deadline --spin_us 0 --runtime multi" \
            --variant tokio-timerfd="{{ tokio }} --check_mode deadline --spin_us 0 --timer timerfd" \
            --variant threads-tick=builtin \
            --variant tokio-wheel-tick="{{ tokio }}" \
            "$@"
    }
    run --out "$out/idle" "$@"
    run --out "$out/loaded" --load 4 "$@"
    run --out "$out/loaded-rt" --load 4 --wrap "{{ realtime }}" "$@"

# How late a bare sleep wakes here
[group('More studies')]
floor *args: build
    {{ fdlab }} floor --out results-floor "$@"

# Each fault on a small grid
[group('More studies')]
faults *args: build
    #!/bin/sh
    set -eu
    for fault in kill stop blackhole pause:300 pause_observer:300 outage:300; do
        {{ fdlab }} sweep --intervals 50,100 --timeouts 250,400,600 --warmup_ms 500 --fault "$fault" \
            --out "results-faults/$(echo "$fault" | tr : -)" "$@"
    done
    {{ fdlab }} aggregate results-faults

# Kill against stop, with crash evidence
[group('More studies')]
crash *args: build
    #!/bin/sh
    set -eu
    for fault in kill stop; do
        {{ fdlab }} sweep --intervals 100 --timeouts 250,500,1000,2000,4000 --warmup_ms 500 \
            --node_args --crash_evidence --fault "$fault" --out "results-crash/$fault" "$@"
    done
    {{ fdlab }} aggregate results-crash

# Each built-in scenario
[group('More studies')]
systems *args: build
    for name in kvnode etcd redis-sentinel serf keepalived frr-bfd haproxy; do {{ fdlab }} scenario "$name" --fault kill,stop,partition --out "results-systems/$name" "$@" || exit; done

# One trial as a timeline
[group('Results')]
show run *args: build
    {{ fdlab }} show "$@"

# What changed between two results
[group('Results')]
diff old new *args: build
    {{ fdlab }} diff "$@"

# Plots as PDF and PNG; needs rsvg-convert
[group('Results')]
pictures folder="results":
    #!/bin/sh
    set -eu
    command -v rsvg-convert >/dev/null || { echo "rsvg-convert is missing; on Debian it is in librsvg2-bin" >&2; exit 1; }
    for plot in "$1"/*.svg; do
        [ -e "$plot" ] || { echo "$1 has no plots; name a folder of results" >&2; exit 1; }
        rsvg-convert --format pdf --output "${plot%.svg}.pdf" "$plot"
        rsvg-convert --format png --zoom 2 --output "${plot%.svg}.png" "$plot"
    done

# Advice from a log or the output of ping
[group('Results')]
advise log per_day="1" *args: build
    log="$1" per_day="$2"; shift 2; {{ fdlab }} advise "$log" --max_false_per_day "$per_day" "$@"

# A leader on port 9000
[group('Star and cluster')]
leader *args: build
    {{ kvnode }} --role leader --port 9000 "$@"

# A worker for that leader
[group('Star and cluster')]
worker id *args: build
    {{ kvnode }} --role worker --peer_addr 127.0.0.1:9000 --id "$@"

# That leader's table
[group('Star and cluster')]
workers *args: build
    {{ fdlab }} workers "$@"

# An example that loses a worker
[group('Star and cluster')]
scheduler:
    cargo run --release --locked --example scheduler

# A local cluster: up, add, list, kill, down
[group('Star and cluster')]
cluster *args: build
    {{ fdlab }} cluster "$@"

# Build kvnode and fdlab
[group('Working on kvnode')]
build:
    cargo build --release --locked --target-dir target --package kvnode

# An archive for a machine with no Rust
[group('Working on kvnode')]
dist:
    #!/bin/sh
    set -eu
    # Linked statically, so that it runs whatever C library the machine has.
    host=$(rustc --print host-tuple)
    RUSTFLAGS="-C target-feature=+crt-static -C strip=symbols" \
        cargo build --release --locked --package kvnode --target "$host" --target-dir target
    name="$("target/$host/release/kvnode" --version | tr ' ' -)-$host"
    mkdir -p "target/dist/$name"
    cp -r "target/$host/release/kvnode" "target/$host/release/fdlab" README.md docs "target/dist/$name"
    tar -C target/dist -czf "target/dist/$name.tar.gz" "$name"
    echo "target/dist/$name.tar.gz"

# Build the async baselines
[group('Working on kvnode')]
baseline:
    cargo build --release --locked --manifest-path tools/async-baseline/Cargo.toml --target-dir tools/async-baseline/target

# All tests
[group('Working on kvnode')]
test:
    cargo test

# The tests that wait out a long timeout
[group('Working on kvnode')]
test-slow:
    cargo test --test product timeouts::slow_ -- --ignored

# Formatting and clippy
[group('Working on kvnode')]
lint:
    cargo fmt --all --check
    cargo clippy --locked --all-targets -- -D warnings
    cargo clippy --locked --all-targets --package kvnode --no-default-features -- -D warnings
    cargo fmt --check --manifest-path tools/async-baseline/Cargo.toml
    cargo clippy --locked --all-targets --manifest-path tools/async-baseline/Cargo.toml -- -D warnings

# Drive each queue past its limit
[group('Working on kvnode')]
overload: build
    KVNODE_BIN={{ kvnode }} python3 -m unittest discover -v -s tests/python -p 'overload_*.py'
    cargo test --test product library::overload_ -- --ignored

# Fuzz each parser; needs cargo-fuzz
[group('Working on kvnode')]
fuzz seconds="600" targets="":
    #!/bin/sh
    set -eu
    cd tools/fuzz
    mkdir -p target/tmp
    for target in ${2:-$(ls seeds) certificates}; do
        mkdir -p "corpus/$target"
        if [ "$target" = certificates ]; then
            ../make-certs.sh target/tmp/certs 127.0.0.1
            (cd target/tmp/certs && cat 127.0.0.1.pem 127.0.0.1.key ca.pem) >"corpus/$target/seed"
        else
            cp "seeds/$target" "corpus/$target/seed"
        fi
        FUZZ_TARGET="$target" TMPDIR="$PWD/target/tmp" cargo fuzz run --fuzz-dir . --sanitizer none parsers \
            "corpus/$target" -- -dict=words.dict -max_len=8192 -timeout=20 -max_total_time="$1"
    done

# The cluster simulation over many seeds
[group('Working on kvnode')]
simulate seeds="10000":
    SEEDS="$1" cargo test --release --locked --package kvnode-simulation -- --nocapture after_any_faults of_all_writes

# The store on a disk that fails
[group('Working on kvnode')]
simulate-disk seeds="2000":
    SEEDS="$1" cargo test --release --locked --package kvnode-cluster --lib no_acknowledged_write_is_lost -- --nocapture

# One large simulated cluster
[group('Working on kvnode')]
simulate-large nodes="1000":
    NODES="$1" cargo test --release --locked --package kvnode-simulation a_thousand_nodes -- --ignored --nocapture

# Our targets; --help lists their names
[group('Working on kvnode')]
bench *names: build-bench
    {{ bench }} ${*:-sweep idle aggregate}

# A leader with 10,000 workers
[group('Working on kvnode')]
star *args: build-bench
    {{ bench }} star --workers 1000,10000 --out "results-star/$(date +%Y%m%d-%H%M%S)" "$@"

# Membership at 4 to 64, beside serf
[group('Working on kvnode')]
cluster-bench *args: build-bench
    {{ bench }} membership "$@"

# Split five members, and heal them
[group('Working on kvnode')]
partition: build-bench
    {{ bench }} partition --out results-partition

[private]
build-bench: build
    cargo build --release --locked --target-dir target
