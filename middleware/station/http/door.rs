//! Answers the two requests that a station gets most of, below the router: a row, and an event stream.
//!
//! A cached read then costs little more than its system calls, and an idle link keeps no HTTP buffers. At the first request that
//! is anything else, or that fails, the connection goes to the router with that request still unread.

use std::future::poll_fn;
use std::io::{self, Write};
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::Poll;
use std::time::{Instant, SystemTime};

use chrono::{DateTime, Utc};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWriteExt, ReadBuf};
use tokio::time::sleep;

use super::patient::Patient;
use super::reply::EVENT_STREAM;
use super::row;
use crate::station::clock::wall_ms;
use crate::station::core::Core;
use crate::station::links::Tap;

const MAX_HEAD_BYTES: usize = 8 << 10;
const MAX_HEADERS: usize = 24;
/// Replies to pipelined requests are sent together, up to this size.
const FLUSH_BYTES: usize = 64 << 10;

/// What becomes of a connection.
pub enum Next {
    Router,
    Events(Tap),
    Close,
}

/// The headers that matter to a request that the door takes.
#[derive(Default)]
struct Simple<'a> {
    path: &'a str,
    host: Option<&'a [u8]>,
    authorization: Option<&'a [u8]>,
    if_none_match: Option<&'a [u8]>,
    cache_control: Option<&'a [u8]>,
    last_event_id: Option<&'a [u8]>,
}

enum Parsed<'a> {
    Simple(Simple<'a>, usize),
    Partial,
    Other,
}

fn parse(bytes: &[u8]) -> Parsed<'_> {
    let mut headers = [httparse::EMPTY_HEADER; MAX_HEADERS];
    let mut request = httparse::Request::new(&mut headers);
    let length = match request.parse(bytes) {
        Ok(httparse::Status::Complete(length)) => length,
        Ok(httparse::Status::Partial) if bytes.len() < MAX_HEAD_BYTES => return Parsed::Partial,
        _ => return Parsed::Other,
    };
    let path = request.path.unwrap_or_default();
    let is_taken = path == "/v1/events" || (path.starts_with("/v1/tables/") && !path.contains(['?', '#']));
    if request.method != Some("GET") || request.version != Some(1) || !is_taken {
        return Parsed::Other;
    }
    let mut simple = Simple { path, ..Simple::default() };
    for httparse::Header { name, value } in request.headers.iter() {
        let is = |known: &str| name.eq_ignore_ascii_case(known);
        let slot = match () {
            () if is("host") => &mut simple.host,
            () if is("authorization") => &mut simple.authorization,
            () if is("if-none-match") => &mut simple.if_none_match,
            () if is("cache-control") => &mut simple.cache_control,
            () if is("last-event-id") => &mut simple.last_event_id,
            () if is("connection") && value.eq_ignore_ascii_case(b"keep-alive") => continue,
            () if ["connection", "origin", "content-length", "transfer-encoding"].into_iter().any(is) => {
                return Parsed::Other;
            }
            () => continue,
        };
        if slot.replace(value).is_some() {
            return Parsed::Other;
        }
    }
    Parsed::Simple(simple, length)
}

/// Replies that are ready to be written.
#[derive(Default)]
struct Replies {
    out: Vec<u8>,
    body: Vec<u8>,
    /// The `Date` header, and the second for which it holds.
    date: (u64, String),
}

impl Replies {
    fn put_head(&mut self, status: u16, media_type: &str) {
        let now = SystemTime::now();
        if self.date.0 != wall_ms(now) / 1_000 {
            self.date =
                (wall_ms(now) / 1_000, DateTime::<Utc>::from(now).format("%a, %d %b %Y %T GMT").to_string());
        }
        let status = match status {
            200 => "200 OK",
            304 => "304 Not Modified",
            _ => "404 Not Found",
        };
        for part in ["HTTP/1.1 ", status, "\r\ndate: ", &self.date.1, "\r\ncontent-type: ", media_type] {
            self.out.extend_from_slice(part.as_bytes());
        }
    }

    /// `None` when the request was answered, and the connection stays with the door.
    async fn answer(&mut self, core: &Arc<Core>, request: &Simple<'_>) -> Option<Next> {
        if !core.takes_host(request.host) {
            return Some(Next::Router);
        }
        let Ok(caller) = core.callers.identify(request.authorization).await else {
            return Some(Next::Router);
        };
        if request.path == "/v1/events" {
            let last_event_id = request.last_event_id.and_then(|id| str::from_utf8(id).ok());
            let Ok(tap) = core.open_link(&caller, last_event_id, Instant::now()) else {
                return Some(Next::Router);
            };
            self.put_head(200, EVENT_STREAM);
            self.out.extend_from_slice(b"\r\ncache-control: no-store\r\nx-accel-buffering: no");
            self.out.extend_from_slice(b"\r\nconnection: close\r\ntransfer-encoding: chunked\r\n\r\n");
            return Some(Next::Events(tap));
        }
        let Ok(served) = row::serve(core, &caller, request.path, request.cache_control).await else {
            return Some(Next::Router);
        };
        self.body.clear();
        let (status, media_type) = row::put_body(&served, request.if_none_match, &mut self.body);
        self.put_head(status, media_type);
        let _ =
            write!(self.out, "\r\ncache-control: {}\r\netag: \"{}\"", row::CACHE_CONTROL, served.shown.tag);
        if status != 304 {
            let _ = write!(self.out, "\r\ncontent-length: {}", self.body.len());
        }
        self.out.extend_from_slice(b"\r\n\r\n");
        self.out.extend_from_slice(&self.body);
        None
    }

    async fn flush(&mut self, connection: &mut Patient) -> io::Result<()> {
        connection.write_all(&self.out).await?;
        self.out.clear();
        self.out.shrink_to(FLUSH_BYTES);
        self.body.shrink_to(FLUSH_BYTES);
        connection.flush().await
    }
}

pub async fn converse(core: &Arc<Core>, connection: &mut Patient) -> io::Result<Next> {
    let (mut received, mut replies) = (Vec::with_capacity(1 << 10), Replies::default());
    let patience = core.config.limits.request_time;
    let (mut idle, mut draining) = (pin!(sleep(patience)), pin!(core.draining.cancelled()));
    loop {
        tokio::select! {
            biased;
            read = connection.read_buf(&mut received) => if read? == 0 { return Ok(Next::Close) },
            () = &mut idle => return Ok(Next::Close),
            () = &mut draining => return Ok(Next::Close),
        }
        let mut taken = 0;
        let next = loop {
            match parse(&received[taken..]) {
                Parsed::Partial => break None,
                Parsed::Other => break Some(Next::Router),
                Parsed::Simple(request, length) => match replies.answer(core, &request).await {
                    None => taken += length,
                    next => break next,
                },
            }
            if replies.out.len() > FLUSH_BYTES {
                replies.flush(connection).await?;
            }
            if taken == received.len() {
                break None;
            }
        };
        replies.flush(connection).await?;
        received.drain(..taken);
        match next {
            Some(Next::Router) => {
                connection.unread = received.into();
                return Ok(Next::Router);
            }
            Some(next) => return Ok(next),
            None if taken > 0 => idle.as_mut().reset(tokio::time::Instant::now() + patience),
            None => {}
        }
    }
}

/// Writes a link's events until it ends, or the client hangs up.
pub async fn pump(connection: &mut Patient, tap: Tap) -> io::Result<()> {
    loop {
        let next = poll_fn(|context| match tap.poll_next(context) {
            Poll::Pending => {
                Pin::new(&mut *connection).poll_read(context, &mut ReadBuf::new(&mut [0])).map(|_| None)
            }
            ready => ready,
        });
        let events = next.await.unwrap_or_default();
        let mut chunk = Vec::with_capacity(events.len() + 16);
        let _ = write!(chunk, "{:x}\r\n", events.len());
        chunk.extend_from_slice(&events);
        chunk.extend_from_slice(b"\r\n");
        connection.write_all(&chunk).await?;
        connection.flush().await?;
        if events.is_empty() {
            return connection.shutdown().await;
        }
    }
}
