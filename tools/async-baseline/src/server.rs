//! Answers pings, GET and SET: a task a connection.

use crate::clock;
use crate::log::Log;
use crate::wire::{Message, read_line};
use serde_json::json;
use std::collections::HashMap;
use std::io;
use std::sync::{Arc, Mutex};
use std::time::Duration;
use tokio::io::{AsyncWriteExt, BufReader};
use tokio::net::{TcpListener, TcpStream};

struct Server {
    map: Mutex<HashMap<String, String>>,
    log: Option<Log>,
}

pub async fn accept(listener: TcpListener, log: Option<Log>) {
    let server = Arc::new(Server { map: Mutex::default(), log });
    loop {
        match listener.accept().await {
            Ok((stream, _)) => drop(tokio::spawn(server.clone().serve(stream))),
            Err(_) => tokio::time::sleep(Duration::from_millis(10)).await,
        }
    }
}

impl Server {
    async fn serve(self: Arc<Self>, stream: TcpStream) -> io::Result<()> {
        stream.set_nodelay(true)?;
        let (mut stream, mut line) = (BufReader::new(stream), Vec::new());
        while read_line(&mut stream, &mut line).await? {
            let answer = match serde_json::from_slice(&line) {
                Ok(message) => self.answer(message),
                Err(error) => Message::Error { error: error.to_string() },
            };
            stream.write_all(answer.encode(&mut line)).await?;
        }
        Ok(())
    }

    fn answer(&self, message: Message) -> Message {
        let map = || self.map.lock().expect("no task panics with the lock");
        let note = |name, key: &str, ok: Option<bool>| {
            self.log.iter().for_each(|log| log.send_kv(name, json!({ "key": key, "ok": ok })));
        };
        match message {
            Message::HeartbeatPing { seq, .. } => {
                Message::HeartbeatAck { seq, ts_ms: Some(clock::wall_ms() as i64) }
            }
            Message::KvGet { key } => {
                note("kv_get", &key, None);
                let value = map().get(&key).cloned();
                note("kv_resp", &key, Some(value.is_some()));
                Message::KvGetResp { key, ok: value.is_some(), value }
            }
            Message::KvSet { key, value } => {
                note("kv_set", &key, None);
                map().insert(key.clone(), value);
                note("kv_resp", &key, Some(true));
                Message::KvSetResp { key, ok: true }
            }
            _ => Message::Error { error: "not a request".into() },
        }
    }
}
