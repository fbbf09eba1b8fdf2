//! One HTTP request on a connection of its own.
//!
//! It reads the reply itself, since a build without default features has no httparse.

use kvnode_detector::wire::client;
use kvnode_support::os::socket;
use kvnode_values::address::Address;
use std::io::{self, Read, Write};
use std::time::{Duration, Instant};

const LONGEST_ANSWER: usize = 4 << 20;

/// A request, ready to send.
pub(super) struct HttpProbe {
    address: Address,
    request: String,
}

/// What a server answered.
pub(super) struct HttpReply {
    pub status: u16,
    pub body: String,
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
        let method = if body.is_some() { "POST" } else { "GET" };
        let path = if path.is_empty() { "/" } else { path };
        let rest = body
            .map_or("\r\n".into(), |body| format!("Content-Length: {}\r\n\r\n{body}", body.len()));
        Ok(Self {
            address: address.parse().map_err(|why| bad(&format!("has no usable host: {why}")))?,
            request: format!(
                "{method} {path} HTTP/1.0\r\nHost: {host}\r\nConnection: close\r\n{rest}"
            ),
        })
    }

    pub(super) fn ask(&self, patience: Duration) -> io::Result<HttpReply> {
        let until = Instant::now() + patience;
        let mut stream = client::connect_to(&self.address, patience)?;
        stream.set_write_timeout(Some(patience))?;
        stream.write_all(self.request.as_bytes())?;
        let mut bytes = Vec::new();
        let mut chunk = [0; 64 * 1024];
        loop {
            if !socket::await_input(&stream, until.saturating_duration_since(Instant::now())) {
                return Err(io::ErrorKind::TimedOut.into());
            }
            let count = stream.read(&mut chunk)?;
            bytes.extend(&chunk[..count]);
            let has_ended = count == 0 || bytes.len() >= LONGEST_ANSWER;
            match parse(&bytes, has_ended) {
                Some(reply) => return Ok(reply),
                None if has_ended => {
                    return Err(io::Error::other("it is not HTTP, or is cut short"));
                }
                None => {}
            }
        }
    }
}

/// What stands before the first `mark`, and moves `rest` past it.
fn take_until<'a>(rest: &mut &'a [u8], mark: &[u8]) -> Option<&'a [u8]> {
    let at = rest.windows(mark.len()).position(|window| window == mark)?;
    let before = &rest[..at];
    *rest = &rest[at + mark.len()..];
    Some(before)
}

/// `None` until the answer is whole.
fn parse(mut rest: &[u8], has_ended: bool) -> Option<HttpReply> {
    let head = String::from_utf8_lossy(take_until(&mut rest, b"\r\n\r\n")?).to_lowercase();
    let status = head.strip_prefix("http/")?.split_whitespace().nth(1)?.parse().ok()?;
    let header = |name: &str| head.lines().find_map(|line| Some(line.strip_prefix(name)?.trim()));
    let body = match (header("transfer-encoding:"), header("content-length:")) {
        _ if status == 204 || status == 304 => Vec::new(),
        (Some("chunked"), _) => join_chunks(rest)?,
        (_, Some(length)) => rest.get(..length.parse().ok()?)?.into(),
        _ => has_ended.then(|| rest.into())?,
    };
    Some(HttpReply { status, body: String::from_utf8_lossy(&body).into_owned() })
}

fn join_chunks(mut rest: &[u8]) -> Option<Vec<u8>> {
    let mut body = Vec::new();
    loop {
        let line = str::from_utf8(take_until(&mut rest, b"\r\n")?).ok()?;
        let length = usize::from_str_radix(line.split(';').next()?.trim(), 16).ok()?;
        if length == 0 {
            return Some(body);
        }
        body.extend(rest.get(..length)?);
        rest = rest[length..].strip_prefix(b"\r\n")?;
    }
}

#[cfg(test)]
mod tests {
    use super::parse;

    #[test]
    fn an_answer_is_whole_as_soon_as_its_framing_says_so() {
        for framed in [
            "Content-Length: 5\r\n\r\nhello",
            "Transfer-Encoding: Chunked\r\n\r\n2\r\nhe\r\n3;x\r\nllo\r\n0\r\n",
        ] {
            let bytes = format!("HTTP/1.1 503 Busy\r\n{framed}").into_bytes();
            assert!((0..bytes.len()).all(|cut| parse(&bytes[..cut], false).is_none()));
            let reply = parse(&bytes, false).unwrap();
            assert_eq!((reply.status, &*reply.body), (503, "hello"));
        }
        let unframed = b"HTTP/1.0 200 OK\r\n\r\nhello";
        assert!(parse(unframed, false).is_none() && parse(unframed, true).unwrap().body == "hello");
    }
}
