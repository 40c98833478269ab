//! A TCP proxy on loopback that counts bytes, and misbehaves on request.

use std::io;
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::tcp::{ReadHalf, WriteHalf};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::watch;
use tokio::task::JoinSet;
use tokio_util::task::AbortOnDropHandle;

const PORTAL: &str = "HTTP/1.1 200 OK\r\ncontent-type: text/html\r\ncontent-length: 27\r\nconnection: close\r\n\r\n\
                      <html>Please sign in</html>";

/// A `&str` picks requests by how they begin, such as `"POST /v1/commit"`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    None,
    /// Every connection closes, and so does each new one.
    Cut,
    /// Connections stay open but nothing moves, until the fault ends.
    Silent,
    /// These requests arrive; their replies wait until the fault ends.
    HoldReplies(&'static str),
    /// These requests arrive; the connection closes in place of the reply.
    DropReplies(&'static str),
    /// The connection closes after this many bytes of a reply to these requests.
    Truncate(&'static str, usize),
    /// The connection closes as soon as a reply to these requests has carried this text.
    CloseAfter(&'static str, &'static str),
    /// These requests never arrive; they get 200 and a web page, as from a captive portal.
    Portal(&'static str),
}

#[derive(Default)]
struct Traffic {
    bytes: usize,
    requests: Vec<String>,
    withheld: usize,
    connections: usize,
}

pub struct Proxy {
    url: String,
    fault: watch::Sender<Fault>,
    traffic: Arc<Mutex<Traffic>>,
    _task: AbortOnDropHandle<()>,
}

impl Proxy {
    pub async fn to(station: impl AsRef<str>) -> Proxy {
        let target = station.as_ref().trim_start_matches("http://").to_owned();
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let url = format!("http://{}", listener.local_addr().unwrap());
        let (fault, faults) = watch::channel(Fault::None);
        let traffic = Arc::<Mutex<Traffic>>::default();
        let counted = traffic.clone();
        let task = tokio::spawn(async move {
            let mut connections = JoinSet::new();
            while let Ok((client, _)) = listener.accept().await {
                counted.lock().connections += 1;
                let relay =
                    Relay { faults: faults.clone(), traffic: counted.clone(), request: Mutex::default() };
                connections.spawn(relay.run(client, target.clone()));
            }
        });
        Proxy { url, fault, traffic, _task: AbortOnDropHandle::new(task) }
    }

    pub fn url(&self) -> String {
        self.url.clone()
    }

    pub fn set(&self, fault: Fault) {
        self.fault.send_replace(fault);
    }

    /// Bytes passed on, in both directions, headers included.
    pub fn bytes(&self) -> usize {
        self.traffic.lock().bytes
    }

    /// How many requests began like this.
    pub fn requests(&self, beginning: &str) -> usize {
        self.traffic.lock().requests.iter().filter(|line| line.starts_with(beginning)).count()
    }

    /// How often a reply was held, dropped, truncated or replaced by the portal's.
    pub fn withheld(&self) -> usize {
        self.traffic.lock().withheld
    }

    pub fn connections(&self) -> usize {
        self.traffic.lock().connections
    }

    pub fn reset_counts(&self) {
        *self.traffic.lock() = Traffic::default();
    }
}

struct Relay {
    faults: watch::Receiver<Fault>,
    traffic: Arc<Mutex<Traffic>>,
    /// The first line of the connection's latest request.
    request: Mutex<String>,
}

impl Relay {
    async fn run(self, mut client: TcpStream, target: String) -> io::Result<()> {
        let mut station = TcpStream::connect(target).await?;
        client.set_nodelay(true)?;
        station.set_nodelay(true)?;
        let ((from_client, mut to_client), (from_station, to_station)) = (client.split(), station.split());
        tokio::select! {
            biased;
            () = self.until(|fault| fault == Fault::Cut) => return Ok(()),
            ended = self.replies(from_station, &mut to_client) => return ended,
            caught = self.requests(from_client, to_station) => if !caught? { return Ok(()) },
        }
        self.traffic.lock().withheld += 1;
        to_client.write_all(PORTAL.as_bytes()).await
    }

    async fn until(&self, condition: impl Fn(Fault) -> bool) {
        let _ = self.faults.clone().wait_for(|fault| condition(*fault)).await;
    }

    fn concerns(&self, beginning: &str) -> bool {
        self.request.lock().starts_with(beginning)
    }

    /// Ends with true when the portal has caught a request.
    async fn requests(&self, mut from: ReadHalf<'_>, mut to: WriteHalf<'_>) -> io::Result<bool> {
        let mut buffer = vec![0; 1 << 16];
        loop {
            let length = from.read(&mut buffer).await?;
            let bytes = &buffer[..length];
            if bytes.starts_with(b"GET /") || bytes.starts_with(b"POST /") {
                let line = String::from_utf8_lossy(bytes).lines().next().unwrap().to_owned();
                self.traffic.lock().requests.push(line.clone());
                *self.request.lock() = line;
            }
            self.until(|fault| fault != Fault::Silent).await;
            let caught = matches!(*self.faults.borrow(), Fault::Portal(which) if self.concerns(which));
            if length == 0 || caught {
                return Ok(length > 0);
            }
            self.traffic.lock().bytes += length;
            to.write_all(bytes).await?;
        }
    }

    async fn replies(&self, mut from: ReadHalf<'_>, to: &mut WriteHalf<'_>) -> io::Result<()> {
        let held = |fault| match fault {
            Fault::HoldReplies(which) => self.concerns(which),
            _ => fault == Fault::Silent,
        };
        let (mut buffer, mut passed) = (vec![0; 1 << 16], 0);
        loop {
            let length = from.read(&mut buffer).await?;
            if buffer[..length].starts_with(b"HTTP/1.1 ") {
                passed = 0;
            }
            let fault = *self.faults.borrow();
            let allowed = match fault {
                Fault::DropReplies(which) if self.concerns(which) => 0,
                Fault::Truncate(which, bytes) if self.concerns(which) => {
                    length.min(bytes.saturating_sub(passed))
                }
                _ => length,
            };
            self.traffic.lock().withheld += usize::from(allowed < length || (length > 0 && held(fault)));
            self.until(|fault| !held(fault)).await;
            self.traffic.lock().bytes += allowed;
            to.write_all(&buffer[..allowed]).await?;
            passed += allowed;
            let carries = |text| String::from_utf8_lossy(&buffer[..length]).contains(text);
            let closes =
                matches!(fault, Fault::CloseAfter(which, text) if self.concerns(which) && carries(text));
            if length == 0 || allowed < length || closes {
                return Ok(());
            }
        }
    }
}
