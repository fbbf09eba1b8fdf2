//! HTTP/1.1 on a blocking thread: framing, access, and the routes.

mod client;
pub mod framing;
mod gate;
mod kv;
mod members;
pub mod request;
mod response;
mod server;
pub mod url;

pub use client::{Answer, Client};
pub(super) use gate::Gate;
pub(super) use server::{refusal, serve};
