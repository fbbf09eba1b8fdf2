//! One HTTP request on a connection of its own.

use crate::http::{HttpAnswer, HttpClient};
use kvnode_values::address::Address;
use std::io;
use std::time::Duration;

/// A request, ready to send.
pub(super) struct HttpProbe {
    address: Address,
    path: String,
    body: Option<String>,
}

impl HttpProbe {
    pub(super) fn new(url: &str, body: Option<&str>) -> Result<Self, String> {
        let bad = |why: &str| format!("'{url}' {why}");
        let rest = url.strip_prefix("http://").filter(|rest| !rest.contains(char::is_whitespace));
        let rest = rest.ok_or(bad(
            "must be like http://127.0.0.1:8080/path; for anything else, use curl as a command",
        ))?;
        let (host, path) = rest.split_at(rest.find('/').unwrap_or(rest.len()));
        let has_port = host.rsplit_once(':').is_some_and(|(_, port)| !port.contains(']'));
        let address = if has_port { host.into() } else { format!("{host}:80") };
        Ok(Self {
            address: address.parse().map_err(|why| bad(&format!("has no usable host: {why}")))?,
            path: if path.is_empty() { "/" } else { path }.into(),
            body: body.map(Into::into),
        })
    }

    pub(super) fn ask(&self, patience: Duration) -> io::Result<HttpAnswer> {
        let method = if self.body.is_some() { "POST" } else { "GET" };
        let body = self.body.as_deref().unwrap_or_default().as_bytes();
        let mut client = HttpClient::new(self.address.clone(), None, None, patience);
        client.request_with(method, &self.path, &[("Connection", "close")], body)
    }
}
