//! `fdlab members`.

use super::flags::{MEMBER_ADDR, TIMEOUT_MS, TLS_CA_FILE, TOKEN_FILE, member_endpoint};
use super::follow::{Follower, Polled};
use super::member_client::{MemberClient, MemberEndpoint};
use crate::render::output::JSON;
use crate::render::table::{DataTable, row};
use kvnode_cluster::http::url;
use kvnode_support::cli::{Args, Command, Context, Flag, Result, failed, flag, switch, usage};
use kvnode_support::terminal::{print, warn};
use kvnode_values::tags::Tags;
use kvnode_values::text::printable;
use serde_json::{Map, Value, json};
use std::io::{self, Write};

const TAG: Flag = flag("tag", "NAME=VALUE", "", "Show only those with this tag; may be repeated");
const WATCH: Flag = switch("watch", "Go on with a line for each event");
const FORCE: Flag = switch("force", "With retire: even with no majority; unsafe if it still runs");

pub(crate) static COMMAND: Command = Command {
    name: "fdlab members",
    operands: "[VERB ...]",
    about: "Shows a cluster's members with their tags and causes of death, or changes them.\n  \
            retire ID...         says that these are gone for good; an ID may be a uid\n  \
            tag NAME=VALUE...    sets tags of the member at --addr\n  \
            untag NAME...        removes them",
    groups: &[(
        "Flags",
        &[MEMBER_ADDR, TAG, WATCH, FORCE, TIMEOUT_MS, TOKEN_FILE, TLS_CA_FILE, JSON],
    )],
    example: "fdlab members --addr 10.0.0.1:7001 --tag role=web --watch",
};

pub(crate) fn run(args: &Args) -> Result<()> {
    let words: Vec<_> = args.operands.iter().map(String::as_str).collect();
    if let Some(flag) = [TAG, WATCH].into_iter().find(|&flag| args.has(flag) && !words.is_empty()) {
        return usage(format!("{flag} has no effect with {}", words[0]));
    }
    if args.has(FORCE) && words.first() != Some(&"retire") {
        return usage(format!("{FORCE} has no effect without retire"));
    }
    let endpoint = member_endpoint(args, MEMBER_ADDR)?;
    let filter: String = args.all(TAG).map(|tag| format!("tag={}&", url::encode(tag))).collect();
    let as_json = args.on(JSON)?;
    match words[..] {
        [] if args.on(WATCH)? => watch(args, &filter, as_json),
        [] => {
            let members = endpoint.client().json(&format!("/members?{filter}all=1"))?;
            if members.as_array().into_iter().flatten().any(|member| member["isolated"] == true) {
                warn(
                    "this member is isolated, so those that it lists as dead may be well; ask another",
                );
            }
            print(if as_json { members.to_string() } else { table(&members) });
            Ok(())
        }
        ["retire", ref ids @ ..] if !ids.is_empty() => {
            retire(&mut endpoint.client(), ids, args.on(FORCE)?, as_json)
        }
        ["tag", ref pairs @ ..] if !pairs.is_empty() => {
            let set = |pair: &&str| match pair.split_once('=') {
                Some((name, value)) => Ok((name.into(), value.into())),
                None => usage(format!("'{pair}' must be NAME=VALUE, like role=web")),
            };
            change_tags(&endpoint, pairs.iter().map(set).collect::<Result<_>>()?, as_json)
        }
        ["untag", ref names @ ..] if !names.is_empty() => {
            let removed = names.iter().map(|&name| (name.into(), Value::Null)).collect();
            change_tags(&endpoint, removed, as_json)
        }
        _ => usage("expected retire ID, tag NAME=VALUE or untag NAME; see fdlab members --help"),
    }
}

fn tags_in(value: &Value) -> String {
    serde_json::from_value::<Tags>(value.clone()).unwrap_or_default().to_string()
}

/// Why a member is suspected or dead, and who says so.
fn grounds(member: &Value) -> Option<String> {
    let seen_by = member["seen_by"].as_array().into_iter().flatten().filter_map(Value::as_str);
    Some(format!(
        "{}, seen by {}",
        member["cause"].as_str()?,
        seen_by.collect::<Vec<_>>().join(", ")
    ))
}

fn table(members: &Value) -> String {
    let row = |member: &Value| {
        let node_key = member["node_key"].as_u64().map(|key| key.to_string());
        let key = if member["guest"] == true { Some("guest".into()) } else { node_key };
        let [id, address, status] = ["id", "address", "status"].map(|name| member[name].as_str());
        row![id, address, status, key, tags_in(&member["tags"]), grounds(member)]
    };
    let rows = members.as_array().into_iter().flatten().map(row);
    DataTable::new(&["id", "address", "status", "node_key", "tags", "cause"], rows).terminal()
}

fn describe(event: &Value) -> String {
    let [name, id] = ["event", "id"].map(|key| event[key].as_str().unwrap_or_default());
    let second = event["ts_ms"].as_u64().unwrap_or(0) / 1000 % 86_400;
    let time = format!("{:02}:{:02}:{:02}Z", second / 3600, second / 60 % 60, second % 60);
    let grounds = grounds(event).map_or(String::new(), |grounds| format!("({grounds})"));
    let words = [&time, name, id, &tags_in(&event["tags"]), &grounds];
    printable(&words.into_iter().filter(|word| !word.is_empty()).collect::<Vec<_>>().join("  "))
}

fn watch(args: &Args, filter: &str, as_json: bool) -> Result<()> {
    let mut follower = Follower::new(args, MEMBER_ADDR, format!("/events?{filter}members=1&"))?;
    loop {
        let lines = match follower.poll()? {
            Polled::Start(start) if as_json => {
                vec![json!({ "event": "members", "members": start["members"] }).to_string()]
            }
            Polled::Start(start) => vec![table(&start["members"])],
            Polled::Next(answer) => {
                let events = answer["events"].as_array().into_iter().flatten();
                events
                    .map(|event| if as_json { event.to_string() } else { describe(event) })
                    .collect()
            }
        };
        if lines.iter().any(|line| writeln!(io::stdout(), "{line}").is_err()) {
            return Ok(());
        }
    }
}

/// It goes on past an id that is refused.
fn retire(client: &mut MemberClient, ids: &[&str], force: bool, as_json: bool) -> Result<()> {
    let mut refused = 0;
    for id in ids {
        match client.call(
            "POST",
            "/members/retire",
            &json!({ "id": id, "force": force }).to_string(),
        ) {
            Ok(_) if as_json => print(json!({ "retired": id })),
            Ok(_) => print(format!("Retired {}.", printable(id))),
            Err(exit) if ids.len() == 1 => return Err(exit),
            Err(exit) => {
                warn(exit);
                refused += 1;
            }
        }
    }
    if refused == 0 {
        Ok(())
    } else {
        failed(format!("{refused} of {} were not retired", ids.len()))
    }
}

fn change_tags(
    endpoint: &MemberEndpoint,
    changes: Map<String, Value>,
    as_json: bool,
) -> Result<()> {
    let answer = endpoint.client().call("PATCH", "/tags", &json!(changes).to_string())?;
    let tags: Value = serde_json::from_slice(&answer).context("the answer is not JSON")?;
    print(if as_json { tags.to_string() } else { printable(&tags_in(&tags)) });
    Ok(())
}
