//! `fdlab kv export` and `import`.

use super::dump::{Dump, DumpEntry, DumpLine};
use super::flags::{FORCE, REPLACE};
use super::member_client::{Freshness, MemberClient, MemberEndpoint, key_path};
use crate::render::output::JSON;
use crate::render::progress::ProgressBar;
use fdlab_model::number::counted;
use kvnode_support::cli::{Args, Context, Result, failed, usage};
use kvnode_support::terminal::{print, warn};
use serde_json::json;
use std::collections::BTreeSet;
use std::io::{self, BufWriter, Write};

fn freshness(args: &Args) -> Result<Freshness> {
    Ok(if args.on(FORCE)? { Freshness::Stale } else { Freshness::Consistent })
}

pub(super) fn export(args: &Args, endpoint: &MemberEndpoint, prefix: &str) -> Result<()> {
    const FAILED: &str = "cannot write the export";
    let mut out = BufWriter::new(io::stdout());
    // Each line is held back until it is known whether another follows.
    let mut line = DumpLine { export_of: Some(prefix.into()), ..Default::default() };
    let mut count = 0;
    let options = "&values=1&leases=1";
    let copy = endpoint.client().each(prefix, options, freshness(args)?, |entry| {
        if line.entry.is_some() {
            writeln!(out, "{}", std::mem::take(&mut line).to_json()).context(FAILED)?;
        }
        let [key, value] = ["path", "text"].map(|it| entry[it].as_str().unwrap_or_default().into());
        let lease = entry["lease"].as_u64().map(|node_key| node_key as u32);
        line.entry = Some(DumpEntry { key, value, lease });
        count += 1;
        Ok(())
    })?;
    match copy.doubt() {
        Some(doubt) if args.on(FORCE)? => warn(doubt),
        Some(doubt) if !copy.whole => return failed(doubt),
        _ => {}
    }
    writeln!(out, "{}", DumpLine { export_keys: Some(count), ..line }.to_json()).context(FAILED)?;
    out.flush().context(FAILED)
}

/// `operands` are the file, and perhaps the prefix to replace.
pub(super) fn import(args: &Args, endpoint: &MemberEndpoint, operands: &[&str]) -> Result<()> {
    let dump = Dump::read(operands[0], args.on(FORCE)?)?;
    let mut client = endpoint.client();
    let surplus = match args.on(REPLACE)? {
        true => surplus_keys(args, &mut client, &dump, operands.get(1).copied())?,
        false => Vec::new(),
    };
    let holders = live_leaseholders(&mut client, &dump)?;
    let progress = ProgressBar::new(dump.entries.len() + surplus.len(), "key");
    let put = |client: &mut MemberClient, DumpEntry { key, value, lease }: &DumpEntry| {
        let lease = lease.filter(|node_key| holders.contains(node_key));
        let query = lease.map_or(String::new(), |node_key| format!("?lease={node_key}"));
        client.call("PUT", &(key_path(key) + &query), value).map(|_| progress.step())
    };
    let delete = |client: &mut MemberClient, key: &String| {
        client.delete_if_there(key).map(|()| progress.step())
    };
    (endpoint.for_each_key(&dump.entries, |entry| &entry.key, put))
        .and_then(|()| endpoint.for_each_key(&surplus, |key| key, delete))
        .context("the import is unfinished, and is safe to repeat")?;
    let (imported, removed) = (dump.entries.len(), surplus.len());
    print(match (args.on(JSON)?, args.on(REPLACE)?) {
        (true, true) => json!({ "imported": imported, "removed": removed }).to_string(),
        (true, false) => json!({ "imported": imported }).to_string(),
        (false, true) => format!("Imported {imported} keys, and removed {removed}."),
        (false, false) => format!("Imported {imported} keys."),
    });
    Ok(())
}

/// The cluster's keys that the file would have if they had existed when it was made.
fn surplus_keys(
    args: &Args,
    client: &mut MemberClient,
    dump: &Dump,
    named: Option<&str>,
) -> Result<Vec<String>> {
    let exported: Vec<_> = dump.prefixes.iter().map(String::as_str).collect();
    let prefixes = match named {
        None if exported.is_empty() => {
            return usage(
                "the file does not say which prefix it is a backup of. Name that after the file, \
                 or '' for all keys",
            );
        }
        None => exported,
        Some(prefix) if exported.is_empty() || exported.iter().any(|it| prefix.starts_with(it)) => {
            vec![prefix]
        }
        Some(prefix) => return usage(format!("the file is no backup of all of '{prefix}'")),
    };
    let kept: BTreeSet<_> = dump.entries.iter().map(|entry| entry.key.as_str()).collect();
    let mut surplus = BTreeSet::new();
    for prefix in prefixes {
        client.each(prefix, "", freshness(args)?, |entry| {
            let key = entry["path"].as_str().filter(|key| !kept.contains(key));
            surplus.extend(key.map(String::from));
            Ok(())
        })?;
    }
    Ok(surplus.into_iter().collect())
}

/// The node keys that can take a lease. The backup may be of another cluster.
fn live_leaseholders(client: &mut MemberClient, dump: &Dump) -> Result<BTreeSet<u32>> {
    let members = client.json("/members")?;
    let keys = members.as_array().into_iter().flatten().filter_map(|it| it["node_key"].as_u64());
    let live: BTreeSet<_> = keys.map(|node_key| node_key as u32).collect();
    let leases = dump.entries.iter().filter_map(|entry| entry.lease);
    let orphans = leases.filter(|node_key| !live.contains(node_key)).count();
    if orphans > 0 {
        warn(format!(
            "{} will be left out, since no live member has that node key",
            counted(orphans, "lease")
        ));
    }
    Ok(live)
}
