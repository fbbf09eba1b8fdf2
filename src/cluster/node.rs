//! What a running member's threads share.

use super::metrics::Metrics;
use super::net::transport::Transport;
use super::store::{committer, disk::Disk, feed::Feed, folder::DataFolder};
use super::{MemberConfig, gossiper};
use crate::base::thread::lock;
use crate::cluster::protocol::envelope::{Envelope, PeerBody};
use crate::cluster::protocol::error::StoreError;
use crate::cluster::protocol::membership::{MemberInfo, SenderId, View};
use crate::cluster::protocol::note::Note;
use crate::cluster::protocol::replication::{Replica, ReplicaCounters};
use crate::cluster::protocol::uid::Uid;
use crate::detect::VerdictSink;
use crate::eventlog::{Class, Event, Level, Sink};
use std::sync::atomic::AtomicBool;
use std::sync::{Arc, Mutex, mpsc};

pub struct Node {
    pub config: MemberConfig,
    pub uid: Uid,
    pub sink: Arc<dyn Sink>,
    pub verdicts: Arc<dyn VerdictSink>,
    pub debug: bool,
    pub view: Mutex<Arc<View>>,
    pub gossip: crossbeam_channel::Sender<gossiper::Job>,
    pub jobs: crossbeam_channel::Sender<committer::Job>,
    pub folder: DataFolder,
    pub disk: Disk,
    /// Why the last write that failed did.
    pub disk_trouble: Mutex<Option<StoreError>>,
    pub feed: Feed,
    pub transport: Arc<Transport>,
    pub metrics: Metrics,
    pub gauges: Mutex<Gauges>,
    pub subscribers: Mutex<Vec<mpsc::SyncSender<MemberInfo>>>,
    /// Why it has stopped itself, if that is a failure.
    pub failure: Mutex<Option<String>>,
    pub stopping: AtomicBool,
}

/// The replica, as of its last commit.
#[derive(Clone, Copy, Default)]
pub struct Gauges {
    pub ready: bool,
    pub whole: bool,
    pub keys: u64,
    pub tombstones: u64,
    pub counters: ReplicaCounters,
}

impl Gauges {
    pub fn of(Replica { state, counters, .. }: &Replica) -> Self {
        Self {
            ready: state.ready,
            whole: state.is_whole(),
            keys: state.keys,
            tombstones: state.tombstones,
            counters: *counters,
        }
    }
}

impl Node {
    pub fn view(&self) -> Arc<View> {
        lock(&self.view).clone()
    }

    /// Why the node is not ready, if it is not.
    pub fn not_ready(&self) -> Option<String> {
        let view = self.view();
        match view.cluster {
            _ if view.retired => Some("this node has been retired".into()),
            _ if !view.is_running() => {
                lock(&self.failure).clone().or(Some("this node has left the cluster".into()))
            }
            None => Some(format!(
                "not in a cluster yet: {}",
                view.waiting.as_deref().unwrap_or("joining")
            )),
            Some(_) if view.founder || lock(&self.gauges).ready => None,
            Some(_) => Some("the first sync has not ended".into()),
        }
    }

    /// Whether this node's copy lacks no key that it has heard of.
    pub fn is_whole(&self) -> bool {
        let Gauges { ready, whole, .. } = *lock(&self.gauges);
        // A founder is ready before its first commit says so.
        if ready { whole } else { self.view().founder }
    }

    pub fn envelope(&self, to: Option<Uid>, body: impl Into<Option<PeerBody>>) -> Envelope {
        Envelope {
            from: SenderId { uid: self.uid, cluster: self.view().cluster },
            to,
            body: body.into(),
        }
    }

    pub fn note(&self, Note { level, event, text }: Note) {
        let event = Event::now(event);
        match level {
            Level::Debug if !self.debug => {}
            Level::Debug | Level::Info => self.sink.emit(Class::Info, event.with("message", text)),
            Level::Warn => self.sink.emit(Class::Warning, event.with("level", "warn").notice(text)),
            Level::Error => self.sink.emit(Class::Vital, event.with("level", "error").notice(text)),
        }
    }
}
