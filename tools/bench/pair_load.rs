//! The pair under client load.

use super::results::BenchResults;
use super::servers;
use fdlab_model::record::{extra_of, read_log};
use fdlab_model::stats::Sorted;
use fdlab_rig::client_load::{CLIENTS, ClientLoad, LoadProtocol};
use fdlab_rig::floor;
use fdlab_rig::inject::pair::PairPlan;
use fdlab_rig::launch::launcher::Launcher;
use fdlab_rig::launch::ports::ReservedPort;
use kvnode_detector::eventlog::name;
use kvnode_support::cli::{Context, Exit, Result};
use kvnode_support::os::clock::{self, SECOND};
use kvnode_values::timing::Timing;
use serde_json::Value;
use std::fs;
use std::path::Path;

pub(super) fn flood(results: &mut BenchResults, folder: &Path) -> Result<()> {
    const SPAN: u64 = 60 * SECOND;
    let launcher =
        Launcher { wrap: ["chrt", "-f", "50"].map(String::from).into(), ..Launcher::own("node") };
    floor::measure(&launcher.wrap, 1, 100)?;
    let mut quiet_p90 = 0.0;
    for run_id in ["quiet", "flooded"] {
        let folder = &folder.join(run_id);
        fs::create_dir(folder).context(run_id)?;
        let mut pair = PairPlan {
            launcher: &launcher,
            folder,
            run_id,
            timing: Timing::whole(10, 50),
            link: None,
        }
        .start()
        .context(run_id)?;
        if run_id == "quiet" {
            clock::sleep_until(clock::now() + SPAN);
        } else {
            let servers = &[pair.a_port.address(), pair.b_port.address()];
            let load = ClientLoad {
                protocol: LoadProtocol::Lines,
                servers,
                threads: CLIENTS,
                set_share: 0.5,
                clients: CLIENTS,
            };
            results.note("flooded: requests a second", load.run_for(SPAN).context("the flood")?);
        }
        pair.a.terminate();

        let mut deaths = 0.0;
        let mut stop = Value::Null;
        let read = read_log(&folder.join("A.jsonl"), |record, line| {
            deaths += f64::from(record.is(name::DECLARED_DEAD));
            if record.is(name::NODE_STOP) {
                stop = extra_of(line).unwrap_or_default();
            }
            Ok(())
        });
        read.context("A.jsonl")?;
        let late = |key: &str| stop["check_late_us"][key].as_f64();
        results.at_most(&format!("{run_id}: false deaths in 60 s"), deaths, 0.0);
        if run_id == "quiet" {
            quiet_p90 = late("p90").unwrap_or(0.0);
            results.note("quiet: p90 lateness of every check (us)", quiet_p90);
        } else {
            results.at_most(
                "flooded: p90 lateness of every check (us)",
                late("p90"),
                2.0 * quiet_p90,
            );
        }
        results.note(&format!("{run_id}: p99 lateness (us)"), late("p99"));
    }
    Ok(())
}

pub(super) fn kv(results: &mut BenchResults, folder: &Path) -> Result<()> {
    const ROUNDS: usize = 3;
    let port = ReservedPort::claim().map_err(Exit::Failed)?;
    let _redis = servers::redis(&port, folder, false)?;
    let start = |log_kv: &str| {
        let launcher =
            Launcher { extra: vec!["--log_kv".into(), log_kv.into()], ..Launcher::own("node") };
        let folder = &folder.join(log_kv);
        fs::create_dir(folder).context("a folder")?;
        PairPlan {
            launcher: &launcher,
            folder,
            run_id: "kv",
            timing: Timing::whole(100, 400),
            link: None,
        }
        .start()
        .context("the pair")
    };
    let silent = start("false")?;
    let logging = start("true")?;
    let servers = [
        (LoadProtocol::Redis, port.address()),
        (LoadProtocol::Lines, silent.a_port.address()),
        (LoadProtocol::Lines, logging.a_port.address()),
    ];

    // One client thread leaves the server a core to itself; 32 make both compete.
    for (threads, verb, set_share) in
        [(1, "SET", 1.0), (1, "GET", 0.0), (CLIENTS, "SET", 1.0), (CLIENTS, "GET", 0.0)]
    {
        let mut rates = [const { Vec::new() }; 3];
        for _ in 0..ROUNDS {
            for (&(protocol, address), rates) in servers.iter().zip(&mut rates) {
                rates.push(
                    ClientLoad {
                        protocol,
                        servers: &[address],
                        threads,
                        set_share,
                        clients: CLIENTS,
                    }
                    .run_for(2 * SECOND)
                    .context(verb)?,
                );
            }
            // Keeps the disk's work on one round's log out of the next.
            fs::File::create(folder.join("true/A.jsonl")).context("A.jsonl")?;
        }
        let [redis, silent, logging] =
            rates.map(|rates| rates.into_iter().collect::<Sorted>().median().unwrap_or(0.0));
        let what = format!("{verb}, 32 clients on {threads} threads");
        results.note(&format!("{what}: Redis, a second"), redis);
        results.note(&format!("{what}: kvnode, a second"), silent);
        results.at_least(&format!("{what}: kvnode over Redis"), silent / redis, 0.7);
        results.note(&format!("{what}: the same with KV events logged"), logging / redis);
    }
    Ok(())
}
