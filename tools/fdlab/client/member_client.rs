//! A member's HTTP routes, with errors fit for a terminal.

use fdlab_rig::http::{HttpAnswer, HttpClient};
use kvnode_cluster::http::url;
use kvnode_detector::secure::tls::Trust;
use kvnode_support::cli::{Context, Result, failed};
use kvnode_support::scoped as threads;
use kvnode_values::address::Address;
use kvnode_values::text::clip;
use serde_json::Value;
use std::hash::{BuildHasher, RandomState};
use std::io;
use std::time::Duration;

/// Enough at once to fill the member's group commits.
const WRITERS: usize = 32;

/// Where a member is, and what it takes to call it.
#[derive(Clone)]
pub struct MemberEndpoint {
    pub address: Address,
    pub token: Option<String>,
    pub timeout: Duration,
    /// With it, the calls are HTTPS.
    pub trust: Option<Trust>,
}

/// Calls one member's HTTP routes.
pub struct MemberClient {
    pub http: HttpClient,
    address: Address,
    has_token: bool,
}

/// What a member said of its copy, on every page of a listing.
pub struct CopyState {
    /// It is not still copying, and has skipped nothing.
    pub whole: bool,
    /// It has caught up with the other members.
    pub synced: bool,
}

impl CopyState {
    /// What to tell the user, if the listing may lack something.
    pub(crate) fn doubt(&self) -> Option<&'static str> {
        match (self.whole, self.synced) {
            (false, _) => {
                Some("keys may be missing: this member is still syncing, or skipped old values")
            }
            (_, false) => Some(
                "keys may be missing or out of date: this member has not synced with all the \
                 others. fdlab members shows which are down",
            ),
            _ => None,
        }
    }
}

/// What a listing asks of the member's copy.
#[derive(Clone, Copy, PartialEq)]
pub enum Freshness {
    /// Whatever it has, even if it has not joined or is retired.
    Stale,
    /// That it is kept up.
    Local,
    /// That it has every write that any member has acknowledged.
    Consistent,
}

pub fn key_path(key: &str) -> String {
    format!("/kv/{}", url::encode(key))
}

impl MemberEndpoint {
    pub fn local(address: impl Into<Address>) -> Self {
        let token = std::env::var("KVNODE_CLIENT_TOKEN").ok().map(|token| token.trim().to_owned());
        Self { address: address.into(), token, timeout: Duration::from_secs(10), trust: None }
    }

    pub fn client(&self) -> MemberClient {
        MemberClient {
            http: HttpClient::new(
                self.address.clone(),
                self.token.clone(),
                self.trust.clone(),
                self.timeout,
            ),
            address: self.address.clone(),
            has_token: self.token.is_some(),
        }
    }

    /// Puts many values at once.
    pub fn put_all(&self, entries: &[(String, String)]) -> Result<()> {
        self.for_each_key(
            entries,
            |(key, _)| key,
            |client, (key, value)| client.call("PUT", &key_path(key), value).map(drop),
        )
    }

    /// Works on many items at once. Those of one key keep their order.
    pub(crate) fn for_each_key<T: Sync>(
        &self,
        items: &[T],
        key_of: fn(&T) -> &String,
        work: impl Fn(&mut MemberClient, &T) -> Result<()> + Sync,
    ) -> Result<()> {
        let hasher = RandomState::new();
        let do_share = |share: u64| {
            let mut client = self.client();
            let is_own = |item: &&T| hasher.hash_one(key_of(item)) % WRITERS as u64 == share;
            let mut own = items.iter().filter(is_own);
            own.try_for_each(|it| work(&mut client, it).context(format!("key {}", key_of(it))))
        };
        threads::each(0..WRITERS as u64, do_share).context("the writers")?.into_iter().collect()
    }
}

impl MemberClient {
    /// Any status but 2xx is an error.
    pub fn call(&mut self, method: &str, target: &str, body: &str) -> Result<Vec<u8>> {
        let answer = self.http.request(method, target, body.as_bytes());
        self.successful(answer)
    }

    pub(crate) fn delete_if_there(&mut self, key: &str) -> Result<()> {
        match self.http.request("DELETE", &key_path(key), &[]) {
            Ok(HttpAnswer { status: 404, .. }) => Ok(()),
            answer => self.successful(answer).map(drop),
        }
    }

    /// The body of a 2xx answer.
    pub fn successful(&self, answer: io::Result<HttpAnswer>) -> Result<Vec<u8>> {
        let address = &self.address;
        let HttpAnswer { status, body, .. } =
            answer.context(match self.http.is_outcome_unknown() {
                true => format!(
                    "outcome unknown: {address} may have done it, or may yet, but did not answer"
                ),
                false => format!("cannot reach {address}"),
            })?;
        if (200..300).contains(&status) {
            return Ok(body);
        }
        let said = serde_json::from_slice::<Value>(&body)
            .ok()
            .and_then(|body| Some(body["error"].as_str()?.to_owned()));
        let hint = match status {
            401 if self.has_token => "; the token that was sent is not one that it accepts",
            401 => "; give --token_file, or set KVNODE_CLIENT_TOKEN",
            403 if said.as_ref().is_some_and(|why| why.contains("TLS")) => {
                " by giving --tls_ca_file"
            }
            503 if said.as_ref().is_some_and(|why| why.contains("may be behind")) => {
                "; to go by what it has, add --force"
            }
            _ => "",
        };
        failed(format!(
            "{address} answered {status}: {}{hint}",
            said.unwrap_or_else(|| clip(&String::from_utf8_lossy(&body), 200).into())
        ))
    }

    pub fn json(&mut self, target: &str) -> Result<Value> {
        serde_json::from_slice(&self.call("GET", target, "")?)
            .context(format!("{}: the answer is not JSON", self.address))
    }

    pub fn is_ready(&mut self) -> bool {
        self.call("GET", "/ready", "").is_ok()
    }

    /// The sum of a metric's samples.
    pub fn metric(&mut self, name: &str) -> Option<f64> {
        let text = String::from_utf8(self.call("GET", "/metrics", "").ok()?).ok()?;
        let samples = text.lines().filter(|line| line.split([' ', '{']).next() == Some(name));
        samples.filter_map(|line| line.rsplit(' ').next()?.parse::<f64>().ok()).reduce(|a, b| a + b)
    }

    /// Visits every key under a prefix, page by page. `options` are further parameters.
    pub fn each(
        &mut self,
        prefix: &str,
        options: &str,
        freshness: Freshness,
        mut visit: impl FnMut(&Value) -> Result<()>,
    ) -> Result<CopyState> {
        let mut copy = CopyState { whole: true, synced: true };
        let stale = freshness == Freshness::Stale;
        let first =
            format!("/kv/?prefix={}&limit=1000&stale={stale}{options}", url::encode(prefix));
        // Once it has caught up, the later pages have as much.
        let mut cursor = format!("&consistent={}", freshness == Freshness::Consistent);
        loop {
            let page = self.json(&format!("{first}{cursor}"))?;
            page["keys"].as_array().into_iter().flatten().try_for_each(&mut visit)?;
            copy.whole &= page["whole"] == true;
            copy.synced &= page["synced"] == true;
            let Some(next) = page["cursor"].as_str() else { return Ok(copy) };
            cursor = format!("&cursor={}", url::encode(next));
        }
    }
}
