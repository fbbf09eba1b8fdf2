//! Reads heads and bodies from a stream, within limits of size, time and memory. Requests and
//! answers are framed alike.

use kvnode_detector::wire::framing::timed_out;
use kvnode_support::budget::{Budget, Claim};
use kvnode_support::os::clock::{self, Nanos};
use std::io::{self, Read};

pub(crate) const MAX_HEAD: usize = 16 * 1024;
pub(crate) const MAX_HEADERS: usize = 100;

static BODIES: Budget = Budget::new();

/// Why a message cannot be read. The stream is of no use afterwards.
#[derive(Debug, PartialEq)]
pub enum FramingError {
    /// The connection ended or failed, so there is nobody to answer.
    Closed,
    /// The status to answer with, and why.
    Refuse(u16, String),
}

pub(crate) fn refuse<T>(status: u16, why: impl Into<String>) -> Result<T, FramingError> {
    Err(FramingError::Refuse(status, why.into()))
}

/// How the end of a body is found.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum BodyLength {
    Unstated,
    Exactly(usize),
    Chunked,
}

impl BodyLength {
    /// Refuses whatever two parsers could frame differently.
    pub fn of(headers: &[httparse::Header]) -> Result<Self, FramingError> {
        let mut length = Self::Unstated;
        for header in headers {
            let value = header.value.trim_ascii();
            let stated = if header.name.eq_ignore_ascii_case("transfer-encoding") {
                if !value.eq_ignore_ascii_case(b"chunked") {
                    return refuse(501, "the only Transfer-Encoding supported is chunked");
                }
                Self::Chunked
            } else if header.name.eq_ignore_ascii_case("content-length") {
                if value.is_empty() || !value.iter().all(u8::is_ascii_digit) {
                    return refuse(400, "Content-Length must be a whole number");
                }
                Self::Exactly(String::from_utf8_lossy(value).parse().unwrap_or(usize::MAX))
            } else {
                continue;
            };
            if length != Self::Unstated && (length != stated || stated == Self::Chunked) {
                return refuse(400, "the headers disagree on the length of the body");
            }
            length = stated;
        }
        Ok(length)
    }
}

/// A body, and its share of the memory for bodies.
#[derive(Debug)]
pub struct HttpBody {
    pub bytes: Vec<u8>,
    claim: Claim,
}

/// A buffered stream that HTTP messages are read from. Its buffer bounds the size of a head.
pub struct HttpReader<S> {
    /// The connection.
    pub stream: S,
    buffer: Box<[u8]>,
    start: usize,
    end: usize,
    /// When reading gives up. The stream's own timeout sets how often this is looked at.
    pub deadline: Nanos,
}

impl<S: Read> HttpReader<S> {
    /// Nothing is read yet.
    pub fn new(stream: S) -> Self {
        Self { stream, buffer: vec![0; MAX_HEAD].into(), start: 0, end: 0, deadline: Nanos::MAX }
    }

    /// Gives up the buffer, and whatever is pending in it.
    pub(crate) fn into_stream(self) -> S {
        self.stream
    }

    /// Bytes read and not yet consumed.
    pub fn pending(&self) -> &[u8] {
        &self.buffer[self.start..self.end]
    }

    /// Drops the first `count` pending bytes.
    pub fn consume(&mut self, count: usize) {
        self.start += count;
    }

    /// Reads once more.
    pub fn fill(&mut self) -> Result<(), FramingError> {
        self.buffer.copy_within(self.start..self.end, 0);
        self.end -= self.start;
        self.start = 0;
        if self.end == MAX_HEAD {
            return refuse(431, format!("the head is longer than {MAX_HEAD} bytes"));
        }
        while clock::now() < self.deadline {
            match self.stream.read(&mut self.buffer[self.end..]) {
                Ok(count @ 1..) => {
                    self.end += count;
                    return Ok(());
                }
                Err(error) if timed_out(&error) || error.kind() == io::ErrorKind::Interrupted => {}
                _ => return Err(FramingError::Closed),
            }
        }
        refuse(408, "the message took too long to arrive")
    }

    fn line(&mut self) -> Result<Vec<u8>, FramingError> {
        loop {
            if let Some(end) = self.pending().iter().position(|&byte| byte == b'\n') {
                let line = self.pending()[..end].strip_suffix(b"\r").map(<[u8]>::to_vec);
                self.consume(end + 1);
                return line
                    .map_or_else(|| refuse(400, "a line of a chunked body must end in CRLF"), Ok);
            }
            self.fill()?;
        }
    }

    /// Memory is claimed as bytes arrive, so a length that is only announced costs nothing.
    fn extend(
        &mut self,
        body: &mut HttpBody,
        count: usize,
        limit: usize,
    ) -> Result<(), FramingError> {
        let Some(target) = body.bytes.len().checked_add(count).filter(|&total| total <= limit)
        else {
            return refuse(413, format!("the body is longer than {limit} bytes"));
        };
        while body.bytes.len() < target {
            if self.pending().is_empty() {
                self.fill()?;
            }
            let part = self.pending().len().min(target - body.bytes.len());
            if !body.claim.resize(body.bytes.len() + part) {
                return refuse(503, "too many large bodies at once; try again");
            }
            body.bytes.extend_from_slice(&self.pending()[..part]);
            self.consume(part);
        }
        Ok(())
    }

    /// A body of unstated length runs to the end of the stream.
    pub fn body(&mut self, length: BodyLength, limit: usize) -> Result<HttpBody, FramingError> {
        let mut body = HttpBody { bytes: Vec::new(), claim: BODIES.claim() };
        match length {
            BodyLength::Exactly(count) => self.extend(&mut body, count, limit)?,
            BodyLength::Chunked => self.chunks(&mut body, limit)?,
            BodyLength::Unstated => loop {
                match self.extend(&mut body, 1, limit) {
                    Ok(()) => {}
                    Err(FramingError::Closed) => break,
                    Err(other) => return Err(other),
                }
            },
        }
        Ok(body)
    }

    fn chunks(&mut self, body: &mut HttpBody, limit: usize) -> Result<(), FramingError> {
        loop {
            let line = self.line()?;
            let digits =
                line.split(|&byte| byte == b';').next().unwrap_or_default().trim_ascii_end();
            if digits.is_empty() || !digits.iter().all(u8::is_ascii_hexdigit) {
                return refuse(400, "a chunk's size must be hexadecimal");
            }
            match usize::from_str_radix(&String::from_utf8_lossy(digits), 16).unwrap_or(usize::MAX)
            {
                0 => break,
                size => self.extend(body, size, limit)?,
            }
            if !self.line()?.is_empty() {
                return refuse(400, "a chunk is longer than its size");
            }
        }
        for _ in 0..=MAX_HEADERS {
            if self.line()?.is_empty() {
                return Ok(());
            }
        }
        refuse(431, format!("more than {MAX_HEADERS} trailers"))
    }
}
