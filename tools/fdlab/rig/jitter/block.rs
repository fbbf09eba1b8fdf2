//! A block: one setup's samples, taken in a row.

use super::log_follower::own_read_us;
use super::node::MeasuredNode;
use super::sample::Sample;
use super::sampler::{Miss, Sampler};
use crate::client_load::{ClientLoad, LoadProtocol};
use crate::hold_ups::HoldUpMeter;
use crate::inject::pair::PairPlan;
use crate::interference::Interference;
use crate::launch::launcher::Launcher;
use crate::launch::procfs::{self, UsageMeter};
use crate::launch::scratch::scratch;
use fdlab_model::hold_up;
use fdlab_model::setup::Usage;
use kvnode_support::cli::{Context, Result, failed};
use kvnode_support::os::{clock, sched};
use kvnode_support::scoped as threads;
use kvnode_values::rng::Rng;
use kvnode_values::timing::Timing;
use serde::{Deserialize, Serialize};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

/// fdlab times its own reading once for this many samples.
const SAMPLES_PER_OWN_READ: usize = 5;
/// Runs in a row that may give nothing, before a variant counts as unmeasurable.
const MAX_LOST_RUNS: usize = 3;
const MAX_TOO_SOON_RUNS: usize = 30;
/// Below the nodes, so that fdlab never delays one that is real-time.
const OBSERVER_PRIORITY: i32 = 1;

/// How a node is made to declare again and again.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Method {
    /// It runs with `--recover`, and an ack revives its peer.
    Recover,
    /// It is started anew for each sample.
    Restart,
}

/// What a block measured.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct SampleBlock {
    pub method: Method,
    pub samples: Vec<Sample>,
    /// Silences after which no verdict came.
    pub lost: usize,
    /// Runs that declared before their last ack was sent, and were repeated.
    pub too_soon: usize,
    /// The node's class, as read back from its process.
    pub in_force: Option<String>,
    /// Of each run of the node.
    pub usage: Vec<Usage>,
    /// Of each run, with `--clients`.
    pub requests_per_s: Vec<f64>,
    pub own_read_us: Vec<f64>,
    pub interference: Interference,
    /// Whether fdlab itself ran in a real-time class.
    pub observer_realtime: bool,
}

impl SampleBlock {
    pub fn attempts(&self) -> usize {
        self.samples.len() + self.lost
    }
}

/// What is the same for every block of a run.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct BlockSettings {
    pub timing: Timing,
    /// Connections that keep the node busy with GET and SET.
    pub clients: usize,
}

/// How to measure one block.
pub struct BlockPlan<'a> {
    pub settings: BlockSettings,
    pub launcher: &'a Launcher,
    pub method: Method,
    pub samples: usize,
}

impl BlockPlan<'_> {
    /// The calling thread stays in the real-time class, if it may enter it.
    pub fn measure(&self, rng: &mut Rng) -> Result<SampleBlock> {
        let times_before = procfs::cpu_times();
        let observer_realtime = sched::enter_fifo_alone(OBSERVER_PRIORITY).is_ok();
        let own_reads = self.samples.div_ceil(SAMPLES_PER_OWN_READ);
        let own_read_us = own_read_us(&scratch()?.path().join("own.jsonl"), own_reads);
        let mut block = SampleBlock {
            method: self.method,
            samples: Vec::new(),
            lost: 0,
            too_soon: 0,
            interference: Interference::default(),
            in_force: None,
            usage: Vec::new(),
            requests_per_s: Vec::new(),
            own_read_us: own_read_us.context("cannot time fdlab's own reading")?,
            observer_realtime,
        };
        let mut runs_without_sample = 0;
        while block.attempts() < self.samples {
            let before = block.samples.len();
            let miss = self.run_node(&mut block, rng.bits())?;
            runs_without_sample =
                if block.samples.len() > before { 0 } else { runs_without_sample + 1 };
            match miss {
                Some(Miss::Broken(why)) if runs_without_sample > 0 => return failed(why),
                Some(Miss::Lost) if runs_without_sample >= MAX_LOST_RUNS => {
                    return failed("it logged no declared_dead when its peer fell silent");
                }
                Some(Miss::TooSoon) if runs_without_sample >= MAX_TOO_SOON_RUNS => {
                    return failed("it declares a peer that still answers; raise --hb_timeout_ms");
                }
                Some(Miss::Unconnected) if runs_without_sample >= MAX_TOO_SOON_RUNS => {
                    return failed("it never connected to its --peer_addr within its timeout");
                }
                Some(Miss::Lost | Miss::Broken(_)) => block.lost += 1,
                Some(Miss::TooSoon | Miss::Unconnected) => block.too_soon += 1,
                None => {}
            }
        }
        block.interference = Interference::between(times_before, procfs::cpu_times());
        Ok(block)
    }

    fn launcher(&self) -> Launcher {
        let mut launcher = self.launcher.clone();
        if self.method == Method::Recover {
            launcher.extra.push("--recover".into());
        }
        launcher
    }

    /// Starts the node and adds its samples to the block, until that is full or the node misses one.
    fn run_node(&self, block: &mut SampleBlock, seed: u64) -> Result<Option<Miss>> {
        let BlockSettings { timing, clients } = self.settings;
        let scratch = scratch()?;
        let run_id = &timing.run_id(clock::wall_ms());
        let launcher = &self.launcher();
        let plan = PairPlan { launcher, folder: scratch.path(), run_id, timing, link: None };
        let Some(mut node) = MeasuredNode::start(&plan, self.method).or_else(failed)? else {
            return Ok(Some(Miss::Unconnected));
        };
        let servers = &[node.port.address()];
        let protocol = LoadProtocol::Lines;
        let load = ClientLoad { protocol, servers, clients, threads: clients, set_share: 0.5 };
        let sampling = AtomicBool::new(true);
        std::thread::scope(|scope| {
            let serve = || load.run_when_listening(|| sampling.load(Relaxed));
            let load = (clients > 0).then(|| threads::spawn(scope, serve));
            let load = load.transpose().context("--clients")?;
            let miss = self.sample(&mut node, block, seed);
            sampling.store(false, Relaxed);
            if let Some(load) = load {
                let rate = threads::join(load);
                block.requests_per_s.push(rate.context("--clients")?);
            }
            Ok(miss)
        })
    }

    fn sample(&self, node: &mut MeasuredNode, block: &mut SampleBlock, seed: u64) -> Option<Miss> {
        let mut sampler = Sampler::new(self.settings.timing, seed);
        node.process.find_behind_wrappers(node.port.number);
        let meter = UsageMeter::start(node.process.pid);
        let pid = node.process.pid;
        let mut hold_up_meter = HoldUpMeter::of(pid);
        let mut taken = Vec::new();
        let count =
            if self.method == Method::Restart { 1 } else { self.samples - block.attempts() };
        let outcome = sampler.prepare(node, self.method).and_then(|()| {
            // Read between samples, where that delays nothing that is measured.
            let mut before = hold_up_meter.read();
            (0..count).try_for_each(|_| {
                let sample = match self.method {
                    Method::Restart => sampler.after_start(node),
                    Method::Recover => sampler.after_revival(node),
                }?;
                let earlier = std::mem::replace(&mut before, hold_up_meter.read());
                taken.push((sample, before.since(&earlier)));
                Ok(())
            })
        });
        let lates: Vec<_> = taken.iter().map(|&(sample, it)| (sample.late_us, it)).collect();
        let stolen_us = lates.iter().filter_map(|(_, it)| it.stolen_us).sum();
        let explained = taken.into_iter().zip(hold_up::causes(&lates, stolen_us));
        block.samples.extend(explained.map(|((it, _), cause)| Sample {
            pid: Some(pid),
            cause,
            ..it
        }));
        block.usage.extend(meter.and_then(|meter| meter.read()));
        block.in_force = procfs::class_in_force(node.process.pid).or(block.in_force.take());
        outcome.err()
    }
}

/// Finds out, by trying, how a variant can be measured. The error says why it cannot be at all.
pub fn find_method(settings: BlockSettings, launcher: &Launcher, rng: &mut Rng) -> Result<Method> {
    let mut works = |method| {
        let block = BlockPlan { settings, launcher, method, samples: 2 }.measure(rng)?;
        if block.samples.is_empty() {
            return failed("it logged no declared_dead when its peer fell silent");
        }
        Ok(method)
    };
    works(Method::Recover).or_else(|_| works(Method::Restart))
}
