//! Conditional writes: whether they add up under faults, and their rate beside etcd's transactions.

use super::measure::sleep;
use super::members::{BenchCluster, ClusterSystem};
use crate::results::BenchResults;
use crate::servers;
use fdlab::client::member_client::{MemberClient, MemberEndpoint};
use fdlab_model::link::Link;
use fdlab_model::stats::Sorted;
use fdlab_rig::launch::launcher::flag_words;
use fdlab_rig::launch::ports::ReservedPort;
use fdlab_rig::launch::wait::wait_for;
use fdlab_rig::network::{Cut, Network};
use kvnode_support::cli::{Context, Exit, Result, failed};
use kvnode_support::os::clock::{self, MS, Nanos, SECOND};
use kvnode_support::scoped as threads;
use kvnode_values::rng::Rng;
use serde_json::{Value, json};
use std::collections::BTreeSet;
use std::path::Path;
use std::time::Duration;

const COUNTER: &str = "/kv/counter";
const MEMBERS: usize = 5;
const RATE_CLIENTS: usize = 32;
const RATE_SECONDS: u64 = 5;

/// What one client of the counter was told.
#[derive(Default)]
struct Additions {
    /// The value that each successful one wrote.
    made: Vec<u64>,
    unknown: u64,
    unavailable: u64,
}

fn read_counter(client: &mut MemberClient, query: &str) -> Option<(u64, String)> {
    let answer = client.http.request("GET", &format!("{COUNTER}{query}"), &[]).ok()?;
    Some((String::from_utf8(answer.body).ok()?.parse().ok()?, answer.etag?))
}

/// Reads from any member, and writes through any other.
fn add_until(members: &[MemberEndpoint], until: Nanos) -> Additions {
    let mut clients: Vec<_> = members.iter().map(MemberEndpoint::client).collect();
    let (mut rng, mut additions) = (Rng::from_entropy(), Additions::default());
    while clock::now() < until {
        let Some((count, etag)) = read_counter(&mut clients[rng.index(MEMBERS)], "") else {
            continue;
        };
        let http = &mut clients[rng.index(MEMBERS)].http;
        let (condition, next) = ([("If-Match", &*etag)], (count + 1).to_string());
        match http.request_with("PUT", COUNTER, &condition, next.as_bytes()).map(|it| it.status) {
            Ok(200) => additions.made.push(count + 1),
            Ok(412) => {}
            Ok(503) => additions.unavailable += 1,
            Err(_) if !http.is_outcome_unknown() => {}
            _ => additions.unknown += 1,
        }
        sleep(MS);
    }
    additions
}

/// One fault after another. A kill or a pause may come on top of a cut.
fn disturb(cluster: &mut BenchCluster, network: &Network, until: Nanos) -> Result<u64> {
    let (mut rng, mut faults) = (Rng::from_entropy(), 0);
    while clock::now() < until {
        let (member, span) = (rng.index(MEMBERS), rng.below(3 * SECOND));
        network.heal();
        if rng.chance(0.4) {
            let one_way = if rng.chance(0.5) { [1.0, 0.0] } else { [0.0, 1.0] };
            network.cut(Cut::around([rng.index(MEMBERS)], one_way));
            faults += 1;
        }
        if rng.chance(0.5) {
            cluster.pause(member, span)?;
        } else {
            cluster.members[member].process = None;
            sleep(span);
            network.heal();
            cluster.launch(member)?;
        }
        faults += 1;
        sleep(rng.below(2 * SECOND));
    }
    network.heal();
    Ok(faults)
}

pub(crate) fn counter(results: &mut BenchResults, folder: &Path) -> Result<()> {
    BenchCluster::on_a_network(folder, MEMBERS, Link::default(), |mut cluster, network| {
        let timeout = Duration::from_secs(2);
        let members: Vec<_> =
            (0..MEMBERS).map(|it| MemberEndpoint { timeout, ..cluster.endpoint(it) }).collect();
        members[0].client().call("PUT", COUNTER, "0")?;
        let until = clock::now() + 600 * SECOND;
        let (faults, clients) = std::thread::scope(|scope| {
            let clients = scope.spawn(|| threads::each(0..3, |_| add_until(&members, until)));
            (disturb(&mut cluster, network, until), clients.join().expect("no client panics"))
        });
        let clients = clients.context("the clients")?;
        let last = wait_for(60 * SECOND, || read_counter(&mut members[0].client(), "?consistent"));
        let (last, _) = last.ok_or("no consistent read").context("the counter")?;
        let made: Vec<_> = clients.iter().flat_map(|it| it.made.iter().copied()).collect();
        let sum = |figure: fn(&Additions) -> u64| clients.iter().map(figure).sum::<u64>() as f64;
        let (count, unknown) = (made.len() as f64, sum(|it| it.unknown));
        let distinct = made.into_iter().collect::<BTreeSet<_>>().len() as f64;
        results.note("kills, pauses and one-way cuts, in ten minutes", faults? as f64);
        results.at_least("additions acknowledged", count, 1000.0);
        results.note("with an unknown outcome", unknown);
        results.note("refused with 503", sum(|it| it.unavailable));
        results.at_most("values written twice", count - distinct, 0.0);
        results.between("the counter", Some(last as f64), count, count + unknown);
        Ok(())
    })
}

/// One write of a key that requires `version`, which is empty for a new key. Returns the next.
type Swap = fn(&mut MemberClient, &str, &str) -> Result<String>;

fn kvnode_swap(client: &mut MemberClient, key: &str, etag: &str) -> Result<String> {
    let condition = if etag.is_empty() { ("If-None-Match", "*") } else { ("If-Match", etag) };
    let value = json!("v".repeat(98)).to_string();
    let path = format!("/kv/{key}");
    let answer = client.http.request_with("PUT", &path, &[condition], value.as_bytes());
    let etag = answer.as_ref().ok().and_then(|answer| answer.etag.clone());
    client.successful(answer).map(|_| etag.unwrap_or_default())
}

/// The key is eight characters, which etcd reads as base64.
fn etcd_swap(client: &mut MemberClient, key: &str, revision: &str) -> Result<String> {
    let revision = if revision.is_empty() { "0" } else { revision };
    let transaction = json!({
        "compare": [{ "key": key, "target": "MOD", "mod_revision": revision }],
        "success": [{ "request_put": { "key": key, "value": "dnZ2".repeat(33) + "dg==" } }],
    });
    let answer = client.call("POST", "/v3/kv/txn", &transaction.to_string())?;
    let answer: Value = serde_json::from_slice(&answer).context("etcd's answer")?;
    match answer["header"]["revision"].as_str().filter(|_| answer["succeeded"] == true) {
        Some(revision) => Ok(revision.into()),
        None => failed(format!("etcd refused a transaction: {answer}")),
    }
}

/// Each client has a key of its own, and they are spread over the members.
fn swaps_a_second(members: &[MemberEndpoint], swap: Swap, round: usize) -> Result<f64> {
    let until = clock::now() + RATE_SECONDS * SECOND;
    let run = |number: usize| {
        let (mut client, key) =
            (members[number % members.len()].client(), format!("k{round}{number:06}"));
        let (mut version, mut count) = (String::new(), 0);
        while clock::now() < until {
            version = swap(&mut client, &key, &version)?;
            count += 1;
        }
        Ok(count)
    };
    let counts = threads::each(0..RATE_CLIENTS, run).context("the clients")?;
    Ok(counts.into_iter().sum::<Result<u64>>()? as f64 / RATE_SECONDS as f64)
}

pub(crate) fn rate(results: &mut BenchResults, folder: &Path) -> Result<()> {
    let claim = |_| ReservedPort::claim().map_err(Exit::Failed);
    let ports = (0..6).map(claim).collect::<Result<Vec<_>>>()?;
    let url = |at: usize| format!("http://{}", ports[at].address());
    let all = [0, 1, 2].map(|member| format!("e{member}={}", url(3 + member))).join(",");
    let start = |member: usize| {
        let home = folder.join(format!("e{member}"));
        std::fs::create_dir_all(&home).context(home.display())?;
        let words = flag_words(&[
            ("name", &format!("e{member}")),
            ("data-dir", &home.join("data").display()),
            ("listen-client-urls", &url(member)),
            ("advertise-client-urls", &url(member)),
            ("listen-peer-urls", &url(3 + member)),
            ("initial-advertise-peer-urls", &url(3 + member)),
            ("initial-cluster", &all),
        ]);
        servers::start("etcd", &words, &ports[member], &home)
    };
    let _etcd = (0..3).map(start).collect::<Result<Vec<_>>>()?;
    let cluster = BenchCluster::start(ClusterSystem::Kvnode(vec![]), &folder.join("kvnode"), 3)?;
    sleep(3 * SECOND);
    let ours = [0, 1, 2].map(|member| cluster.endpoint(member));
    let theirs = [0, 1, 2].map(|member| MemberEndpoint::local(ports[member].address()));
    let mut rates = [Vec::new(), Vec::new()];
    for round in 0..3 {
        rates[0].push(swaps_a_second(&ours, kvnode_swap, round)?);
        rates[1].push(swaps_a_second(&theirs, etcd_swap, round)?);
    }
    let [ours, theirs] = rates.map(|rates| rates.into_iter().collect::<Sorted>().median());
    results.note("conditional writes on three members, a second", ours);
    results.note("etcd's transactions on three members, a second", theirs);
    Ok(())
}
