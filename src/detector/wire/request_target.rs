//! The second word of an HTTP request, for a member's port and the metrics port.

/// A path with its query, or a whole URL, as a client sends to a proxy.
#[derive(Debug, PartialEq)]
pub struct RequestTarget<'a> {
    /// The host and port of a whole URL.
    pub authority: Option<&'a str>,
    pub path: &'a str,
    pub query: &'a str,
}

impl<'a> RequestTarget<'a> {
    pub fn parse(target: &'a str) -> Self {
        let (path, query) = target.split_once('?').unwrap_or((target, ""));
        let is_http =
            |scheme: &str| ["http", "https"].iter().any(|it| scheme.eq_ignore_ascii_case(it));
        let Some((_, rest)) = path.split_once("://").filter(|(scheme, _)| is_http(scheme)) else {
            return Self { authority: None, path, query };
        };
        let (authority, path) = rest.find('/').map_or((rest, "/"), |at| rest.split_at(at));
        Self { authority: Some(authority), path, query }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_whole_url_has_the_same_path_and_query() {
        for (target, authority, path, query) in [
            ("/kv/http://a?b", None, "/kv/http://a", "b"),
            ("HTTP://host:1/ready", Some("host:1"), "/ready", ""),
            ("https://[::1]/kv/?prefix=a/", Some("[::1]"), "/kv/", "prefix=a/"),
            ("http://host?next=/ready", Some("host"), "/", "next=/ready"),
        ] {
            assert_eq!(RequestTarget::parse(target), RequestTarget { authority, path, query });
        }
    }
}
