//! A bare connection, so that making the load costs as little for HTTP as it does for Redis.

use std::net::SocketAddr;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

pub struct Wire {
    stream: TcpStream,
    received: Vec<u8>,
}

fn find(bytes: &[u8], wanted: &str) -> Option<usize> {
    str::from_utf8(bytes).ok()?.find(wanted)
}

/// The text between the first `before` and the next quotation mark.
pub fn quoted<'a>(text: &'a str, before: &str) -> &'a str {
    text.split_once(before)
        .and_then(|(_, rest)| rest.split('"').next())
        .unwrap_or_else(|| panic!("no {before} in {text}"))
}

impl Wire {
    pub async fn to(address: SocketAddr) -> Wire {
        let stream = TcpStream::connect(address).await.unwrap();
        stream.set_nodelay(true).unwrap();
        Wire { stream, received: Vec::with_capacity(1 << 10) }
    }

    pub async fn send(&mut self, text: &str) {
        self.stream.write_all(text.as_bytes()).await.unwrap();
    }

    async fn receive(&mut self) {
        self.received.reserve(1 << 10);
        assert!(self.stream.read_buf(&mut self.received).await.unwrap() > 0, "the server hung up");
    }

    fn take(&mut self, count: usize) -> String {
        let rest = self.received.split_off(count);
        String::from_utf8(std::mem::replace(&mut self.received, rest)).unwrap()
    }

    /// All that arrives up to the end of `end`.
    pub async fn until(&mut self, end: &str) -> String {
        loop {
            match find(&self.received, end) {
                Some(at) => return self.take(at + end.len()),
                None => self.receive().await,
            }
        }
    }

    /// The body of the reply, which must be a success.
    pub async fn post(&mut self, path: &str, body: &str) -> String {
        self.send(&format!(
            "POST {path} HTTP/1.1\r\nhost: localhost\r\ncontent-length: {}\r\n\r\n{body}",
            body.len()
        ))
        .await;
        let head = self.until("\r\n\r\n").await;
        let length =
            head.lines().find_map(|line| line.strip_prefix("content-length: ")).unwrap().parse().unwrap();
        while self.received.len() < length {
            self.receive().await;
        }
        let body = self.take(length);
        assert!(head.starts_with("HTTP/1.1 200"), "{head}{body}");
        body
    }

    /// An event stream, and its link's name.
    pub async fn link(address: SocketAddr) -> (Wire, String) {
        let mut wire = Wire::to(address).await;
        wire.send("GET /v1/events HTTP/1.1\r\nhost: localhost\r\n\r\n").await;
        let link = quoted(&wire.until("heartbeat_ms").await, "\"link\":\"").to_owned();
        (wire, link)
    }

    /// Takes a lease on a row for a link.
    pub async fn hold(&mut self, link: &str, key: i64) -> String {
        self.post("/v1/read", &format!(r#"{{"link":"{link}","rows":[{{"table":"item","key":[{key}]}}]}}"#))
            .await
    }

    /// Commits an update that depends on nothing.
    pub async fn restock(&mut self, key: i64) {
        self.post(
            "/v1/commit",
            &format!(r#"{{"writes":[{{"op":"update","table":"item","key":[{key}],"add":{{"stock":1}}}}]}}"#),
        )
        .await;
    }

    /// A Redis connection that is told when a key that it has read changes.
    pub async fn tracking(address: SocketAddr) -> Wire {
        let mut wire = Wire::to(address).await;
        wire.send("HELLO 3\r\nCLIENT TRACKING on\r\n").await;
        wire.until("+OK\r\n").await;
        wire
    }

    pub async fn redis_get(&mut self, key: i64) {
        self.send(&format!("GET {key}\r\nPING\r\n")).await;
        self.until("+PONG\r\n").await;
    }

    pub async fn redis_set(&mut self, key: i64) {
        self.send(&format!("SET {key} {:0>200}\r\n", fastrand::u64(..))).await;
        self.until("+OK\r\n").await;
    }
}
