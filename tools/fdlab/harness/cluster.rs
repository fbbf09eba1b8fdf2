//! `fdlab cluster`. `main.rs` takes its verb `bench` to the benchmarks, which lie above this
//! folder.

use super::cluster_flags::{DIR, NODE_ARGS, OUT, PORT, ROUNDS, SERF, SIZE, SIZES, WATCH};
use super::local_cluster::Harness;
use crate::render::output::REPORT_GROUP;
use kvnode::internal::base::cli::{Args, Command, Result, usage};

pub(crate) static COMMAND: Command = Command {
    name: "fdlab cluster",
    operands: "up | add | list | kill [ID] | down | bench",
    about: "Runs a local cluster of members, or benchmarks membership.\n  \
            up     starts --size members, which keep running; their data is kept between runs\n  \
            add    starts one more, with a random member as its peer\n  \
            list   prints every member's own table\n  \
            kill   sends SIGKILL to a member, by default a random one\n  \
            down   stops them all\n  \
            bench  measures detection, joining, traffic and memory; serf's too, if it is installed",
    groups: &[
        ("Harness", &[SIZE, PORT, DIR, NODE_ARGS, WATCH]),
        ("Benchmark", &[SIZES, ROUNDS, SERF, OUT]),
        ("Output", REPORT_GROUP),
    ],
    example: "fdlab cluster up --size 5 && fdlab cluster kill && fdlab cluster list --watch",
};

pub(crate) fn run(args: &Args) -> Result<()> {
    match args.operands.iter().map(String::as_str).collect::<Vec<_>>()[..] {
        ["up"] => Harness::open(args)?.up(args),
        ["add"] => Harness::open(args)?.add(args),
        ["list"] => Harness::list(args),
        ["kill"] => Harness::open(args)?.kill(args, None),
        ["kill", id] => Harness::open(args)?.kill(args, Some(id)),
        ["down"] => Harness::open(args)?.down(args),

        _ => usage("expected up, add, list, kill [ID], down or bench; see fdlab cluster --help"),
    }
}
