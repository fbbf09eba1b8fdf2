//! How a member is set up.

use kvnode_detector::detect::Settings;
use kvnode_detector::secure::Security;
use kvnode_detector::secure::tls_settings::TlsSettings;
use kvnode_detector::secure::token::TokenSource;
use kvnode_protocol::membership::{self, GossipLevel};
use kvnode_protocol::replication;
use kvnode_support::os::clock::{MS, Nanos, SECOND, span};
use kvnode_values::address::{Address, is_loopback};
use kvnode_values::tags::Tags;
use kvnode_values::timing::Timing;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;
use std::{fmt, io};

/// The watchers' heartbeat, unless it is set.
pub const USUAL_TIMING: Timing = Timing::whole(200, 1000);
/// The same in the quiet profile. A pause is survived if it is under the timeout less an interval.
pub const QUIET_TIMING: Timing = Timing::whole(800, 4850);

/// Settings for [`Member::start`](super::Member::start).
#[derive(Clone)]
pub struct MemberConfig {
    pub(crate) data_dir: PathBuf,
    pub(crate) bind: String,
    pub id: Option<String>,
    pub cluster_name: Option<String>,
    pub advertise: Option<String>,
    pub peers: Vec<String>,
    pub bootstrap_expect: usize,
    pub tags: Tags,
    #[doc(hidden)]
    pub credentials: Security,
    pub read_only: bool,
    pub ephemeral: bool,
    #[doc(hidden)]
    pub max_clients: usize,
    /// `None` for no watchers.
    pub(crate) watchers: Option<Settings>,
    pub(crate) gossip_interval: Nanos,
    /// A random extra wait before each round, up to this.
    pub(crate) gossip_spread: Nanos,
    /// Most rounds may pass without gossip.
    quiet: bool,
    #[doc(hidden)]
    pub fanout: usize,
    #[doc(hidden)]
    pub suspect_beats: u64,
    #[doc(hidden)]
    pub dead_beats: u64,
    #[doc(hidden)]
    pub replication: replication::ReplicaConfig,
}

fn invalid(why: String) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidInput, why)
}

fn watcher_settings(Timing { interval_ms, timeout_ms }: Timing) -> Settings {
    let millis = Duration::from_millis;
    Settings::new(interval_ms.duration(), timeout_ms.duration())
        .check_interval(millis(100))
        .wake_at_deadline(Duration::ZERO)
        .crash_evidence(true)
}

impl MemberConfig {
    /// A member that keeps its identity and data in `data_dir` and listens on `bind` (`host:port`;
    /// port 0 picks a free one). With no peers it founds a cluster.
    pub fn new(data_dir: impl Into<PathBuf>, bind: &str) -> Self {
        let replication = replication::ReplicaConfig {
            sync_interval: SECOND,
            catch_up_interval: 100 * MS,
            page_updates: 4000,
            page_pause: 0,
            update_pause: 0,
            tombstone_grace: 60 * SECOND,
            bootstrap_max_age_ms: None,
        };
        Self {
            data_dir: data_dir.into(),
            bind: bind.into(),
            id: None,
            cluster_name: None,
            advertise: None,
            peers: Vec::new(),
            bootstrap_expect: 1,
            tags: Tags::default(),
            credentials: Security::default(),
            read_only: false,
            ephemeral: false,
            max_clients: 1024,
            watchers: Some(watcher_settings(USUAL_TIMING)),
            gossip_interval: SECOND,
            gossip_spread: 0,
            quiet: false,
            fanout: 2,
            suspect_beats: 5,
            dead_beats: 10,
            replication,
        }
    }

    /// Members to join through, as `host:port`. The list may include this one. Every address of a
    /// name is a peer, and the name is looked up again as its addresses change.
    #[must_use]
    pub fn peers(self, peers: impl IntoIterator<Item = impl ToString>) -> Self {
        Self { peers: peers.into_iter().map(|peer| peer.to_string()).collect(), ..self }
    }

    /// The fewest nodes that may found a cluster, this one included (1; at most 1,024). Give every
    /// member more than half of the planned size when a name in [`peers`](Self::peers) lists them
    /// only as they start. It does not delay joining a cluster that exists.
    #[must_use]
    pub fn bootstrap_expect(self, nodes: usize) -> Self {
        Self { bootstrap_expect: nodes, ..self }
    }

    /// Its name; by default its advertised address.
    #[must_use]
    pub fn id(self, id: &str) -> Self {
        Self { id: Some(id.into()), ..self }
    }

    /// A name for its cluster. It has nothing to do with a node that gives another.
    #[must_use]
    pub fn cluster_name(self, name: &str) -> Self {
        Self { cluster_name: Some(name.into()), ..self }
    }

    /// The `host:port` at which others reach it. A wildcard `bind` needs one.
    #[must_use]
    pub fn advertise(self, address: &str) -> Self {
        Self { advertise: Some(address.into()), ..self }
    }

    /// Its tags. After a restart, those that were changed while it ran stay changed, unless they are
    /// different here too.
    #[must_use]
    pub fn tags(self, tags: Tags) -> Self {
        Self { tags, ..self }
    }

    /// What peers must prove that they know, and what HTTP clients must present. Without
    /// [`tls`](Self::tls), the client token crosses the network as it is.
    #[must_use]
    pub fn tokens(mut self, cluster: &str, client: &str) -> Self {
        self.credentials.cluster_tokens = TokenSource::Fixed(cluster.into());
        self.credentials.client_tokens = TokenSource::Fixed(client.into());
        self
    }

    /// The same from files, each with one token a line, that
    /// [`Member::reload`](super::Member::reload) reads again.
    #[must_use]
    pub fn token_files(mut self, cluster: impl Into<PathBuf>, client: impl Into<PathBuf>) -> Self {
        self.credentials.cluster_tokens = TokenSource::file(cluster);
        self.credentials.client_tokens = TokenSource::file(client);
        self
    }

    /// A file of tokens with which HTTP clients may only read.
    #[must_use]
    pub fn read_token_file(mut self, path: impl Into<PathBuf>) -> Self {
        self.credentials.read_tokens = TokenSource::file(path);
        self
    }

    /// TLS for clients, and mutual TLS between members. Without the feature `tls`, the member does
    /// not start.
    #[must_use]
    pub fn tls(mut self, settings: TlsSettings) -> Self {
        self.credentials.tls = Some(settings);
        self
    }

    /// Allows listening or advertising beyond loopback without tokens.
    #[must_use]
    pub fn insecure(mut self, insecure: bool) -> Self {
        self.credentials.insecure = insecure;
        self
    }

    /// Refuses writes, and still replicates.
    #[must_use]
    pub fn read_only(self, read_only: bool) -> Self {
        Self { read_only, ..self }
    }

    /// Has it retire itself when it stops, once a peer has its writes. Its folder then starts a new
    /// member.
    #[must_use]
    pub fn ephemeral(self, ephemeral: bool) -> Self {
        Self { ephemeral, ..self }
    }

    /// The heartbeat with which it watches its neighbours (200 ms, dead after 1 s). A longer
    /// timeout tolerates longer pauses, and finds later the deaths that leave no evidence.
    /// Crash evidence stays on unless `settings` turn it off.
    #[must_use]
    pub fn heartbeat(self, settings: Settings) -> Self {
        let crash_evidence = settings.crash_evidence || !settings.crash_evidence_chosen;
        Self { watchers: Some(settings.crash_evidence(crash_evidence)), ..self }
    }

    /// The time between rounds of gossip and of anti-entropy (1 s; at least 10 ms). Shorter mends
    /// faster and costs more traffic. Give every member the same.
    #[must_use]
    pub fn gossip_interval(mut self, interval: Duration) -> Self {
        self.gossip_interval = span(interval).clamp(10 * MS, 86_400 * SECOND);
        self.gossip_spread = 0;
        self.quiet = false;
        self.replication.sync_interval = self.gossip_interval;
        self
    }

    /// Sends about a seventh of the traffic, and survives a pause of 4 s. A crash is found as soon as
    /// ever, and a member that hangs in about 5 s. Call [`heartbeat`](Self::heartbeat) or
    /// [`gossip_interval`](Self::gossip_interval) after it to change either part.
    #[must_use]
    pub fn quiet(self) -> Self {
        let mut config = self.gossip_interval(Duration::from_secs(1));
        config.quiet = true;
        config.replication.sync_interval = 15 * SECOND;
        config.heartbeat(watcher_settings(QUIET_TIMING))
    }

    /// Minutes between rounds, small throttled batches, and no watchers.
    #[doc(hidden)]
    pub fn lazy(self) -> Self {
        let replication = replication::ReplicaConfig {
            sync_interval: 300 * SECOND,
            catch_up_interval: 120 * SECOND,
            page_updates: 15,
            page_pause: 100 * MS,
            update_pause: 50 * MS,
            ..self.replication
        };
        Self {
            watchers: None,
            gossip_interval: 60 * SECOND,
            gossip_spread: 60 * SECOND,
            replication,
            ..self
        }
    }

    /// For a member that listens at `bound`, and advertises `address`.
    #[doc(hidden)]
    pub fn security_at(&self, bound: SocketAddr, address: &Address) -> Security {
        // A proxy may bring the network to a port on loopback.
        let is_exposed = !(is_loopback(bound) && address.is_loopback());
        Security { is_exposed, ..self.credentials.clone() }
    }

    /// Everything that can be checked without opening a file. `bound` is where it will listen.
    #[doc(hidden)]
    pub fn membership(&self, bound: SocketAddr) -> io::Result<membership::MembershipConfig> {
        let parse = |flag: &str, text: &str| {
            text.parse::<Address>().map_err(|why| invalid(format!("--{flag} '{text}': {why}")))
        };
        let address = match &self.advertise {
            // A bare host takes the port that the node listens on.
            Some(text) => parse("advertise", text).or_else(|error| {
                parse("advertise", &format!("{text}:{}", bound.port())).or(Err(error))
            })?,
            None => bound.into(),
        };
        let Security { cluster_tokens, client_tokens, insecure, is_exposed, .. } =
            self.security_at(bound, &address);
        if is_exposed && !insecure && (cluster_tokens.is_none() || client_tokens.is_none()) {
            let exposure = match is_loopback(bound) {
                true => format!("advertising {address}"),
                false => format!("listening on {}", bound.ip()),
            };
            return Err(invalid(format!(
                "{exposure} needs both --cluster_token_file and --client_token_file, or --insecure"
            )));
        }
        if address.literal().is_some_and(|literal| literal.ip().is_unspecified()) {
            return Err(invalid(format!(
                "peers cannot call {address}; give --advertise with an address that they can"
            )));
        }
        let id = self.id.clone().unwrap_or(address.to_string());
        for (flag, name) in [("id", Some(&id)), ("cluster_name", self.cluster_name.as_ref())] {
            if name.is_some_and(|name| !(1..=membership::MAX_ID_BYTES).contains(&name.len())) {
                let most = membership::MAX_ID_BYTES;
                return Err(invalid(format!("--{flag} must be 1 to {most} bytes long")));
            }
        }
        if !(1..=membership::MAX_CANDIDATES).contains(&self.bootstrap_expect) {
            return Err(invalid(format!(
                "--bootstrap_expect must be 1 to {}",
                membership::MAX_CANDIDATES
            )));
        }
        Ok(membership::MembershipConfig {
            id,
            address,
            seeds: self.peers.iter().map(|peer| parse("peers", peer)).collect::<io::Result<_>>()?,
            bootstrap_expect: self.bootstrap_expect,
            interval: self.gossip_interval,
            interval_spread: self.gossip_spread,
            fanout: self.fanout,
            suspect_beats: self.suspect_beats,
            dead_beats: self.dead_beats,
            watchers: self.watchers.map(|settings| settings.timeout),
            cluster_name: self.cluster_name.as_deref().map(Into::into),
            crash_evidence: self.watchers.is_some_and(|settings| settings.crash_evidence),
            gossip: match self.watchers {
                None => GossipLevel::Full,
                Some(_) if self.quiet => GossipLevel::Quiet,
                Some(_) => GossipLevel::Sliced,
            },
            ephemeral: self.ephemeral,
            tags: self.tags.clone(),
        })
    }
}

/// Leaves out the tokens.
impl fmt::Debug for MemberConfig {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut shown = f.debug_struct("MemberConfig");
        shown
            .field("data_dir", &self.data_dir)
            .field("bind", &self.bind)
            .field("peers", &self.peers)
            .finish_non_exhaustive()
    }
}
