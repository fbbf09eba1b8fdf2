//! Five members in network namespaces of their own, split by nftables. It needs root, and touches
//! nothing in the machine's own namespace.

use super::network::{ip, output};
use crate::results::BenchResults;
use fdlab_rig::launch::launcher::{Launcher, flag_words};
use fdlab_rig::launch::wait::wait_for;
use kvnode_support::cli::{Context, Result};
use kvnode_support::os::clock::{self, SECOND};
use serde_json::Value;
use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

const NODES: usize = 5;
const MINORITY: usize = 2;

/// Namespaces `0..NODES` for the nodes, and one more for their bridge.
struct Namespaces(Vec<String>);

fn host(node: usize) -> String {
    format!("10.77.0.{}", node + 1)
}

impl Namespaces {
    fn build() -> Result<Self> {
        let mut network = Self(Vec::new());
        for place in 0..=NODES {
            let name = format!("fdlab-{}-{place}", std::process::id());
            ip(&format!("netns add {name}"))
                .context("network namespaces need root and iproute2")?;
            network.0.push(name);
        }
        let hub = &network.0[NODES];
        ip(&format!("-n {hub} link add name bridge up type bridge"))?;
        for (node, name) in network.0[..NODES].iter().enumerate() {
            ip(&format!(
                "-n {hub} link add name port{node} up master bridge type veth peer name eth0 netns {name}"
            ))?;
            for step in [
                format!("addr add {}/24 dev eth0", host(node)),
                "link set eth0 up".into(),
                "link set lo up".into(),
            ] {
                ip(&format!("-n {name} {step}"))?;
            }
        }
        Ok(network)
    }

    fn launcher(&self, node: usize, command: &str) -> Launcher {
        Launcher {
            wrap: ["ip", "netns", "exec", &self.0[node]].map(String::from).into(),
            ..Launcher::own(command)
        }
    }

    fn kv(&self, node: usize, line: &str) -> Result<String> {
        let line = format!("{line} --addr {}:7001", host(node));
        output(self.launcher(node, "kv").command(&line.split(' ').collect::<Vec<_>>()))
    }

    fn nft(&self, node: usize, rules: &str) -> Result<String> {
        ip(&format!("netns exec {} nft {rules}", self.0[node]))
    }

    /// The distinct contents of the nodes' stores; one if they all agree.
    fn stores(&self) -> Result<BTreeSet<String>> {
        (0..NODES).map(|node| self.kv(node, "export --force")).collect()
    }
}

impl Drop for Namespaces {
    fn drop(&mut self) {
        self.0.iter().for_each(|name| drop(ip(&format!("netns del {name}"))));
    }
}

pub(crate) fn run(results: &mut BenchResults, folder: &Path) -> Result<()> {
    let network = Namespaces::build()?;
    let peers = (0..NODES).map(|node| host(node) + ":7001").collect::<Vec<_>>().join(",");
    let start = |node: usize| {
        let data = folder.join(node.to_string());
        let words = flag_words(&[
            ("role", &"member"),
            ("bind", &host(node)),
            ("port", &7001),
            ("insecure", &true),
            ("peers", &peers),
            ("data_dir", &data.display()),
        ]);
        network
            .launcher(node, "node")
            .start(&words, &data.with_extension("txt"))
            .context("a member")
    };
    let _members = (0..NODES).map(start).collect::<Result<Vec<_>>>()?;
    let mut expected = BTreeMap::new();
    let mut write = |node: usize, key: String, value: Option<usize>| {
        let line = value.map_or(format!("delete {key}"), |value| format!("set {key} {value}"));
        expected.insert(key, value);
        wait_for(20 * SECOND, || network.kv(node, &line).ok())
            .ok_or(format!("node {node} refuses it"))
            .context(&line)
            .map(drop)
    };
    let converge = || {
        wait_for(60 * SECOND, || network.stores().ok().filter(|stores| stores.len() == 1))
            .ok_or("the stores still differ after 60 s")
    };
    (0..40).try_for_each(|n| write(n % NODES, format!("k{n:02}"), Some(n)))?;
    converge().context("before the partition")?;

    for node in 0..MINORITY {
        let others = (MINORITY..NODES).map(host).collect::<Vec<_>>().join(",");
        network.nft(node, "add table inet cut")?;
        for (hook, end) in [("input", "saddr"), ("output", "daddr")] {
            network.nft(
                node,
                &format!("add chain inet cut {hook} {{ type filter hook {hook} priority 0 ; }}"),
            )?;
            network.nft(node, &format!("add rule inet cut {hook} ip {end} {{ {others} }} drop"))?;
        }
    }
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
        network.stores()?.len() as f64,
        2.0,
        2.0,
    );

    (0..MINORITY).try_for_each(|node| network.nft(node, "delete table inet cut").map(drop))?;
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
