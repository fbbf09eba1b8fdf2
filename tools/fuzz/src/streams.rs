//! What arrives on a socket means the same however it is cut into packets.

use kvnode_cluster::http::request::HttpRequest;
use kvnode_cluster::http::url;
use kvnode_cluster::runtime::net::http_framing::{FramingError, HttpReader};
use kvnode_detector::wire::framing::Lines;
use kvnode_detector::wire::message::Message;
use std::io::{self, Read};

/// Hands out so many bytes at a time.
struct Packets<'a>(&'a [u8], u64);

impl Read for Packets<'_> {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        (&mut self.0).take(self.1).read(out)
    }
}

fn whole_and_cut(input: &[u8]) -> [Packets<'_>; 2] {
    [Packets(input, u64::MAX), Packets(input, 1 + input.len() as u64 % 61)]
}

pub fn lines(input: &[u8]) {
    let [whole, cut] = whole_and_cut(input).map(|mut stream| {
        let mut lines = Lines::new(700);
        let mut found = Vec::new();
        while lines.fill(&mut stream).is_ok_and(|count| count > 0) {
            while let Some(line) = lines.next_line() {
                found.push(line.to_vec());
            }
        }
        found
    });
    assert_eq!(whole, cut);
    for message in whole.iter().filter_map(|line| Message::parse(line).ok()) {
        let line = message.to_line();
        assert_eq!(Message::parse(&line).map(|again| again.to_line()).as_ref(), Ok(&line));
    }
}

pub fn http(input: &[u8]) {
    let [whole, cut] = whole_and_cut(input).map(|stream| {
        let mut reader = HttpReader::new(stream);
        let mut next = || -> Result<_, FramingError> {
            let request = HttpRequest::read(&mut reader)?;
            let body = reader.body(request.length, 256)?.bytes;
            Ok((url::decode(&request.path, false), request.parameter("prefix"), body))
        };
        std::iter::from_fn(|| next().ok()).collect::<Vec<_>>()
    });
    assert_eq!(whole, cut);
    for path in whole.into_iter().filter_map(|request| request.0.ok()) {
        assert_eq!(url::decode(&url::encode(&path), true), Ok(path));
    }
}
