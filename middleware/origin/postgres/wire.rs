//! PostgreSQL's messages, sent and received on a socket.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll};

use bytes::{Buf, Bytes, BytesMut};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, ReadBuf};

use super::connection::Fault;

const HEADER_BYTES: usize = 5;
const READ_BYTES: usize = 16 << 10;
const AUTHENTICATION_OK: &[u8] = b"R\0\0\0\x08\0\0\0\0";

pub trait Socket: AsyncRead + AsyncWrite + Unpin + Send + Sync + 'static {}
impl<T: AsyncRead + AsyncWrite + Unpin + Send + Sync + 'static> Socket for T {}

pub struct Wire {
    socket: Box<dyn Socket>,
    received: BytesMut,
}

impl From<io::Error> for Fault {
    fn from(error: io::Error) -> Fault {
        Fault::Lost(error.to_string())
    }
}

impl Wire {
    pub fn new(socket: impl Socket) -> Wire {
        Wire { socket: Box::new(socket), received: BytesMut::new() }
    }

    /// The socket for `tokio-postgres`, once the login is over.
    pub fn hand_over(self) -> LoggedIn {
        let unread = [AUTHENTICATION_OK, &self.received].concat().into();
        LoggedIn { socket: self.socket, unread, has_started: false }
    }

    pub async fn send(&mut self, write: impl FnOnce(&mut BytesMut) -> io::Result<()>) -> Result<(), Fault> {
        let mut out = BytesMut::new();
        write(&mut out)?;
        self.socket.write_all(&out).await?;
        Ok(self.socket.flush().await?)
    }

    pub async fn receive(&mut self) -> Result<(u8, Bytes), Fault> {
        loop {
            if let Some(mut header) = self.received.get(..HEADER_BYTES) {
                let (tag, length) = (header.get_u8(), header.get_u32() as usize + 1);
                if length < HEADER_BYTES {
                    return Err(Fault::garbled());
                }
                if self.received.len() >= length {
                    // A copy, so that one small value does not keep a whole buffer alive.
                    let body = Bytes::copy_from_slice(&self.received[HEADER_BYTES..length]);
                    self.received.advance(length);
                    return if tag == b'E' { Err(refusal(&body)) } else { Ok((tag, body)) };
                }
            }
            self.received.reserve(READ_BYTES);
            if self.socket.read_buf(&mut self.received).await? == 0 {
                return Err(Fault::Lost("the server closed the connection".into()));
            }
        }
    }
}

fn refusal(body: &[u8]) -> Fault {
    let field = |name: u8| {
        let found = body.split(|byte| *byte == 0).find_map(|field| field.strip_prefix(&[name]));
        String::from_utf8_lossy(found.unwrap_or_default())
    };
    Fault::Lost(format!("{}, SQLSTATE {}", field(b'M'), field(b'C')))
}

/// `tokio-postgres` always begins with a start-up message, in one write. This drops it, and answers that the
/// login has succeeded.
pub struct LoggedIn {
    socket: Box<dyn Socket>,
    unread: Bytes,
    has_started: bool,
}

impl AsyncRead for LoggedIn {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        if self.unread.is_empty() {
            return Pin::new(&mut self.socket).poll_read(context, buffer);
        }
        let length = self.unread.len().min(buffer.remaining());
        buffer.put_slice(&self.unread.split_to(length));
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for LoggedIn {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        if std::mem::replace(&mut self.has_started, true) {
            Pin::new(&mut self.socket).poll_write(context, bytes)
        } else {
            Poll::Ready(Ok(bytes.len()))
        }
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.socket).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.socket).poll_shutdown(context)
    }
}
