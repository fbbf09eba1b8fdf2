//! Counters, and the Prometheus text that shows them. No label holds a user's text.

use crate::base::thread::lock;
use crate::cluster::protocol::membership::Status;
use crate::cluster::runtime::committer::StoreHandle;
use crate::cluster::runtime::net::transport::Transport;
use crate::cluster::runtime::readiness::Readiness;
use crate::cluster::runtime::view::ViewReader;
use crate::os::clock::{self, Nanos, SECOND, US};
use std::collections::BTreeMap;
use std::fmt::{Display, Write};
use std::sync::{Arc, Mutex};

const BUCKETS_US: [u64; 8] = [100, 500, 1000, 5000, 20_000, 100_000, 1_000_000, 10_000_000];
const METHODS: [&str; 5] = ["GET", "HEAD", "PUT", "POST", "DELETE"];

/// The labels that a request is counted under.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct RequestLabels {
    method: &'static str,
    status: u16,
}

/// Counts and durations of the HTTP requests answered so far.
#[derive(Default)]
struct RequestStats {
    by_outcome: BTreeMap<RequestLabels, u64>,
    within: [u64; BUCKETS_US.len()],
    time: Nanos,
}

/// Builds an answer in Prometheus's text format.
struct PrometheusText(String);

impl PrometheusText {
    /// `samples` are what follows the name, such as labels, and a value.
    fn family<V: Display>(
        &mut self,
        name: &str,
        kind: &str,
        help: &str,
        samples: impl IntoIterator<Item = (String, V)>,
    ) {
        let _ = writeln!(self.0, "# HELP kvnode_{name} {help}\n# TYPE kvnode_{name} {kind}");
        for (labels, value) in samples {
            let _ = writeln!(self.0, "kvnode_{name}{labels} {value}");
        }
    }

    fn single(&mut self, name: &str, help: &str, value: impl Display) {
        let kind = if name.ends_with("_total") { "counter" } else { "gauge" };
        self.family(name, kind, help, [(String::new(), value)]);
    }
}

fn seconds(span: Nanos) -> f64 {
    span as f64 / SECOND as f64
}

/// Counts HTTP requests, and reads every other figure from the part that owns it.
pub(crate) struct Metrics {
    view: ViewReader,
    store: StoreHandle,
    transport: Arc<Transport>,
    readiness: Readiness,
    started: Nanos,
    requests: Mutex<RequestStats>,
}

impl Metrics {
    pub(crate) fn new(
        view: ViewReader,
        store: StoreHandle,
        transport: Arc<Transport>,
        readiness: Readiness,
    ) -> Self {
        Self {
            view,
            store,
            transport,
            readiness,
            started: clock::now(),
            requests: Mutex::default(),
        }
    }

    pub(super) fn count_request(&self, method: &str, status: u16, took: Nanos) {
        let method = METHODS.into_iter().find(|known| *known == method).unwrap_or("other");
        let mut requests = lock(&self.requests);
        *requests.by_outcome.entry(RequestLabels { method, status }).or_default() += 1;
        requests.time += took;
        for (count, limit_us) in requests.within.iter_mut().zip(BUCKETS_US) {
            *count += u64::from(took <= limit_us * US);
        }
    }

    pub(super) fn render(&self) -> String {
        let mut text = PrometheusText(String::new());
        self.render_members(&mut text);
        self.render_traffic(&mut text);
        self.render_store(&mut text);
        self.render_disk(&mut text);
        self.render_requests(&mut text);
        text.0
    }

    fn render_members(&self, text: &mut PrometheusText) {
        let view = self.view.latest();
        let with = |status: Status| {
            (
                format!("{{status=\"{}\"}}", status.name()),
                view.members.iter().filter(|member| member.status == status).count(),
            )
        };
        text.family("members", "gauge", "Members in this node's view.", Status::ALL.map(with));
        text.single(
            "ready",
            "1 once the node has joined and synced.",
            u8::from(self.readiness.why_not_ready().is_none()),
        );
    }

    fn render_traffic(&self, text: &mut PrometheusText) {
        let traffic = self.transport.traffic();
        text.single("peer_sent_bytes_total", "Bytes sent in calls to peers.", traffic.sent_bytes);
        text.single("peer_received_bytes_total", "Bytes of their answers.", traffic.received_bytes);
        text.single(
            "peer_calls_dropped_total",
            "Calls not made because too many were open.",
            traffic.dropped_calls,
        );
    }

    fn render_store(&self, text: &mut PrometheusText) {
        let gauges = self.store.gauges();
        let counters = gauges.counters;
        let received = [("rumour", counters.by_rumour), ("sync", counters.by_sync)]
            .map(|(via, count)| (format!("{{via=\"{via}\"}}"), count));
        text.family(
            "replication_received_updates_total",
            "counter",
            "Updates that peers sent.",
            received,
        );
        text.single(
            "replication_lag_updates",
            "Updates that a peer is known to have, and this node still lacks.",
            counters.lag_updates,
        );
        text.single(
            "replication_lag_seconds",
            "Time since this node last matched a peer in full, or else since it started.",
            seconds(counters.lag(&self.view.latest(), self.started, clock::now())),
        );
        text.single("store_keys", "Keys with a value.", gauges.keys);
        text.single("store_tombstones", "Deletes not yet collected.", gauges.tombstones);
        text.single(
            "store_collected_tombstones_total",
            "Tombstones collected.",
            counters.collected,
        );
        text.single("store_commits_total", "Transactions written to disk.", self.store.commits());
    }

    fn render_disk(&self, text: &mut PrometheusText) {
        let disk = self.store.disk_status();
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
            seconds(self.readiness.disk_wait()),
        );
    }

    fn render_requests(&self, text: &mut PrometheusText) {
        let requests = lock(&self.requests);
        let outcomes =
            requests.by_outcome.iter().map(|(RequestLabels { method, status }, count)| {
                (format!("{{method=\"{method}\",code=\"{status}\"}}"), count)
            });
        text.family("http_requests_total", "counter", "HTTP requests answered.", outcomes);
        let count = requests.by_outcome.values().sum::<u64>() as f64;
        let buckets = BUCKETS_US.iter().zip(requests.within).map(|(&us, within)| {
            (format!("_bucket{{le=\"{}\"}}", seconds(us * US)), within as f64)
        });
        let ends =
            [("_bucket{le=\"+Inf\"}", count), ("_sum", seconds(requests.time)), ("_count", count)]
                .map(|(end, value)| (end.into(), value));
        text.family(
            "http_request_duration_seconds",
            "histogram",
            "Time to answer, waits in /watch included.",
            buckets.chain(ends),
        );
    }
}
