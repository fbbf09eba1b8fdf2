//! Who may use the HTTP routes.

use super::request::HttpRequest;
use super::response::{Response, RouteResult};
use kvnode_detector::secure::credentials::Keyring;
use kvnode_values::address::Address;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

/// Decides who may use the routes: whoever has a token or, if there is none, anyone but
/// another site's page.
pub(crate) struct AccessControl {
    keyring: Arc<Keyring>,
    /// On loopback: the one name besides `localhost` that a request may call this node by.
    local_name: Option<String>,
}

fn host_of(authority: &str) -> &str {
    let port = authority.rfind(':').filter(|_| !authority.ends_with(']'));
    authority[..port.unwrap_or(authority.len())].trim_matches(['[', ']'])
}

impl AccessControl {
    pub(crate) fn new(keyring: Arc<Keyring>, bound: SocketAddr, advertised: &Address) -> Self {
        Self { keyring, local_name: bound.ip().is_loopback().then(|| advertised.host().into()) }
    }

    pub(super) fn admit(&self, request: &HttpRequest, is_encrypted: bool) -> RouteResult<()> {
        let credentials = self.keyring.current();
        // Probes seldom can send a token or check a certificate, and these two tell little.
        let is_probe = request.is_probe();
        if credentials.requires_tls() && !is_encrypted && !is_probe {
            return Err(Response::error(403, "this member requires TLS; use https://"));
        } else if credentials.client_tokens.is_empty() {
            return self.refuse_other_sites(request);
        }
        let given = request.authorization.as_deref().and_then(|value| value.split_once(' '));
        let given = given
            .filter(|(scheme, _)| scheme.eq_ignore_ascii_case("bearer"))
            .map_or("", |(_, given)| given.trim());
        if credentials.client_tokens.contains(given) || is_probe {
            Ok(())
        } else if !credentials.read_tokens.contains(given) {
            Err(Response::error(401, "send the client token as 'Authorization: Bearer TOKEN'")
                .header("WWW-Authenticate", "Bearer"))
        } else if request.only_reads() {
            Ok(())
        } else {
            Err(Response::error(403, "this token is read-only; nothing was written"))
        }
    }

    /// Without a token, any page open in the user's browser could otherwise use the node.
    fn refuse_other_sites(&self, request: &HttpRequest) -> RouteResult<()> {
        let same_origin = |origin: &String| {
            origin.split_once("://").map(|(_, authority)| authority) == request.host.as_deref()
        };
        let from_elsewhere =
            !request.origin.as_ref().is_none_or(|origin| origin != "null" && same_origin(origin))
                || matches!(request.fetch_site.as_deref(), Some("cross-site" | "same-site"));
        // A site can point its own name at 127.0.0.1, and its pages then count as ours.
        let foreign_name =
            self.local_name.as_ref().zip(request.host.as_deref().map(host_of)).is_some_and(
                |(own, host)| {
                    let known = host.is_empty()
                        || host.eq_ignore_ascii_case("localhost")
                        || host.eq_ignore_ascii_case(own);
                    // Every site's name has a dot.
                    !known && host.parse::<IpAddr>().is_err() && host.contains('.')
                },
            );
        match (from_elsewhere, foreign_name) {
            (true, _) => Err(Response::error(403, "requests from another site's page are refused")),
            (_, true) => Err(Response::error(
                403,
                "this Host name is refused; use localhost or an IP address, or set a client token",
            )),
            _ => Ok(()),
        }
    }
}
