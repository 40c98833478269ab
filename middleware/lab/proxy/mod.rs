//! A loopback proxy that stands for one network link: it delays, throttles and counts bytes, and breaks
//! HTTP/1.1 exchanges on demand. It knows nothing of what they carry.

mod connection;
mod framing;
#[cfg(test)]
mod tests;
mod wire;

use std::collections::VecDeque;
use std::io;
use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::oneshot;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;
use tokio_util::task::AbortOnDropHandle;

use wire::Wire;

/// Beyond this many waiting mishaps, the oldest is forgotten.
const MAX_ARMED: usize = 16;

/// The link's quality in each direction. All its connections share the speed.
#[derive(Clone, Copy, Debug, Default)]
pub struct Shape {
    pub delay: Duration,
    pub bytes_per_second: Option<u64>,
}

/// What can happen to one request or to its reply.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mishap {
    DropRequest,
    /// The request arrives late, even if its sender has given up by then.
    DelayRequest(Duration),
    /// Half of the request arrives, and the connection closes.
    CutRequest,
    /// A copy arrives on a connection of its own, this much later.
    DuplicateRequest(Duration),
    DropReply,
    DelayReply(Duration),
    CutReply,
    /// An earlier cacheable reply to the same URL comes again or, with none, this reply comes twice.
    DuplicateReply,
}

/// Bytes carried so far: HTTP with its headers, without TCP's.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Traffic {
    pub up: u64,
    pub down: u64,
}

/// Stops listening, and closes its connections, when it is dropped.
pub struct Proxy {
    address: SocketAddr,
    link: Arc<Link>,
    _listener: AbortOnDropHandle<()>,
}

struct Link {
    up: Wire,
    down: Wire,
    state: Mutex<LinkState>,
}

struct LinkState {
    target: Option<SocketAddr>,
    /// Ends the connections that are open now.
    cut: CancellationToken,
    armed: VecDeque<Armed>,
    /// The latest cacheable reply, with the first line of its request.
    cached: Option<(Vec<u8>, Vec<u8>)>,
}

struct Armed {
    mishap: Mishap,
    prefix: &'static str,
    struck: oneshot::Sender<()>,
}

impl Proxy {
    /// Listens on a free port. It closes every connection until [`Proxy::aim`] has given it a server.
    pub async fn start(shape: Shape) -> io::Result<Proxy> {
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await?;
        let address = listener.local_addr()?;
        let state =
            LinkState { target: None, cut: CancellationToken::new(), armed: VecDeque::new(), cached: None };
        let link = Arc::new(Link { up: Wire::new(shape), down: Wire::new(shape), state: Mutex::new(state) });
        let listener = AbortOnDropHandle::new(tokio::spawn(accept(listener, link.clone())));
        Ok(Proxy { address, link, _listener: listener })
    }

    pub fn url(&self) -> String {
        format!("http://{}", self.address)
    }

    /// Says where new connections go: to a server, or nowhere while that is down.
    pub fn aim(&self, target: Option<SocketAddr>) {
        self.link.state.lock().target = target;
    }

    pub fn traffic(&self) -> Traffic {
        Traffic { up: self.link.up.carried(), down: self.link.down.carried() }
    }

    /// Lets `mishap` befall the next request that starts with `prefix`, such as `POST /v1/commit`.
    /// The receiver hears when it has; dropping it calls the mishap off.
    pub fn arm(&self, mishap: Mishap, prefix: &'static str) -> oneshot::Receiver<()> {
        let (struck, receiver) = oneshot::channel();
        let armed = &mut self.link.state.lock().armed;
        if armed.len() == MAX_ARMED {
            armed.pop_front();
        }
        armed.push_back(Armed { mishap, prefix, struck });
        receiver
    }

    /// Closes every open connection.
    pub fn cut(&self) {
        std::mem::take(&mut self.link.state.lock().cut).cancel();
    }

    /// Holds all bytes back for a while, as a buffer would, and then delivers them.
    pub fn stall(&self, duration: Duration) {
        let until = Instant::now() + duration;
        self.link.up.hold_until(until);
        self.link.down.hold_until(until);
    }

    /// Lets nothing through for a while, not even the end of a connection, and then closes them all.
    pub async fn silence(&self, duration: Duration) {
        let until = Instant::now() + duration;
        self.link.up.lose_until(until);
        self.link.down.lose_until(until);
        tokio::time::sleep_until(until).await;
        self.cut();
    }
}

impl Drop for Proxy {
    fn drop(&mut self) {
        self.cut();
    }
}

impl Link {
    async fn connect(&self) -> io::Result<TcpStream> {
        let target = self.state.lock().target.ok_or(io::ErrorKind::ConnectionRefused)?;
        TcpStream::connect(target).await
    }

    fn take_mishap(&self, request: &[u8]) -> Option<Mishap> {
        let armed = &mut self.state.lock().armed;
        armed.retain(|armed| !armed.struck.is_closed());
        let index = armed.iter().position(|armed| request.starts_with(armed.prefix.as_bytes()))?;
        let Armed { mishap, struck, .. } = armed.remove(index)?;
        struck.send(()).ok().map(|()| mishap)
    }
}

async fn accept(listener: TcpListener, link: Arc<Link>) {
    loop {
        let Ok((client, _)) = listener.accept().await else {
            // Out of file descriptors, most likely. Some will close.
            tokio::time::sleep(Duration::from_millis(50)).await;
            continue;
        };
        let (link, cut) = (link.clone(), link.state.lock().cut.clone());
        tokio::spawn(cut.run_until_cancelled_owned(async move { connection::relay(client, &link).await }));
    }
}
