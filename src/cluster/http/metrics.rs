//! A member's metrics. Only `peer_dead` has a user's text in a label.

use crate::runtime::committer::StoreHandle;
use crate::runtime::gossiper::MembershipHandle;
use crate::runtime::net::transport::Transport;
use crate::runtime::readiness::Readiness;
use kvnode_detector::metrics::{DeadPeer, Durations, Meter, MetricsText, seconds};
use kvnode_detector::secure::credentials::Keyring;
use kvnode_protocol::membership::{Status, View};
use kvnode_support::os::clock::{self, Nanos};
use kvnode_support::thread::lock;
use kvnode_values::cause::Cause;
use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};

const BOUNDS_US: &[u64] = &[100, 500, 1000, 5000, 20_000, 100_000, 1_000_000, 10_000_000];
const METHODS: [&str; 6] = ["GET", "HEAD", "PUT", "PATCH", "POST", "DELETE"];

/// The labels that a request is counted under.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct RequestLabels {
    method: &'static str,
    status: u16,
}

/// The parts of a member that own its figures.
pub(crate) struct MetricSources {
    pub membership: MembershipHandle,
    pub store: StoreHandle,
    pub transport: Arc<Transport>,
    pub keyring: Arc<Keyring>,
    pub readiness: Readiness,
    pub meter: Arc<Meter>,
}

/// Counts HTTP requests, and reads every other figure from the part that owns it.
pub(crate) struct Metrics {
    sources: MetricSources,
    started: Nanos,
    requests: Mutex<BTreeMap<RequestLabels, u64>>,
    request_times: Durations,
}

/// The ids that no live member has: a wiped member's entry may stand beside its successor's.
fn dead_peers(view: &View) -> impl Iterator<Item = DeadPeer<'_>> {
    let dead = view.members.iter().filter(|member| member.status == Status::Dead);
    let mut causes: BTreeMap<_, _> =
        dead.map(|member| (&*member.id, View::cause_of(member))).collect();
    for member in view.members.iter().filter(|member| member.status.is_live()) {
        causes.remove(&*member.id);
    }
    causes.into_iter().map(|(id, cause)| DeadPeer { id, cause: cause.unwrap_or(Cause::Counter) })
}

impl Metrics {
    pub(crate) fn new(sources: MetricSources) -> Self {
        let request_times = Durations::new(BOUNDS_US);
        Self { sources, started: clock::now(), requests: Mutex::default(), request_times }
    }

    pub(super) fn count_request(&self, method: &str, status: u16, took: Nanos) {
        let method = METHODS.into_iter().find(|known| *known == method).unwrap_or("other");
        *lock(&self.requests).entry(RequestLabels { method, status }).or_default() += 1;
        self.request_times.record(took);
    }

    pub(crate) fn render(&self, text: &mut MetricsText) {
        self.render_members(text);
        self.render_traffic(text);
        self.render_credentials(text);
        self.render_store(text);
        self.render_disk(text);
        self.render_requests(text);
    }

    fn render_credentials(&self, text: &mut MetricsText) {
        let keyring = &self.sources.keyring;
        let help = "When the certificate in use expires.";
        let mut family = text.family("tls_certificate_expiry_timestamp_seconds", help);
        if let Some(expires_s) = keyring.current().tls.as_ref().and_then(|tls| tls.expires_s()) {
            family.sample(&[], expires_s);
        }
    }

    fn render_members(&self, text: &mut MetricsText) {
        let view = self.sources.membership.view();
        let mut family = text.family("members", "Members in this node's view.");
        for status in Status::ALL {
            let count = view.members.iter().filter(|member| member.status == status).count();
            family.sample(&[("status", status.name())], count);
        }
        // A node that is out of the cluster hears no heartbeats, and has no verdict on anyone.
        self.sources.meter.render(text, dead_peers(&view).filter(|_| view.running));
        let subscribers = self.sources.membership.events().subscribers();
        text.single("subscribers", "Clients that wait for events.", subscribers);
        let help = "1 while the node hears fewer than half of the members.";
        text.single("isolated", help, u8::from(view.reach.is_isolated()));
        text.single(
            "ready",
            "1 once the node has joined and synced.",
            u8::from(self.sources.readiness.why_not_ready().is_none()),
        );
    }

    fn render_traffic(&self, text: &mut MetricsText) {
        let traffic = self.sources.transport.traffic();
        text.single("peer_sent_bytes_total", "Bytes sent in calls to peers.", traffic.sent_bytes);
        text.single("peer_received_bytes_total", "Bytes of their answers.", traffic.received_bytes);
        text.single(
            "peer_calls_dropped_total",
            "Calls not made because too many were open.",
            traffic.dropped_calls,
        );
    }

    fn render_store(&self, text: &mut MetricsText) {
        let gauges = self.sources.store.gauges();
        let counters = gauges.counters;
        let mut family =
            text.family("replication_received_updates_total", "Updates that peers sent.");
        family.sample(&[("via", "rumour")], counters.by_rumour);
        family.sample(&[("via", "sync")], counters.by_sync);
        text.single(
            "replication_lag_updates",
            "Updates that a peer is known to have, and this node still lacks.",
            counters.lag_updates,
        );
        text.single(
            "replication_lag_seconds",
            "Time since this node last matched a peer in full, or else since it started.",
            seconds(counters.lag(&self.sources.membership.view(), self.started, clock::now())),
        );
        text.single("store_keys", "Keys with a value.", gauges.keys);
        text.single("store_tombstones", "Deletes not yet collected.", gauges.tombstones);
        text.single(
            "store_collected_tombstones_total",
            "Tombstones collected.",
            counters.collected,
        );
        text.single(
            "store_commits_total",
            "Transactions written to disk.",
            self.sources.store.commits(),
        );
    }

    fn render_disk(&self, text: &mut MetricsText) {
        let disk = self.sources.store.disk_status();
        text.single("store_file_bytes", "Size of the store's file.", disk.size.length);
        text.single(
            "store_disk_bytes",
            "What the file takes of the disk, without its holes.",
            disk.size.allocated,
        );
        text.single("store_free_bytes", "Free space on its disk.", disk.free_bytes);
        text.single("store_failures_total", "Failed attempts to write to the disk.", disk.failures);
        text.single(
            "store_disk_wait_seconds",
            "How long the disk has kept the present write waiting.",
            seconds(self.sources.readiness.disk_wait()),
        );
    }

    fn render_requests(&self, text: &mut MetricsText) {
        let mut family = text.family("http_requests_total", "HTTP requests answered.");
        for (RequestLabels { method, status }, count) in lock(&self.requests).iter() {
            family.sample(&[("method", method), ("code", &status.to_string())], count);
        }
        let help = "Time to answer, waits in /watch and /events included.";
        self.request_times.render(text, "http_request_duration_seconds", help);
    }
}
