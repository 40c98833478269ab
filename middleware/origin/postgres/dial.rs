//! Opens a socket to a server, with TLS if it is wanted.

use std::time::Duration;

use bytes::BytesMut;
use postgres_protocol::message::frontend;
use socket2::{SockRef, TcpKeepalive};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use super::address::Endpoint;
use super::connection::Fault;
use super::parameters::Parameters;
use super::tls::{self, Mode, Tls};
use super::wire::Wire;

/// How long a silent server is waited for.
const SILENCE: Duration = Duration::from_secs(20);

pub struct Dialer {
    tls: Option<Tls>,
    keepalive: Option<TcpKeepalive>,
    #[cfg_attr(not(target_os = "linux"), allow(dead_code, reason = "only Linux has the option"))]
    user_timeout: Duration,
}

pub struct Channel {
    pub wire: Wire,
    /// What ties a login to the server's certificate.
    pub binding: Option<Vec<u8>>,
    /// Why TLS failed, if `sslmode=prefer` has gone on without it.
    pub tls_fault: Option<Fault>,
}

impl Channel {
    fn plain(wire: Wire) -> Channel {
        Channel { wire, binding: None, tls_fault: None }
    }
}

impl Dialer {
    pub fn new(parameters: &Parameters<'_>) -> Result<Dialer, String> {
        let positive = |name| {
            let number = parameters.number::<i32>(name)?;
            Ok::<_, String>(number.filter(|number| *number > 0).map(i32::unsigned_abs))
        };
        let seconds = |seconds: u32| Duration::from_secs(seconds.into());
        let mut keepalive = TcpKeepalive::new()
            .with_time(positive("keepalives_idle")?.map_or(SILENCE / 2, seconds))
            .with_interval(positive("keepalives_interval")?.map_or(SILENCE / 10, seconds));
        if let Some(count) = positive("keepalives_count")? {
            keepalive = keepalive.with_retries(count);
        }
        Ok(Dialer {
            tls: Tls::new(parameters)?,
            keepalive: (parameters.number("keepalives")? != Some(0)).then_some(keepalive),
            user_timeout: positive("tcp_user_timeout")?
                .map_or(SILENCE, |ms| Duration::from_millis(ms.into())),
        })
    }

    pub async fn dial(&self, endpoint: &Endpoint) -> Result<Channel, Fault> {
        #[cfg(unix)]
        if endpoint.is_socket() {
            let path = format!("{}/.s.PGSQL.{}", endpoint.host, endpoint.port);
            return Ok(Channel::plain(Wire::new(tokio::net::UnixStream::connect(path).await?)));
        }
        let mut socket = self.connect(endpoint).await?;
        let Some(tls) = &self.tls else { return Ok(Channel::plain(Wire::new(socket))) };
        if tls.direct {
            // Before PostgreSQL 17, a server must be asked first. The checks are the same either way.
            match encrypt(tls, endpoint, socket).await {
                Ok(channel) => return Ok(channel),
                Err(_) => socket = self.connect(endpoint).await?,
            }
        }
        let mut request = BytesMut::new();
        frontend::ssl_request(&mut request);
        socket.write_all(&request).await?;
        match socket.read_u8().await? {
            b'S' => match encrypt(tls, endpoint, socket).await {
                Err(fault) if tls.mode == Mode::Prefer => {
                    let wire = Wire::new(self.connect(endpoint).await?);
                    Ok(Channel { tls_fault: Some(fault), ..Channel::plain(wire) })
                }
                encrypted => encrypted,
            },
            b'N' if tls.mode == Mode::Prefer => Ok(Channel::plain(Wire::new(socket))),
            b'N' => Err(Fault::Lost("the server does not support TLS, which sslmode requires".into())),
            _ => Err(Fault::Lost("the server answered the request for TLS with an error".into())),
        }
    }

    async fn connect(&self, endpoint: &Endpoint) -> std::io::Result<TcpStream> {
        let socket = match endpoint.ip {
            Some(ip) => TcpStream::connect((ip, endpoint.port)).await?,
            None => TcpStream::connect((endpoint.host.as_str(), endpoint.port)).await?,
        };
        socket.set_nodelay(true)?;
        if let Some(keepalive) = &self.keepalive {
            SockRef::from(&socket).set_tcp_keepalive(keepalive)?;
        }
        #[cfg(target_os = "linux")]
        SockRef::from(&socket).set_tcp_user_timeout(Some(self.user_timeout))?;
        Ok(socket)
    }
}

async fn encrypt(tls: &Tls, endpoint: &Endpoint, socket: TcpStream) -> Result<Channel, Fault> {
    let stream = tls.shake_hands(&endpoint.host, socket).await;
    let failed = |error| Fault::Lost(format!("TLS failed: {error}; see to sslmode and sslrootcert"));
    let stream = stream.map_err(failed)?;
    Ok(Channel { binding: tls::channel_binding(&stream), wire: Wire::new(stream), tls_fault: None })
}
