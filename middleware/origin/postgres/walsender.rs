//! A connection in replication mode, which `tokio-postgres` cannot make. It uses the same TLS as the others.

use bytes::{Buf, BufMut, Bytes, BytesMut};
use postgres_protocol::authentication::md5_hash;
use postgres_protocol::authentication::sasl::{ChannelBinding, SCRAM_SHA_256, ScramSha256};
use postgres_protocol::message::frontend;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio_postgres::tls::{MakeTlsConnect, TlsConnect};

use super::address::{Address, Endpoint};
use super::connection::{Fault, Server};
use super::tls::Mode;

const HEADER_BYTES: usize = 5;
const READ_BYTES: usize = 16 << 10;

trait Socket: AsyncRead + AsyncWrite + Unpin + Send + Sync {}
impl<T: AsyncRead + AsyncWrite + Unpin + Send + Sync> Socket for T {}

pub struct Walsender {
    socket: Box<dyn Socket>,
    received: BytesMut,
}

impl From<std::io::Error> for Fault {
    fn from(error: std::io::Error) -> Fault {
        Fault::Lost(error.to_string())
    }
}

impl Walsender {
    pub async fn connect(address: &Address, server: &Server) -> Result<Walsender, Fault> {
        let socket = dial(address, &server.endpoint).await?;
        let mut walsender = Walsender { socket, received: BytesMut::new() };
        let options = format!("{} -c statement_timeout=0 -c lock_timeout=0", address.options);
        let parameters = [
            ("user", server.user.as_str()),
            ("database", &server.database),
            ("replication", "database"),
            ("client_encoding", "UTF8"),
            ("application_name", "hotcell"),
            ("options", &options),
        ];
        walsender.send(|out| frontend::startup_message(parameters, out)).await?;
        walsender.authenticate(address, &server.user).await?;
        while walsender.receive().await?.0 != b'Z' {}
        Ok(walsender)
    }

    async fn authenticate(&mut self, address: &Address, user: &str) -> Result<(), Fault> {
        let password = address.password.as_deref().unwrap_or_default().as_bytes();
        let (method, request) = self.challenge().await?;
        match method {
            0 => return Ok(()),
            3 => self.send(|out| frontend::password_message(password, out)).await?,
            5 => {
                let hash = md5_hash(
                    user.as_bytes(),
                    password,
                    request[..].try_into().map_err(|_| Fault::garbled())?,
                );
                self.send(|out| frontend::password_message(hash.as_bytes(), out)).await?;
            }
            10 => {
                let mut scram = ScramSha256::new(password, ChannelBinding::unsupported());
                self.send(|out| frontend::sasl_initial_response(SCRAM_SHA_256, scram.message(), out)).await?;
                scram.update(&self.challenge().await?.1)?;
                self.send(|out| frontend::sasl_response(scram.message(), out)).await?;
                scram.finish(&self.challenge().await?.1)?;
            }
            _ => return Err(Fault::Lost("the server asks for neither a password nor a certificate".into())),
        }
        if self.challenge().await?.0 == 0 { Ok(()) } else { Err(Fault::garbled()) }
    }

    /// The next authentication message: its method, and the rest.
    async fn challenge(&mut self) -> Result<(u32, Bytes), Fault> {
        let (tag, mut body) = self.receive().await?;
        let method = body.try_get_u32().ok().filter(|_| tag == b'R').ok_or_else(Fault::garbled)?;
        Ok((method, body))
    }

    /// Runs a command, and returns its last row. For one that starts streaming, it returns once that has begun.
    pub async fn command(&mut self, command: &str) -> Result<Vec<String>, Fault> {
        self.send(|out| frontend::query(command, out)).await?;
        let mut row = Vec::new();
        loop {
            match self.receive().await? {
                (b'D', body) => row = columns(body).ok_or_else(Fault::garbled)?,
                (b'Z' | b'W', _) => return Ok(row),
                _ => {}
            }
        }
    }

    /// The next message of the stream. Nothing is lost if the call is dropped half-way.
    pub async fn streamed(&mut self) -> Result<Bytes, Fault> {
        loop {
            match self.receive().await? {
                (b'd', body) => return Ok(body),
                (b'c' | b'C', _) => return Err(Fault::Lost("the server ended the change stream".into())),
                _ => {}
            }
        }
    }

    /// Tells the server that the WAL up to here is written, flushed and applied, and so need not be kept.
    pub async fn confirm(&mut self, position: u64) -> Result<(), Fault> {
        let mut status = BytesMut::from(&b"r"[..]);
        [position, position, position, 0].into_iter().for_each(|field| status.put_u64(field));
        status.put_u8(0);
        self.send(|out| frontend::CopyData::new(status).map(|message| message.write(out))).await
    }

    async fn send(&mut self, write: impl FnOnce(&mut BytesMut) -> std::io::Result<()>) -> Result<(), Fault> {
        let mut out = BytesMut::new();
        write(&mut out)?;
        self.socket.write_all(&out).await?;
        Ok(self.socket.flush().await?)
    }

    async fn receive(&mut self) -> Result<(u8, Bytes), Fault> {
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
                return Err(Fault::Lost("the server closed the change stream".into()));
            }
        }
    }
}

async fn dial(address: &Address, endpoint: &Endpoint) -> Result<Box<dyn Socket>, Fault> {
    #[cfg(unix)]
    if endpoint.is_socket() {
        let path = format!("{}/.s.PGSQL.{}", endpoint.host, endpoint.port);
        return Ok(Box::new(tokio::net::UnixStream::connect(path).await?));
    }
    let mut socket = TcpStream::connect((endpoint.host.as_str(), endpoint.port)).await?;
    socket.set_nodelay(true)?;
    if address.mode != Mode::Disable {
        let mut request = BytesMut::new();
        frontend::ssl_request(&mut request);
        socket.write_all(&request).await?;
        if socket.read_u8().await? == b'S' {
            let Ok(connector) =
                MakeTlsConnect::<TcpStream>::make_tls_connect(&mut address.connector.clone(), &endpoint.host);
            return Ok(Box::new(connector.connect(socket).await?));
        }
        if address.mode != Mode::Prefer {
            return Err(Fault::Lost("the server does not support TLS".into()));
        }
    }
    Ok(Box::new(socket))
}

fn columns(mut body: Bytes) -> Option<Vec<String>> {
    let count = body.try_get_u16().ok()?;
    let column = |_| {
        let length = usize::try_from(body.try_get_i32().ok()?).unwrap_or(0);
        (length <= body.len()).then(|| String::from_utf8_lossy(&body.split_to(length)).into_owned())
    };
    (0..count).map(column).collect()
}

fn refusal(body: &[u8]) -> Fault {
    let field = |name: u8| {
        let found = body.split(|byte| *byte == 0).find_map(|field| field.strip_prefix(&[name]));
        String::from_utf8_lossy(found.unwrap_or_default())
    };
    Fault::Lost(format!("{}, SQLSTATE {}", field(b'M'), field(b'C')))
}
