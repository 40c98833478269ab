//! Answers the requests that a station gets most of, below the router: a row, an event stream, and small posts.
//!
//! A cached read then costs little more than its system calls, and an idle link keeps no HTTP buffers. At the first
//! request that is anything else, or that is not let in, the connection goes to the router with that request unread.

use std::future::poll_fn;
use std::io::{self, Write};
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::Poll;
use std::time::{Instant, SystemTime};

use axum::http::StatusCode;
use axum::response::Response;
use chrono::{DateTime, Utc};
use http_body_util::BodyExt;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWriteExt, ReadBuf};
use tokio::time::sleep;

use super::body::{Arrived, Room};
use super::connections::Activity;
use super::encoding::Encoding;
use super::patient::Patient;
use super::reply::EVENT_STREAM;
use super::simple::{Parsed, Simple, parse};
use super::{direct, host, row};
use crate::station::clock::wall_ms;
use crate::station::core::Core;
use crate::station::links::Tap;

/// Room for a token and a usual body.
const RECEIVE_BYTES: usize = 8 << 10;
/// Replies to pipelined requests are sent together, up to this size.
const FLUSH_BYTES: usize = 64 << 10;

/// What becomes of a connection.
pub enum Next {
    Router,
    Events(Tap),
    Close,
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
    fn put_status(&mut self, status: StatusCode) {
        let now = SystemTime::now();
        if self.date.0 != wall_ms(now) / 1_000 {
            self.date =
                (wall_ms(now) / 1_000, DateTime::<Utc>::from(now).format("%a, %d %b %Y %T GMT").to_string());
        }
        let reason = status.canonical_reason().unwrap_or_default();
        for part in ["HTTP/1.1 ", status.as_str(), " ", reason, "\r\ndate: ", &self.date.1] {
            self.out.extend_from_slice(part.as_bytes());
        }
    }

    fn put_head(&mut self, status: u16, media_type: &str) {
        self.put_status(StatusCode::from_u16(status).unwrap_or_default());
        self.out.extend_from_slice(b"\r\ncontent-type: ");
        self.out.extend_from_slice(media_type.as_bytes());
    }

    async fn put_response(&mut self, response: Response) {
        let (head, body) = response.into_parts();
        let body = body.collect().await.unwrap_or_default().to_bytes();
        self.put_status(head.status);
        for (name, value) in &head.headers {
            for part in [&b"\r\n"[..], name.as_str().as_bytes(), b": ", value.as_bytes()] {
                self.out.extend_from_slice(part);
            }
        }
        if head.status != StatusCode::NO_CONTENT {
            let _ = write!(self.out, "\r\ncontent-length: {}", body.len());
        }
        self.out.extend_from_slice(b"\r\n\r\n");
        self.out.extend_from_slice(&body);
    }

    /// `None` when the request was answered, and the connection stays with the door.
    async fn answer(
        &mut self,
        core: &Arc<Core>,
        request: &Simple<'_>,
        connection: &mut Patient,
    ) -> Option<Next> {
        if !request.host.and_then(host::name_in).is_some_and(|name| core.takes_host(name)) {
            return Some(Next::Router);
        }
        let Ok(caller) = core.admit(request.authorization).await else {
            return Some(Next::Router);
        };
        if let Some(body) = request.body {
            let (content_encoding, encoding) =
                (request.content_encoding, Encoding::accepting(request.accept_encoding));
            let body =
                Arrived { bytes: body.into(), content_encoding, caller, encoding, room: Room::default() };
            tokio::select! {
            biased;
            response = direct::post(core, request.path, body) => self.put_response(response).await,
            () = connection.hung_up() => return Some(Next::Close),
            }
            return None;
        }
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

pub async fn converse(core: &Arc<Core>, connection: &mut Patient, activity: &Activity) -> io::Result<Next> {
    let (mut received, mut replies) = (Vec::with_capacity(RECEIVE_BYTES), Replies::default());
    let (mut timer, mut closing) =
        (pin!(sleep(core.config.limits.request_time)), pin!(activity.closing.cancelled()));
    loop {
        tokio::select! {
            biased;
            read = connection.read_buf(&mut received) => if read? == 0 { return Ok(Next::Close) },
            () = activity.overdue(timer.as_mut()) => return Ok(Next::Close),
            () = &mut closing => return Ok(Next::Close),
        }
        if !activity.begin_request() {
            return Ok(Next::Close);
        }
        let mut taken = 0;
        let next = loop {
            match parse(&received[taken..], core.config.limits.body) {
                Parsed::Partial => break None,
                Parsed::Other => break Some(Next::Router),
                Parsed::Simple(request, length) => match replies.answer(core, &request, connection).await {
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
                if taken > 0 {
                    activity.note_sent();
                }
                connection.put_back(received);
                return Ok(Next::Router);
            }
            Some(next) => return Ok(next),
            None if received.is_empty() => activity.end_reply(),
            // The next request has begun.
            None if taken > 0 => activity.note_sent(),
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
