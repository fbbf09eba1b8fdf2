//! HTTP/1.1 on a blocking thread: framing, access, and the routes.

mod access;
mod client;
pub mod framing;
mod kv;
mod members;
pub mod request;
mod response;
mod server;
pub mod url;

pub(super) use access::AccessControl;
pub use client::{HttpAnswer, HttpAnswer as Answer, HttpClient, HttpClient as Client};
pub(super) use server::{refusal, serve};
