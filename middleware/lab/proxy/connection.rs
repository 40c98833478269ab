//! Relays one connection, and carries out the mishaps that befall its exchanges.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::net::tcp::ReadHalf;
use tokio::time::{sleep, timeout};

use super::framing::{self, Framed};
use super::wire::{Inlet, PIECE_BYTES};
use super::{Link, Mishap};

/// How long a connection stays open after it has lost a message. Its client might otherwise wait for minutes.
const LINGER: Duration = Duration::from_millis(100);
const COPY_TIMEOUT: Duration = Duration::from_secs(5);

/// The request whose reply comes next.
struct Awaited {
    line: Vec<u8>,
    mishap: Option<Mishap>,
}

pub async fn relay(mut client: TcpStream, link: &Arc<Link>) -> io::Result<()> {
    let mut server = link.connect().await?;
    client.set_nodelay(true)?;
    server.set_nodelay(true)?;
    let (from_client, to_client) = client.split();
    let (from_server, to_server) = server.split();
    let (up, deliver_up) = link.up.open(to_server);
    let (down, deliver_down) = link.down.open(to_client);
    let awaited = Mutex::new(None);
    let upward = async {
        // The server answers the end of the requests by ending its replies.
        _ = tokio::join!(relay_requests(from_client, up, link, &awaited), deliver_up);
        std::future::pending().await
    };
    let downward = async { tokio::join!(relay_replies(from_server, down, link, &awaited), deliver_down).1 };
    tokio::select! {
        ended = upward => ended,
        ended = downward => ended,
    }
}

async fn relay_requests(
    mut client: ReadHalf<'_>,
    up: Inlet<'_>,
    link: &Arc<Link>,
    awaited: &Mutex<Option<Awaited>>,
) -> io::Result<()> {
    let mut buffer = Vec::new();
    loop {
        let length = match framing::request(&buffer) {
            Framed::Whole(length) => length,
            Framed::Partial if read_more(&mut client, &mut buffer).await? => continue,
            Framed::Partial => return Ok(()),
            Framed::Opaque => break,
        };
        let request = &buffer[..length];
        let mishap = link.take_mishap(request);
        *awaited.lock() = Some(Awaited { line: framing::first_line(request).to_vec(), mishap });
        match mishap {
            Some(Mishap::DropRequest) => {
                sleep(LINGER).await;
                return Ok(());
            }
            Some(Mishap::CutRequest) => return up.send(&request[..length / 2]).await,
            Some(Mishap::DelayRequest(delay)) => sleep(delay).await,
            Some(Mishap::DuplicateRequest(delay)) => {
                _ = tokio::spawn(send_copy(link.clone(), request.to_vec(), delay))
            }
            _ => {}
        }
        up.send(request).await?;
        buffer.drain(..length);
    }
    loop {
        up.send(&buffer).await?;
        buffer.clear();
        if !read_more(&mut client, &mut buffer).await? {
            return Ok(());
        }
    }
}

async fn relay_replies(
    mut server: ReadHalf<'_>,
    down: Inlet<'_>,
    link: &Link,
    awaited: &Mutex<Option<Awaited>>,
) -> io::Result<()> {
    let mut piece = Vec::new();
    while read_more(&mut server, &mut piece).await? {
        let begins_reply = awaited.lock().take();
        if let Some(Awaited { line, mishap }) = begins_reply {
            let cacheable = framing::whole_reply_is_cacheable(&piece);
            match mishap {
                Some(Mishap::DropReply) => {
                    sleep(LINGER).await;
                    return Ok(());
                }
                Some(Mishap::CutReply) => return down.send(&piece[..piece.len() * 3 / 4]).await,
                Some(Mishap::DelayReply(delay)) => sleep(delay).await,
                Some(Mishap::DuplicateReply) if cacheable.is_some() => {
                    let earlier = link.state.lock().cached.clone().filter(|cached| cached.0 == line);
                    return down.send(&earlier.map_or_else(|| piece.repeat(2), |cached| cached.1)).await;
                }
                _ => {}
            }
            if cacheable == Some(true) {
                link.state.lock().cached = Some((line, piece.clone()));
            }
        }
        down.send(&piece).await?;
        piece.clear();
    }
    Ok(())
}

/// False at the end of the stream.
async fn read_more(socket: &mut ReadHalf<'_>, buffer: &mut Vec<u8>) -> io::Result<bool> {
    buffer.reserve(PIECE_BYTES);
    Ok(socket.read_buf(buffer).await? > 0)
}

async fn send_copy(link: Arc<Link>, request: Vec<u8>, delay: Duration) -> io::Result<()> {
    sleep(delay).await;
    let mut server = link.connect().await?;
    server.write_all(&request).await?;
    // A server may abandon a request whose sender has gone, so wait until the reply begins.
    timeout(COPY_TIMEOUT, server.read_u8()).await?.map(drop)
}
