//! Stands in for `tls` in a build without it. None of these types can be made.

use super::tls_settings::TlsSettings;
use std::io;
use std::net::TcpStream;
use std::path::Path;

const MISSING: &str = "TLS needs a build with the default feature 'tls'";

/// A node's certificate and authorities.
pub enum Tls {}

/// The authorities that a client trusts.
#[derive(Clone)]
pub enum Trust {}

/// One encrypted connection.
pub enum Session {}

/// A caller's handshake that failed.
pub struct FailedHandshake {
    pub error: io::Error,
    pub by_peer: bool,
}

impl Tls {
    pub(crate) fn load(_: &TlsSettings, _: Option<&str>) -> Result<Self, String> {
        Err(MISSING.into())
    }

    pub fn accept(&self, _: &TcpStream) -> Result<Session, FailedHandshake> {
        match *self {}
    }

    pub fn call(&self, _: &str) -> io::Result<Session> {
        match *self {}
    }

    pub(super) fn check_peer(&self, _: &Session) -> Result<(), String> {
        match *self {}
    }

    pub fn expires_s(&self) -> Option<u64> {
        match *self {}
    }
}

impl Trust {
    /// Always fails.
    pub fn load(_: &Path) -> Result<Self, String> {
        Err(MISSING.into())
    }

    pub fn call(&self, _: &str) -> io::Result<Session> {
        match *self {}
    }
}

impl Session {
    pub(crate) fn shake_hands(&mut self, _: &TcpStream) -> io::Result<()> {
        match *self {}
    }

    pub(crate) fn is_handshaking(&self) -> bool {
        match *self {}
    }

    pub(crate) fn open(&mut self, _: &[u8]) -> io::Result<Vec<u8>> {
        match *self {}
    }

    pub(crate) fn take_output(&mut self) -> Vec<u8> {
        match *self {}
    }

    pub fn is_with_peer(&self) -> bool {
        match *self {}
    }

    pub(crate) fn read(&mut self, _: impl io::Read, _: &mut [u8]) -> io::Result<usize> {
        match *self {}
    }

    pub(crate) fn seal(&mut self, _: &[u8]) -> io::Result<Vec<u8>> {
        match *self {}
    }

    pub(crate) fn farewell(&mut self) -> Vec<u8> {
        match *self {}
    }
}
