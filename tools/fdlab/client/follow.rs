//! Long polls of a member that go on through its restarts, for `kv watch` and `members --watch`.

use super::flags::member_endpoint;
use super::member_client::{MemberClient, MemberEndpoint};
use crate::render::progress::say;
use kvnode_cluster::http::url;
use kvnode_support::cli::{Args, Context, Flag, Result};
use kvnode_support::terminal::warn;
use serde_json::Value;
use std::time::Duration;

const POLL: Duration = Duration::from_secs(20);
const FIRST_RETRY: Duration = Duration::from_millis(50);
const LONGEST_RETRY: Duration = Duration::from_secs(1);

/// What a poll brought.
pub(super) enum Polled {
    /// The answer to a request with no cursor. After the first, it stands for what was missed.
    Start(Value),
    Next(Value),
}

/// Follows one route from cursor to cursor.
pub(super) struct Follower<'a> {
    /// Its files are read again after a failure, since a token or an authority may have been rotated.
    args: &'a Args,
    addr: Flag,
    token: Option<String>,
    client: MemberClient,
    /// The route and its query, up to and including a `?` or a `&`.
    target: String,
    cursor: Option<String>,
    /// Until the member has answered once, a failure is the user's to mend.
    has_answered: bool,
}

fn patient_client(endpoint: &MemberEndpoint) -> MemberClient {
    MemberEndpoint { timeout: endpoint.timeout + POLL, ..endpoint.clone() }.client()
}

impl<'a> Follower<'a> {
    /// Follows the member that the flag `addr` names.
    pub(super) fn new(args: &'a Args, addr: Flag, target: String) -> Result<Self> {
        let endpoint = member_endpoint(args, addr)?;
        let client = patient_client(&endpoint);
        Ok(Self {
            args,
            addr,
            token: endpoint.token,
            client,
            target,
            cursor: None,
            has_answered: false,
        })
    }

    /// True if the token is a new one.
    fn reread_credentials(&mut self) -> bool {
        let Ok(endpoint) = member_endpoint(self.args, self.addr) else { return false };
        self.client = patient_client(&endpoint);
        std::mem::replace(&mut self.token, endpoint.token) != self.token
    }

    pub(super) fn poll(&mut self) -> Result<Polled> {
        let mut retry = FIRST_RETRY;
        loop {
            let resume = self.cursor.as_ref().map_or("timeout_ms=0".into(), |cursor| {
                format!("since={}&timeout_ms={}", url::encode(cursor), POLL.as_millis())
            });
            let answer = self.client.http.request("GET", &format!("{}{resume}", self.target), &[]);
            let status = answer.as_ref().ok().map(|answer| answer.status);
            match self.client.successful(answer) {
                Ok(body) => {
                    if retry > FIRST_RETRY {
                        say("Connected again.");
                    }
                    return self.take(&body);
                }
                Err(_) if status == Some(410) => {
                    warn("some changes were missed: the member restarted, or this fell behind");
                    self.cursor = None;
                }
                Err(_) if status == Some(401) && self.reread_credentials() => {}
                Err(exit) if self.has_answered && status.is_none_or(|status| status >= 500) => {
                    if retry == FIRST_RETRY {
                        warn(format!("{exit}; trying again"));
                    }
                    std::thread::sleep(retry);
                    self.reread_credentials();
                    retry = (2 * retry).min(LONGEST_RETRY);
                }
                Err(exit) => return Err(exit),
            }
        }
    }

    fn take(&mut self, body: &[u8]) -> Result<Polled> {
        let answer: Value = serde_json::from_slice(body).context("the answer is not JSON")?;
        let cursor = answer["cursor"].as_str().ok_or("it has no cursor").context("the answer")?;
        self.has_answered = true;
        Ok(match self.cursor.replace(cursor.into()) {
            None => Polled::Start(answer),
            Some(_) => Polled::Next(answer),
        })
    }
}
