//! Accepts connections until the station is told to stop.

use std::io;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::body::Body;
use axum::response::{IntoResponse, Response};
use http_body_util::BodyExt;
use hyper::Request;
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper::service::{Service, service_fn};
use hyper_util::rt::TokioIo;
use hyper_util::service::TowerToHyperService;
use tokio::io::AsyncReadExt;
use tokio::net::{TcpListener, TcpStream};
use tokio::time::{sleep, timeout};
use tokio_rustls::TlsAcceptor;
use tokio_util::io::{InspectReader, InspectWriter};
use tokio_util::task::TaskTracker;

use super::connections::{Activity, Connections, Listed};
use super::door::{self, Next};
use super::patient::{Patient, Stream};
use super::{host, router};
use crate::station::core::Core;
use crate::station::links::Tap;

/// How long requests under way get to finish when the station stops.
const DRAIN_TIME: Duration = Duration::from_secs(5);
/// The largest head of a request: room for the largest token.
const MAX_HEAD_BYTES: usize = 64 << 10;
/// After refusing a body, the station reads on for this long, so that the sender gets to see the refusal.
const LINGER: Duration = Duration::from_secs(2);
/// How long an evicted connection gets to give its file back.
const EVICTION_TIME: Duration = Duration::from_millis(2);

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
    let (tasks, connections, mut shutdown) =
        (TaskTracker::new(), Arc::<Connections>::default(), pin!(shutdown));
    loop {
        let accepted = tokio::select! {
            accepted = listener.accept() => accepted,
            () = &mut shutdown => break,
        };
        match accepted {
            Ok((stream, _)) if tasks.len() < core.config.limits.connections || connections.evict_idle() => {
                tasks.spawn(
                    server.clone().attend(stream, connections.add(&core.config.limits, &core.draining)),
                );
            }
            Ok((stream, _)) => server.turn_away(stream),
            Err(error)
                if matches!(
                    error.kind(),
                    io::ErrorKind::ConnectionAborted | io::ErrorKind::ConnectionReset
                ) => {}
            // The process has run out of files before it reached the limit.
            Err(_) if connections.evict_idle() => sleep(EVICTION_TIME).await,
            Err(error) => {
                tracing::warn!("a connection could not be accepted ({error}); raise the limit on open files");
                sleep(Duration::from_millis(200)).await;
            }
        }
    }
    drop(listener);
    core.drain();
    tasks.close();
    let _ = timeout(DRAIN_TIME, tasks.wait()).await;
}

impl Server {
    async fn attend(self: Arc<Server>, stream: TcpStream, listed: Listed) {
        // Boxed, so that the task of an idle link holds only what `pump` needs.
        if let Ok(Some((mut connection, tap))) = Box::pin(self.converse(stream, listed)).await {
            let _ = door::pump(&mut connection, tap).await;
        }
    }

    async fn converse(&self, stream: TcpStream, listed: Listed) -> io::Result<Option<(Patient, Tap)>> {
        stream.set_nodelay(true)?;
        let (activity, patience) = (&listed.activity, self.core.config.limits.request_time);
        let stream: Box<dyn Stream> = match &self.tls {
            Some(tls) => {
                let handshake = activity.closing.run_until_cancelled(timeout(patience, tls.accept(stream)));
                Box::new(Box::pin(handshake).await.ok_or(io::ErrorKind::ConnectionAborted)???)
            }
            None => Box::new(stream),
        };
        let mut connection = Patient::new(stream, patience);
        match door::converse(&self.core, &mut connection, activity).await? {
            Next::Events(tap) => return Ok(Some((connection, tap))),
            Next::Router => Box::pin(self.route(connection, activity)).await,
            Next::Close => {}
        }
        Ok(None)
    }

    async fn route(&self, mut connection: Patient, activity: &Arc<Activity>) {
        let mut http = http1::Builder::new();
        // hyper's own limit cannot tell an idle connection from a slow request.
        http.header_read_timeout(None).max_buf_size(MAX_HEAD_BYTES);
        {
            let watched =
                InspectReader::new(&mut connection, |bytes| _ = bytes.is_empty() || activity.begin_request());
            let watched = InspectWriter::new(watched, |_| activity.note_sent());
            let service = service_fn(|request| reply(self.router.clone(), request, activity.clone()));
            let mut serving = pin!(http.serve_connection(TokioIo::new(watched), service));
            let (mut timer, mut is_closing) = (pin!(sleep(self.core.config.limits.request_time)), false);
            loop {
                tokio::select! {
                    biased;
                    _ = &mut serving => break,
                    () = activity.closing.cancelled(), if !is_closing => {
                        serving.as_mut().graceful_shutdown();
                        is_closing = true;
                    }
                    () = activity.overdue(timer.as_mut()) => return,
                }
            }
        }
        let discard =
            async { while connection.read(&mut vec![0; 16 << 10]).await.is_ok_and(|count| count > 0) {} };
        let _ = timeout(LINGER, activity.closing.run_until_cancelled(discard)).await;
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

/// The connection is busy for as long as this is kept.
struct Replying(Arc<Activity>);

impl Drop for Replying {
    fn drop(&mut self) {
        self.0.end_reply();
    }
}

async fn reply(router: Router, request: Request<Incoming>, activity: Arc<Activity>) -> io::Result<Response> {
    if !activity.begin_reply() {
        return Err(io::ErrorKind::ConnectionAborted.into());
    }
    let replying = Replying(activity);
    let response = match host::require(&request) {
        Ok(()) => TowerToHyperService::new(router).call(request).await.into_response(),
        Err(problem) => problem.into_response(),
    };
    // Unlike a mapping of frames, this keeps the body's length known.
    let keep = move |error| {
        let _held_until_the_end = &replying;
        error
    };
    Ok(response.map(|body| Body::new(body.map_err(keep))))
}
