//! Starts and stops a member's threads.

use super::MemberConfig;
use super::gossiper::{self, Gossiper};
use super::net::{port::MemberPort, transport::Transport};
use super::node::Node;
use super::store::committer::{self, Committer};
use super::store::{feed::Feed, folder::DataFolder};
use crate::base::{rng::Rng, thread};
use crate::cluster::protocol::membership::{self, Membership};
use crate::detect::Sinks;
use crate::os::clock::Stamp;
use crate::wire::listener::Listener;
use crossbeam_channel::bounded;
use std::io;
use std::net::TcpListener;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Mutex};
use std::thread::JoinHandle;
use std::time::Duration;

/// A member at work. Dropping it leaves the cluster and releases the data folder.
pub struct RunningMember {
    pub(super) node: Arc<Node>,
    listener: Option<Listener>,
    threads: Vec<JoinHandle<()>>,
}

impl RunningMember {
    /// `on_stop` is called if someone else marks this node as left.
    pub fn start(
        config: MemberConfig,
        socket: TcpListener,
        sinks: Sinks,
        debug: bool,
        on_stop: fn(),
    ) -> io::Result<Self> {
        let bound = socket.local_addr()?;
        let settings: membership::MembershipConfig = config.membership(bound)?;
        let (folder, saved, disk) = DataFolder::open(&config.data_dir)?;
        let (mut rng, uid, advertised) = (Rng::from_entropy(), saved.uid, settings.address.clone());
        let membership = Membership::new(settings, saved, Stamp::now(), rng.bits());
        let ((gossip, gossip_jobs), (jobs, store_jobs)) =
            (bounded(gossiper::QUEUED_JOBS), bounded(committer::QUEUED_JOBS));
        let node = Arc::new(Node {
            transport: Transport::new(config.cluster_token.as_deref()),
            view: Mutex::new(Arc::new(membership.view(Stamp::now()))),
            feed: Feed::new(rng.bits()),
            config,
            uid,
            sink: sinks.events,
            verdicts: sinks.verdicts,
            debug,
            gossip,
            jobs,
            folder,
            disk,
            disk_trouble: Mutex::default(),
            metrics: Default::default(),
            gauges: Mutex::default(),
            subscribers: Mutex::default(),
            failure: Mutex::default(),
            stopping: false.into(),
        });
        let committer = Committer::new(node.clone())?;
        let gossiper = Gossiper::new(node.clone(), membership, on_stop)?;
        let mut running = Self { node: node.clone(), listener: None, threads: Vec::new() };
        running.threads.push(thread::background("gossiper", move || gossiper.run(gossip_jobs))?);
        running.threads.push(thread::background("committer", move || committer.run(store_jobs))?);
        let port = MemberPort::new(node, bound, &advertised);
        running.listener = Some(Listener::start(socket, port.capacity(), Arc::new(port))?);
        Ok(running)
    }

    /// Why it has stopped itself, if that is a failure.
    pub fn failure(&self) -> Option<String> {
        thread::lock(&self.node.failure).clone()
    }
}

impl Drop for RunningMember {
    fn drop(&mut self) {
        let node = &self.node;
        if !self.threads.is_empty() {
            node.ask(|membership, now| membership.leave(now));
        }
        // Acks go on until the goodbye is out, so that nobody raises an alarm first.
        node.transport.drain(Duration::from_millis(500));
        node.stopping.store(true, SeqCst);
        node.feed.close();
        let _ = node.jobs.try_send(committer::Job::nudge());
        self.threads.drain(..).for_each(|thread| drop(thread.join()));
        self.listener = None;
        thread::lock(&node.subscribers).clear();
        node.folder.release();
    }
}
