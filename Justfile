# Arguments after a recipe's name go to its command: just experiment --trials 20
set positional-arguments

fdlab := "target/release/fdlab"
kvnode := "target/release/kvnode"
tokio := "tools/async-baseline/target/release/async-baseline"
smol := tokio + "-smol"
uring := tokio + "-uring"
realtime := "chrt -f 50"

# List the recipes
default:
    @{{ just_executable() }} --list --unsorted

# Build kvnode and fdlab
build:
    cargo build --release --locked --target-dir target

# The default sweep, into results/
experiment *args: build
    {{ fdlab }} sweep --out results "$@"

# The sweep with both nodes under chrt (needs privilege), into results-rt/
experiment-rt *args: build
    {{ fdlab }} sweep --out results-rt --wrap "{{ realtime }}" "$@"

# The sweep with both nodes at niceness -10 (needs privilege), into results-nice/
experiment-nice *args: build
    {{ fdlab }} sweep --out results-nice --wrap "nice -n -10" "$@"

# One trial, into a new folder under results-trials/
trial *args: build
    {{ fdlab }} inject "$@"

# One trial as a timeline, into results-timeline/
show run *args: build
    {{ fdlab }} show "$@"

# What changed between two folders of results
diff old new *args: build
    {{ fdlab }} diff "$@"

# Each plot in a folder as PDF and PNG (needs rsvg-convert)
pictures folder="results":
    #!/bin/sh
    set -eu
    command -v rsvg-convert >/dev/null || { echo "rsvg-convert is missing; on Debian it is in librsvg2-bin" >&2; exit 1; }
    for plot in "$1"/*.svg; do
        [ -e "$plot" ] || { echo "$1 has no plots; name a folder of results" >&2; exit 1; }
        rsvg-convert --format pdf --output "${plot%.svg}.pdf" "$plot"
        rsvg-convert --format png --zoom 2 --output "${plot%.svg}.png" "$plot"
    done

# Node B on port 8002, logging into results-monitored/
monitored *args: build
    {{ kvnode }} --id B --port 8002 --role monitored --log_path results-monitored/B.jsonl "$@"

# Node A on port 8001, watching B, logging into results-detector/
detector *args: build
    {{ kvnode }} --id A --port 8001 --role detector --peer_addr 127.0.0.1:8002 --log_path results-detector/A.jsonl "$@"

# The sanity checklist; add --node_bin PATH for another implementation
check *args: build
    {{ fdlab }} check "$@"

# How late a bare sleep wakes here, into results-floor/
floor *args: build
    {{ fdlab }} floor --out results-floor "$@"

# Build the async baselines: tokio, smol and io_uring
baseline:
    cargo build --release --locked --manifest-path tools/async-baseline/Cargo.toml --target-dir tools/async-baseline/target

# How late verdicts come: our three modes against three async runtimes, into results-jitter/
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

# Threads against tokio: idle, loaded, and loaded under chrt, into a new folder under results-compare/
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

# Each fault on a small grid, into results-faults/
faults *args: build
    #!/bin/sh
    set -eu
    for fault in kill stop blackhole pause:300 pause_observer:300 outage:300; do
        {{ fdlab }} sweep --intervals 50,100 --timeouts 250,400,600 --warmup_ms 500 --fault "$fault" \
            --out "results-faults/$(echo "$fault" | tr : -)" "$@"
    done
    {{ fdlab }} aggregate results-faults

# Kill against stop with crash evidence, plotted in results-crash/setups.svg
crash *args: build
    #!/bin/sh
    set -eu
    for fault in kill stop; do
        {{ fdlab }} sweep --intervals 100 --timeouts 250,500,1000,2000,4000 --warmup_ms 500 \
            --node_args --crash_evidence --fault "$fault" --out "results-crash/$fault" "$@"
    done
    {{ fdlab }} aggregate results-crash

# How soon serf, etcd, Redis Sentinel and kvnode notice a kill and a stop, into results-systems/
systems *args: build
    for name in kvnode etcd redis-sentinel serf; do {{ fdlab }} scenario "$name" --fault kill,stop --out "results-systems/$name" "$@" || exit; done

# Advice from a detector's log or the output of ping, into results-advice/
advise log per_day="1" *args: build
    log="$1" per_day="$2"; shift 2; {{ fdlab }} advise "$log" --max_false_per_day "$per_day" "$@"

# A leader on port 9000
leader *args: build
    {{ kvnode }} --role leader --port 9000 "$@"

# A worker for that leader
worker id *args: build
    {{ kvnode }} --role worker --peer_addr 127.0.0.1:9000 --id "$@"

# That leader's table
workers *args: build
    {{ fdlab }} workers "$@"

# The example scheduler, which loses a worker and finishes anyway
scheduler:
    cargo run --release --locked --example scheduler

# A leader with 1,000 and then 10,000 workers, into a new folder under results-star/
star *args: build
    {{ fdlab }} star --workers 1000,10000 --out "results-star/$(date +%Y%m%d-%H%M%S)" "$@"

# Measure against the project's targets, into results-bench/; fdlab bench --help lists the names
bench *names="sweep idle aggregate": build
    {{ fdlab }} bench $*

# All tests
test:
    cargo test

# The tests that wait out a long timeout
test-slow:
    cargo test --test product timeouts::slow_ -- --ignored

# Drive each queue, stream and table past its limit, under a cap on memory (needs prlimit)
overload: build
    KVNODE_BIN={{ kvnode }} python3 -m unittest discover -v -s tests/python -p 'overload_*.py'
    cargo test --test product library::overload_ -- --ignored

# Fuzz each parser for so many seconds (needs cargo-fuzz, a C++ compiler and openssl)
fuzz seconds="600" targets="lines http peer logs traces scenarios import flags config certificates tags conditions":
    #!/bin/sh
    set -eu
    cd tools/fuzz
    mkdir -p target/tmp
    for target in $2; do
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

# Formatting and clippy
lint:
    cargo fmt --check
    cargo clippy --locked --all-targets -- -D warnings
    cargo clippy --locked --all-targets --no-default-features -- -D warnings
    cargo fmt --check --manifest-path tools/async-baseline/Cargo.toml
    cargo clippy --locked --all-targets --manifest-path tools/async-baseline/Cargo.toml -- -D warnings

# A local cluster in results-cluster/: up --size 5, add, list --watch, kill, down
cluster *args: build
    {{ fdlab }} cluster "$@"

# Membership at 4 to 64 processes, beside serf if it is installed, into results-cluster-bench/
cluster-bench *args: build
    {{ fdlab }} cluster bench "$@"

# Split five members with nftables and heal them (needs root), into results-partition/
partition: build
    {{ fdlab }} bench partition --out results-partition

# The cluster simulation over many seeds
simulate seeds="10000":
    SEEDS="$1" cargo test --release --locked --test simulation -- --nocapture after_any_faults of_all_writes

# The store on a disk that fails, hangs and fills, over many seeds
simulate-disk seeds="2000":
    SEEDS="$1" cargo test --release --locked --lib no_acknowledged_write_is_lost -- --nocapture

# The simulation of one large cluster
simulate-large nodes="1000":
    NODES="$1" cargo test --release --locked --test simulation a_thousand_nodes -- --ignored --nocapture
