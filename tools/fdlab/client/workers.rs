//! `fdlab workers`.

use super::connection::ask;
use super::flags::{TIMEOUT_MS, TLS_CA_FILE, TOKEN_FILE, token, trust};
use crate::render::output::JSON;
use crate::render::table::{DataTable, row};
use kvnode_detector::wire::link::Caller;
use kvnode_detector::wire::message::Message;
use kvnode_support::cli::{Args, Command, Context, Flag, Result, failed, flag};
use kvnode_support::terminal::print;
use serde_json::json;

const LEADER_ADDR: Flag = flag("addr", "HOST:PORT", "127.0.0.1:9000", "The leader");

pub(crate) static COMMAND: Command = Command {
    name: "fdlab workers",
    operands: "",
    about: "Prints a leader's table of workers.",
    groups: &[("Flags", &[LEADER_ADDR, TOKEN_FILE, TLS_CA_FILE, TIMEOUT_MS, JSON])],
    example: "fdlab workers --addr 127.0.0.1:9000",
};

pub(crate) fn run(args: &Args) -> Result<()> {
    let caller = Caller::client(token(args)?.as_deref(), trust(args)?).context(TOKEN_FILE)?;
    ask(args, LEADER_ADDR, &caller, &Message::ListWorkers, |answer| {
        let Message::Workers { count, filling, workers } = answer else {
            return failed("the answer is not a list of workers");
        };
        if args.on(JSON)? {
            print(json!({ "count": count, "filling": filling, "workers": workers }));
            return Ok(());
        }
        let rows = workers.iter().map(|worker| {
            // As text, because a table's numbers are floats and would round it.
            let generation = worker.generation.map(|generation| generation.to_string());
            let heard = if worker.remembered { "not yet" } else { "yes" };
            row![
                &*worker.worker_id,
                worker.since_last_ms,
                generation,
                heard,
                worker.tags.to_string()
            ]
        });
        let table =
            DataTable::new(&["worker_id", "since_last_ms", "generation", "heard", "tags"], rows);
        print(format!("{}\n{count} in all", table.terminal()));
        if filling {
            print("The table is still filling: the leader has run for less than its timeout.");
        }
        Ok(())
    })
}
