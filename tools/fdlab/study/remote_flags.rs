//! The flags that put B on another host.

use fdlab_rig::launch::launcher::RemoteHost;
use fdlab_rig::launch::words;
use fdlab_rig::remote::session::Session;
use kvnode_support::cli::{Args, Context, Flag, Result, failed, flag, usage};
use std::net::ToSocketAddrs;

pub(crate) const VIA_B: Flag =
    flag("via_b", "COMMAND", "", "Run B through this, like \"ssh host-b\" or \"ip netns exec b\"");
const ADDR_B: Flag = flag("addr_b", "HOST", "", "The name or address at which A reaches that host");
const FDLAB_B: Flag =
    flag("fdlab_b", "PATH", "", "fdlab on that host [default: the same path, else on its PATH]");

pub(crate) const GROUP: &[Flag] = &[VIA_B, ADDR_B, FDLAB_B];

/// The way there is tried once: a failed login should be one clear error, not many bad trials.
pub(crate) fn host(args: &Args) -> Result<Option<RemoteHost>> {
    let Some(text) = args.text(VIA_B) else {
        return match GROUP.iter().find(|&&flag| args.has(flag)) {
            Some(flag) => usage(format!("{flag} has no effect without {VIA_B}")),
            None => Ok(None),
        };
    };
    let via = words::split(text).or_else(|why| usage(format!("{VIA_B}: {why}")))?;
    if via.is_empty() {
        return usage(format!("{VIA_B} is empty; give a command such as \"ssh host-b\""));
    }
    let Some(name) = args.text(ADDR_B) else {
        return usage(format!(
            "{VIA_B} needs {ADDR_B}, the name or address at which A reaches that host"
        ));
    };
    let what = format!("{ADDR_B} '{name}', which must be a host without a port");
    let mut addresses = (name.trim_matches(['[', ']']), 0).to_socket_addrs().context(&what)?;
    let address = addresses.next().ok_or("it has no address").context(&what)?.ip();
    let host = RemoteHost { via, address, fdlab: args.optional(FDLAB_B)? };
    match Session::open(&host) {
        Ok(_) => Ok(Some(host)),
        Err(why) => failed(format!(
            "{VIA_B} '{text}': {why}. It must run a command there without a password or a terminal, and \
             that host needs this release of fdlab; see {FDLAB_B}"
        )),
    }
}
