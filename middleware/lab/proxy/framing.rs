//! Just enough of HTTP/1.1 to tell where a message ends.

use httparse::{EMPTY_HEADER, Header, Request, Response, Status};

const MAX_HEADERS: usize = 64;
/// A larger request is passed on as it comes.
const MAX_REQUEST_BYTES: usize = 64 << 20;

pub enum Framed {
    /// The first so many bytes are one request.
    Whole(usize),
    Partial,
    /// Not HTTP, or of no stated length.
    Opaque,
}

pub fn request(bytes: &[u8]) -> Framed {
    let mut headers = [EMPTY_HEADER; MAX_HEADERS];
    let mut request = Request::new(&mut headers);
    let length = match request.parse(bytes) {
        Ok(Status::Complete(head)) => message_length(head, request.headers),
        Ok(Status::Partial) if bytes.len() < MAX_REQUEST_BYTES => return Framed::Partial,
        _ => None,
    };
    match length {
        Some(length) if length <= bytes.len() => Framed::Whole(length),
        Some(length) if length <= MAX_REQUEST_BYTES => Framed::Partial,
        _ => Framed::Opaque,
    }
}

/// If `bytes` are exactly one reply, whether a shared cache may keep it.
pub fn whole_reply_is_cacheable(bytes: &[u8]) -> Option<bool> {
    let mut headers = [EMPTY_HEADER; MAX_HEADERS];
    let mut reply = Response::new(&mut headers);
    let Ok(Status::Complete(head)) = reply.parse(bytes) else { return None };
    let control = header(reply.headers, "cache-control").unwrap_or_default();
    let cacheable = reply.code == Some(200) && control.contains("max-age") && !control.contains("private");
    (message_length(head, reply.headers)? == bytes.len()).then_some(cacheable)
}

pub fn first_line(message: &[u8]) -> &[u8] {
    message.split(|byte| *byte == b'\r').next().unwrap_or_default()
}

fn message_length(head: usize, headers: &[Header<'_>]) -> Option<usize> {
    if header(headers, "transfer-encoding").is_some() {
        return None;
    }
    head.checked_add(header(headers, "content-length").unwrap_or("0").parse().ok()?)
}

fn header<'a>(headers: &[Header<'a>], name: &str) -> Option<&'a str> {
    str::from_utf8(headers.iter().find(|header| header.name.eq_ignore_ascii_case(name))?.value).ok()
}
