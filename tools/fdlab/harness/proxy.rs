//! `fdlab proxy`.

use crate::render::progress::say;
use crate::study::flags;
use fdlab_rig::proxy::Proxy;
use kvnode_support::cli::{Args, Command, Context, Flag, Result, flag};
use kvnode_support::os::signal::{self, SignalRequest};
use kvnode_values::address::Address;
use std::net::TcpListener;

const PORT: Flag = flag("port", "PORT", "", "Port to listen on (required)");
const BIND: Flag = flag("bind", "HOST", "127.0.0.1", "Address to listen on");
const TO: Flag = flag("to", "HOST:PORT", "", "Where to relay to (required)");

pub(crate) static COMMAND: Command = Command {
    name: "fdlab proxy",
    operands: "",
    about: "Relays TCP with delay, jitter, stalls and outages, to put a bad link between nodes of your own.",
    groups: &[("Proxy", &[PORT, BIND, TO, flags::SEED]), ("Link", flags::LINK_GROUP)],
    example: "fdlab proxy --port 8003 --to 127.0.0.1:8002 --delay_ms 20 --jitter_ms 30",
};

pub(crate) fn run(args: &Args) -> Result<()> {
    let host: String = args.get(BIND)?;
    let port = args.number(PORT, 0..=u16::MAX)?;
    let target: Address = args.get(TO)?;
    let link = flags::proxy_link(args)?;
    let seed = flags::seed(args)?;
    signal::install().context("cannot handle signals")?;
    let socket = TcpListener::bind((host.as_str(), port))
        .context(format!("cannot listen on {host}:{port}"))?;
    say(format!("Relaying {} to {target}, seed {seed}.", socket.local_addr().context("--port")?));
    let _proxy = Proxy::start(socket, target, link, seed).context("cannot start")?;
    while signal::wait() != SignalRequest::Stop {}
    Ok(())
}
