//! The host that a request names, by the rules of RFC 9112, section 3.2.

use std::net::Ipv6Addr;

use axum::http::{Request, Version, header};

use crate::schema::{Code, Problem};

fn bad_host(fault: &str) -> Problem {
    Problem::new(
        Code::BadRequest,
        format!("the request's Host is {fault}; send one, such as Host: example.com:7400"),
    )
}

/// For a request that came over one of the station's own connections.
pub fn require<B>(request: &Request<B>) -> Result<(), Problem> {
    if request.version() == Version::HTTP_11 && !request.headers().contains_key(header::HOST) {
        return Err(bad_host("missing"));
    }
    names(request).map(drop)
}

/// The names in the request's target and in its `Host`. HTTP/2 may have only the first, and HTTP/1.0 neither.
pub fn names<B>(request: &Request<B>) -> Result<[Option<&str>; 2], Problem> {
    let mut headers = request.headers().get_all(header::HOST).iter();
    let (header, None) = (headers.next(), headers.next()) else { return Err(bad_host("given twice")) };
    let name = |host| name_in(host).ok_or_else(|| bad_host("malformed"));
    let in_target = request.uri().authority().map(|authority| name(authority.as_str().as_bytes()));
    Ok([in_target.transpose()?, header.map(|header| name(header.as_bytes())).transpose()?])
}

/// The name or address in `host[:port]`, if that is well formed.
pub fn name_in(host: &[u8]) -> Option<&str> {
    let host = str::from_utf8(host).ok()?;
    let (name, port) = match host.strip_prefix('[') {
        Some(bracketed) => {
            // An address may be followed by its zone.
            let is_address =
                |name: &str| name.split('%').next().is_some_and(|bare| bare.parse::<Ipv6Addr>().is_ok());
            bracketed.split_once(']').filter(|(name, _)| is_address(name))?
        }
        None => host.split_at(host.find(':').unwrap_or(host.len())),
    };
    // No comma, which is what a proxy makes of two headers.
    let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b".-:_~%!$&'()*+;=".contains(&byte);
    let is_port = |digits: &str| digits.bytes().all(|byte| byte.is_ascii_digit());
    let has_sound_port = port.is_empty() || port.strip_prefix(':').is_some_and(is_port);
    (!name.is_empty() && name.bytes().all(is_plain) && has_sound_port).then_some(name)
}
