//! Accepts connections until the station is told to stop.

use std::io;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use hyper::server::conn::http1;
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use tokio::io::AsyncReadExt;
use tokio::net::{TcpListener, TcpStream};
use tokio::time::{sleep, timeout};
use tokio_rustls::TlsAcceptor;
use tokio_util::task::TaskTracker;

use super::door::{self, Next};
use super::patient::{Patient, Stream};
use super::router;
use crate::station::core::Core;
use crate::station::links::Tap;

/// How long requests under way get to finish when the station stops.
const DRAIN_TIME: Duration = Duration::from_secs(5);
/// The largest head of a request: room for the largest token.
const MAX_HEAD_BYTES: usize = 64 << 10;
/// After refusing a body, the station reads on for this long, so that the sender gets to see the refusal.
const LINGER: Duration = Duration::from_secs(2);

struct Server {
    core: Arc<Core>,
    router: Router,
    tls: Option<TlsAcceptor>,
}

pub async fn serve(
    core: &Arc<Core>,
    listener: TcpListener,
    tls: Option<TlsAcceptor>,
    shutdown: impl Future<Output = ()>,
) {
    let server = Arc::new(Server { core: core.clone(), router: router(core), tls });
    let (connections, mut shutdown) = (TaskTracker::new(), pin!(shutdown));
    loop {
        let accepted = tokio::select! {
            accepted = listener.accept() => accepted,
            () = &mut shutdown => break,
        };
        match accepted {
            Ok((stream, _)) if connections.len() < core.config.limits.connections => {
                connections.spawn(server.clone().attend(stream));
            }
            Ok((stream, _)) => server.turn_away(stream),
            Err(error)
                if matches!(
                    error.kind(),
                    io::ErrorKind::ConnectionAborted | io::ErrorKind::ConnectionReset
                ) => {}
            Err(error) => {
                tracing::warn!("a connection could not be accepted ({error}); raise the limit on open files");
                sleep(Duration::from_millis(200)).await;
            }
        }
    }
    drop(listener);
    core.drain();
    connections.close();
    let _ = timeout(DRAIN_TIME, connections.wait()).await;
}

impl Server {
    async fn attend(self: Arc<Server>, stream: TcpStream) {
        // Boxed, so that the task of an idle link holds only what `pump` needs.
        if let Ok(Some((mut connection, tap))) = Box::pin(self.converse(stream)).await {
            let _ = door::pump(&mut connection, tap).await;
        }
    }

    async fn converse(&self, stream: TcpStream) -> io::Result<Option<(Patient, Tap)>> {
        stream.set_nodelay(true)?;
        let patience = self.core.config.limits.request_time;
        let stream: Box<dyn Stream> = match &self.tls {
            Some(tls) => Box::new(Box::pin(timeout(patience, tls.accept(stream))).await??),
            None => Box::new(stream),
        };
        let mut connection = Patient::new(stream, patience);
        match door::converse(&self.core, &mut connection).await? {
            Next::Events(tap) => return Ok(Some((connection, tap))),
            Next::Router => Box::pin(self.route(connection)).await,
            Next::Close => {}
        }
        Ok(None)
    }

    async fn route(&self, mut connection: Patient) {
        let mut http = http1::Builder::new();
        http.timer(TokioTimer::new())
            .header_read_timeout(self.core.config.limits.request_time)
            .max_buf_size(MAX_HEAD_BYTES);
        {
            let service = TowerToHyperService::new(self.router.clone());
            let mut serving = pin!(http.serve_connection(TokioIo::new(&mut connection), service));
            if self.core.draining.run_until_cancelled(&mut serving).await.is_none() {
                serving.as_mut().graceful_shutdown();
                let _ = serving.await;
                return;
            }
        }
        let discard =
            async { while connection.read(&mut vec![0; 16 << 10]).await.is_ok_and(|count| count > 0) {} };
        let _ = timeout(LINGER, self.core.draining.run_until_cancelled(discard)).await;
    }

    fn turn_away(&self, stream: TcpStream) {
        self.core.metrics.refusals.inc();
        if self.tls.is_none()
            && let Ok(mut stream) = stream.into_std()
        {
            let body = r#"{"status":503,"code":"unavailable","detail":"the station is at limits.connections; try again"}"#;
            let head = "HTTP/1.1 503 Service Unavailable\r\nretry-after: 1\r\nconnection: close";
            let reply = format!(
                "{head}\r\ncontent-type: application/problem+json\r\ncontent-length: {}\r\n\r\n{body}",
                body.len()
            );
            let _ = io::Write::write(&mut stream, reply.as_bytes());
        }
    }
}
