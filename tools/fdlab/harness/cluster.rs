//! `fdlab cluster`.

use super::local_cluster::{DIR, Harness, NODE_ARGS, PORT, SIZE, WATCH};
use crate::render::output::REPORT_GROUP;
use kvnode_support::cli::{Args, Command, Result, usage};

pub(crate) static COMMAND: Command = Command {
    name: "fdlab cluster",
    operands: "up | add | list | kill [ID] | down",
    about: "Runs a local cluster of members.\n  \
            up     starts --size members, which keep running; their data is kept between runs\n  \
            add    starts one more, with a random member as its peer\n  \
            list   prints every member's own table\n  \
            kill   sends SIGKILL to a member, by default a random one\n  \
            down   stops them all",
    groups: &[("Harness", &[SIZE, PORT, DIR, NODE_ARGS, WATCH]), ("Output", REPORT_GROUP)],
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
        _ => usage("expected up, add, list, kill [ID] or down; see fdlab cluster --help"),
    }
}
