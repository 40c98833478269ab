//! Recognises the requests that the door takes. Whatever is at all unusual is left to the router.

use super::direct;
use crate::schema::message::EDGE_HEADER;

const MAX_HEAD_BYTES: usize = 8 << 10;
const MAX_HEADERS: usize = 24;
const UNUSUAL_HEADERS: [&str; 5] = ["connection", "origin", "transfer-encoding", "expect", EDGE_HEADER];

#[derive(Default)]
pub struct Simple<'a> {
    pub path: &'a str,
    pub host: Option<&'a [u8]>,
    pub authorization: Option<&'a [u8]>,
    pub if_none_match: Option<&'a [u8]>,
    pub cache_control: Option<&'a [u8]>,
    pub last_event_id: Option<&'a [u8]>,
    pub accept_encoding: Option<&'a [u8]>,
    pub content_encoding: Option<&'a [u8]>,
    /// `None` for a GET.
    pub body: Option<&'a [u8]>,
}

pub enum Parsed<'a> {
    /// With its length.
    Simple(Simple<'a>, usize),
    Partial,
    Other,
}

pub fn parse(bytes: &[u8], max_body_bytes: usize) -> Parsed<'_> {
    let mut headers = [httparse::EMPTY_HEADER; MAX_HEADERS];
    let mut request = httparse::Request::new(&mut headers);
    let head_bytes = match request.parse(bytes) {
        Ok(httparse::Status::Complete(length)) => length,
        Ok(httparse::Status::Partial) if bytes.len() < MAX_HEAD_BYTES => return Parsed::Partial,
        _ => return Parsed::Other,
    };
    let path = request.path.unwrap_or_default();
    let is_taken = match request.method {
        Some("GET") => {
            path == "/v1/events" || (path.starts_with("/v1/tables/") && !path.contains(['?', '#']))
        }
        Some("POST") => direct::PATHS.contains(&path),
        _ => false,
    };
    if request.version != Some(1) || !is_taken {
        return Parsed::Other;
    }
    let (mut simple, mut content_length) = (Simple { path, ..Simple::default() }, None);
    for httparse::Header { name, value } in request.headers.iter() {
        let is = |known: &str| name.eq_ignore_ascii_case(known);
        let slot = match () {
            () if is("host") => &mut simple.host,
            () if is("authorization") => &mut simple.authorization,
            () if is("if-none-match") => &mut simple.if_none_match,
            () if is("cache-control") => &mut simple.cache_control,
            () if is("last-event-id") => &mut simple.last_event_id,
            () if is("accept-encoding") => &mut simple.accept_encoding,
            () if is("content-encoding") => &mut simple.content_encoding,
            () if is("content-length") => &mut content_length,
            () if is("connection") && value.eq_ignore_ascii_case(b"keep-alive") => continue,
            () if UNUSUAL_HEADERS.into_iter().any(is) => return Parsed::Other,
            () => continue,
        };
        if slot.replace(value).is_some() {
            return Parsed::Other;
        }
    }
    match (request.method, content_length.map(decimal)) {
        (Some("GET"), None) => Parsed::Simple(simple, head_bytes),
        // A body that is still arriving must count against its sender's limits, as it does in the router.
        (Some("POST"), Some(Some(length))) if length <= max_body_bytes.min(bytes.len() - head_bytes) => {
            let end = head_bytes + length;
            Parsed::Simple(Simple { body: Some(&bytes[head_bytes..end]), ..simple }, end)
        }
        _ => Parsed::Other,
    }
}

/// Digits only: a proxy in front might read `+5` as another length.
fn decimal(text: &[u8]) -> Option<usize> {
    str::from_utf8(text).ok().filter(|_| text.iter().all(u8::is_ascii_digit))?.parse().ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn outcome(text: &str) -> String {
        match parse(text.as_bytes(), 100) {
            Parsed::Simple(simple, length) => {
                format!("{length} {:?}", simple.body.map(String::from_utf8_lossy))
            }
            Parsed::Partial => "partial".into(),
            Parsed::Other => "other".into(),
        }
    }

    #[test]
    fn a_post_is_taken_only_whole_and_ends_with_its_body() {
        let request = "POST /v1/commit HTTP/1.1\r\nContent-Length: 2\r\n\r\n{}";
        assert!((0..request.len() - 2).all(|cut| outcome(&request[..cut]) == "partial"));
        assert_eq!(outcome(&request[..request.len() - 1]), "other");
        assert_eq!(outcome(&request.repeat(2)), format!("{} Some(\"{{}}\")", request.len()));
    }

    #[test]
    fn any_doubt_about_where_a_request_ends_leaves_it_to_the_router() {
        for headers in [
            "",
            "content-length: +2\r\n",
            "content-length: 2, 2\r\n",
            "content-length: 101\r\n",
            "content-length: 99999999999999999999999\r\n",
            "content-length: 2\r\ncontent-length: 1\r\n",
            "content-length: 2\r\ntransfer-encoding: chunked\r\n",
            "content-length: 2\r\nexpect: 100-continue\r\n",
        ] {
            assert_eq!(
                outcome(&format!("POST /v1/read HTTP/1.1\r\n{headers}\r\n{{}}")),
                "other",
                "{headers}"
            );
        }
        assert_eq!(outcome("GET /v1/events HTTP/1.1\r\ncontent-length: 2\r\n\r\n{}"), "other");
    }
}
