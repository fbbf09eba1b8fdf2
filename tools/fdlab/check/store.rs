//! The check of a node's GET and SET.

use super::finding::Finding;
use fdlab_rig::inject::pair::PairPlan;
use fdlab_rig::launch::launcher::Launcher;
use fdlab_rig::launch::ports::ReservedPort;
use kvnode_detector::wire::client::Client;
use kvnode_detector::wire::message::Message;
use kvnode_values::timing::Timing;
use std::path::Path;
use std::time::Duration;

/// B's store is optional, so only A must have one.
pub(super) fn check_store(launcher: &Launcher, folder: &Path, timing: Timing) -> Finding {
    std::fs::create_dir_all(folder).map_err(|error| error.to_string())?;
    let mut pair = PairPlan { launcher, folder, run_id: "kv_check", timing, link: None }.start()?;
    pair.a
        .await_listening(pair.a_port.address())
        .map_err(|why| format!("A does not listen: {why}"))?;
    exercise(&pair.a_port).map_err(|why| format!("on A: {why}"))?;
    Ok(exercise(&pair.b_port).map_or_else(
        |why| format!("on A; not on B, where it is optional ({why})"),
        |()| "on A and on B".into(),
    ))
}

fn exercise(port: &ReservedPort) -> std::result::Result<(), String> {
    let mut client = Client::connect(&port.address().into(), Duration::from_secs(2))
        .map_err(|error| error.to_string())?;
    let key = || "fdlab-check".into();
    for value in [None, Some("42"), Some("a \"new\" value")] {
        if let Some(value) = value {
            match client
                .call(&Message::Set { key: key(), value: value.into() })
                .map_err(|error| error.to_string())?
            {
                Message::Stored { ok: true, .. } => {}
                other => return Err(format!("a set was answered with {other:?}")),
            }
        }
        match client.call(&Message::Get { key: key() }).map_err(|error| error.to_string())? {
            Message::Got { value: got, ok, .. }
                if got.as_deref() == value && (ok || value.is_none()) => {}
            other => return Err(format!("expected {value:?}, got {other:?}")),
        }
    }
    Ok(())
}
