//! A connection in replication mode, which `tokio-postgres` cannot make.

use bytes::{Buf, BufMut, Bytes, BytesMut};
use postgres_protocol::message::frontend;

use super::address::Address;
use super::connection::{Fault, Server};
use super::wire::Wire;

pub struct Walsender {
    wire: Wire,
}

impl Walsender {
    pub async fn connect(address: &Address, server: &Server) -> Result<Walsender, Fault> {
        let options = format!("{} -c statement_timeout=0 -c lock_timeout=0", address.options);
        let settings = [("replication", "database"), ("application_name", "hotcell"), ("options", &options)];
        let mut wire = address.log_in(&server.endpoint, &settings).await?;
        while wire.receive().await?.0 != b'Z' {}
        Ok(Walsender { wire })
    }

    /// Runs a command, and returns its last row. For one that starts streaming, it returns once that has begun.
    pub async fn command(&mut self, command: &str) -> Result<Vec<String>, Fault> {
        self.wire.send(|out| frontend::query(command, out)).await?;
        let mut row = Vec::new();
        loop {
            match self.wire.receive().await? {
                (b'D', body) => row = columns(body).ok_or_else(Fault::garbled)?,
                (b'Z' | b'W', _) => return Ok(row),
                _ => {}
            }
        }
    }

    /// The next message of the stream. Nothing is lost if the call is dropped half-way.
    pub async fn streamed(&mut self) -> Result<Bytes, Fault> {
        loop {
            match self.wire.receive().await? {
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
        self.wire.send(|out| frontend::CopyData::new(status).map(|message| message.write(out))).await
    }
}

fn columns(mut body: Bytes) -> Option<Vec<String>> {
    let count = body.try_get_u16().ok()?;
    let column = |_| {
        let length = usize::try_from(body.try_get_i32().ok()?).unwrap_or(0);
        (length <= body.len()).then(|| String::from_utf8_lossy(&body.split_to(length)).into_owned())
    };
    (0..count).map(column).collect()
}
