use std::sync::atomic::{AtomicUsize, Ordering};

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use super::*;

const POST: &str = "POST /count HTTP/1.1\r\ncontent-length: 4\r\n\r\nbody";
const GET: &str = "GET /count HTTP/1.1\r\n\r\n";
const PAUSE: Duration = Duration::from_millis(60);

fn reply(count: usize, request: &str) -> String {
    let control = if request == GET { "max-age=1" } else { "no-store" };
    format!("HTTP/1.1 200 OK\r\ncache-control: {control}\r\ncontent-length: 1\r\n\r\n{count}")
}

/// A server that answers a connection's one request with how many whole requests it has had.
async fn counting_server(shape: Shape) -> (Proxy, Arc<AtomicUsize>) {
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await.unwrap();
    let proxy = Proxy::start(shape).await.unwrap();
    proxy.aim(listener.local_addr().ok());
    let count = Arc::new(AtomicUsize::new(0));
    let counter = count.clone();
    tokio::spawn(async move {
        while let Ok((mut socket, _)) = listener.accept().await {
            let mut request = Vec::new();
            while socket.read_buf(&mut request).await.is_ok_and(|bytes| bytes > 0) {
                if let Some(request) = [POST, GET].into_iter().find(|whole| whole.as_bytes() == request) {
                    let count = counter.fetch_add(1, Ordering::SeqCst) + 1;
                    _ = socket.write_all(reply(count, request).as_bytes()).await;
                    break;
                }
            }
        }
    });
    (proxy, count)
}

async fn exchange(proxy: &Proxy, request: &str) -> String {
    let mut socket = TcpStream::connect(proxy.address).await.unwrap();
    socket.write_all(request.as_bytes()).await.unwrap();
    let mut received = String::new();
    _ = socket.read_to_string(&mut received).await;
    received
}

#[tokio::test]
async fn bytes_are_counted_delayed_and_throttled() {
    let (proxy, _) = counting_server(Shape { delay: PAUSE, bytes_per_second: Some(1000) }).await;
    let began = Instant::now();
    assert_eq!(exchange(&proxy, POST).await, reply(1, POST));
    let (up, down) = (POST.len() as u64, reply(1, POST).len() as u64);
    assert_eq!(proxy.traffic(), Traffic { up, down });
    assert!(began.elapsed() >= 2 * PAUSE + Duration::from_millis(up + down));
}

#[tokio::test]
async fn each_mishap_does_what_it_says_once() {
    let whole = reply(1, POST);
    let cases = [
        (Mishap::DropRequest, 0, ""),
        (Mishap::CutRequest, 0, ""),
        (Mishap::DelayRequest(PAUSE), 1, &whole),
        (Mishap::DropReply, 1, ""),
        (Mishap::CutReply, 1, &whole[..whole.len() * 3 / 4]),
        (Mishap::DelayReply(PAUSE), 1, &whole),
        (Mishap::DuplicateReply, 1, &whole.repeat(2)),
    ];
    for (mishap, arrivals, received) in cases {
        let (proxy, _) = counting_server(Shape::default()).await;
        let (struck, began) = (proxy.arm(mishap, "POST"), Instant::now());
        assert_eq!(exchange(&proxy, POST).await, received, "{mishap:?}");
        assert!(received != whole || began.elapsed() >= PAUSE, "{mishap:?}");
        struck.await.unwrap();
        assert_eq!(exchange(&proxy, POST).await, reply(arrivals + 1, POST), "{mishap:?}");
    }
}

#[tokio::test]
async fn a_duplicated_request_arrives_twice() {
    let (proxy, count) = counting_server(Shape::default()).await;
    let _struck = proxy.arm(Mishap::DuplicateRequest(PAUSE), "");
    assert_eq!(exchange(&proxy, POST).await, reply(1, POST));
    let copied = async {
        while count.load(Ordering::SeqCst) < 2 {
            tokio::time::sleep(PAUSE).await;
        }
    };
    tokio::time::timeout(Duration::from_secs(60), copied).await.unwrap();
}

#[tokio::test]
async fn an_old_cacheable_reply_comes_again() {
    let (proxy, _) = counting_server(Shape::default()).await;
    exchange(&proxy, GET).await;
    let _struck = proxy.arm(Mishap::DuplicateReply, "GET");
    assert_eq!(exchange(&proxy, GET).await, reply(1, GET));
    assert_eq!(exchange(&proxy, GET).await, reply(3, GET));
}

#[tokio::test]
async fn a_mishap_spares_other_requests_and_can_be_called_off() {
    let (proxy, _) = counting_server(Shape::default()).await;
    let struck = proxy.arm(Mishap::DropRequest, "POST");
    assert_eq!(exchange(&proxy, GET).await, reply(1, GET));
    drop(struck);
    assert_eq!(exchange(&proxy, POST).await, reply(2, POST));
}

#[tokio::test]
async fn a_stall_delivers_late_and_a_silence_never() {
    let (proxy, count) = counting_server(Shape::default()).await;
    let began = Instant::now();
    proxy.stall(PAUSE);
    assert_eq!(exchange(&proxy, POST).await, reply(1, POST));
    assert!(began.elapsed() >= PAUSE);

    let mut socket = TcpStream::connect(proxy.address).await.unwrap();
    let (_, sent) = tokio::join!(biased; proxy.silence(PAUSE), socket.write_all(POST.as_bytes()));
    sent.unwrap();
    assert!(socket.read_u8().await.is_err());
    assert_eq!(count.load(Ordering::SeqCst), 1);
}
