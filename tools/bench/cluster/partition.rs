//! Five members on a private network, which is split in two.

use crate::results::BenchResults;
use fdlab_model::link::Link;
use fdlab_rig::launch::launcher::{Launcher, flag_words};
use fdlab_rig::launch::running::Process;
use fdlab_rig::launch::wait::wait_for;
use fdlab_rig::network::{self, Cut, Network, address};
use kvnode_support::cli::{Context, Result, failed};
use kvnode_support::os::clock::{self, SECOND};
use serde_json::Value;
use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;
use std::process::Command;

const NODES: usize = 5;
const MINORITY: usize = 2;

fn on_host(network: &Network, node: usize, command: &str, words: &[&str]) -> Command {
    let mut command = Launcher::own(command).command(words);
    network.host(node).admit(&mut command);
    command
}

fn kv(network: &Network, node: usize, line: &str) -> Result<String> {
    let line = format!("{line} --addr {}:7001", address(node));
    let mut command = on_host(network, node, "kv", &line.split(' ').collect::<Vec<_>>());
    let output = command.output().context("fdlab kv")?;
    if !output.status.success() {
        return failed(format!("kv {line}: {}", String::from_utf8_lossy(&output.stderr).trim()));
    }
    Ok(String::from_utf8_lossy(&output.stdout).into())
}

/// The distinct contents of the nodes' stores; one if they all agree.
fn stores(network: &Network) -> Result<BTreeSet<String>> {
    (0..NODES).map(|node| kv(network, node, "export --force")).collect()
}

pub(crate) fn run(results: &mut BenchResults, folder: &Path) -> Result<()> {
    network::prepare()?;
    let network = &Network::new(NODES, Link::default(), 1).context("a network")?;
    let peers =
        (0..NODES).map(|node| format!("{}:7001", address(node))).collect::<Vec<_>>().join(",");
    let start = |node: usize| {
        let data = folder.join(node.to_string());
        let words = flag_words(&[
            ("role", &"member"),
            ("bind", &address(node)),
            ("port", &7001),
            ("insecure", &true),
            ("peers", &peers),
            ("data_dir", &data.display()),
        ]);
        let mut command = on_host(network, node, "node", &[]);
        command.args(words);
        Process::start(command, &data.with_extension("txt")).context("a member")
    };
    let _members = (0..NODES).map(start).collect::<Result<Vec<_>>>()?;
    let mut expected = BTreeMap::new();
    let mut write = |node: usize, key: String, value: Option<usize>| {
        let line = value.map_or(format!("delete {key}"), |value| format!("set {key} {value}"));
        expected.insert(key, value);
        wait_for(20 * SECOND, || kv(network, node, &line).ok())
            .ok_or(format!("node {node} refuses it"))
            .context(&line)
            .map(drop)
    };
    let converge = || {
        wait_for(60 * SECOND, || stores(network).ok().filter(|stores| stores.len() == 1))
            .ok_or("the stores still differ after 60 s")
    };
    (0..40).try_for_each(|n| write(n % NODES, format!("k{n:02}"), Some(n)))?;
    converge().context("before the partition")?;

    network.cut(Cut::partition(0..MINORITY));
    // Both sides touch the same keys; the later write, the second side's, must win.
    for (side, keys) in [(0, 0..20), (NODES - 1, 10..30)] {
        for n in keys {
            write(
                side,
                format!("k{n:02}"),
                ((n + side / 4) % 3 != 0).then_some(1000 * (side + 1) + n),
            )?;
            write(side, format!("side{side}/{n}"), Some(n))?;
        }
    }
    // Longer than every timeout.
    clock::sleep_until(clock::now() + 15 * SECOND);
    results.between(
        "different stores during the partition",
        stores(network)?.len() as f64,
        2.0,
        2.0,
    );

    network.heal();
    let healed = clock::now();
    let stores = converge();
    results.at_most(
        "different stores after healing",
        stores.as_ref().ok().map(|stores| stores.len() as f64),
        1.0,
    );
    results.note("seconds until then", (clock::now() - healed) as f64 / SECOND as f64);
    let wanted: BTreeSet<_> =
        expected.iter().filter_map(|(key, value)| Some(format!("{key:?} {}", (*value)?))).collect();
    let export = stores.ok().and_then(|mut stores| stores.pop_first()).unwrap_or_default();
    let lines = export.lines().map(|line| serde_json::from_str::<Value>(line).unwrap_or_default());
    let found = lines.map(|line| format!("{} {}", line["key"], line["value"])).collect();
    let wrong = wanted.symmetric_difference(&found).count();
    results.at_most("keys that differ from last-write-wins", wrong as f64, 0.0);
    Ok(())
}
