//! Content codings: the one that a reply gets, and the one that a body came in.

use std::io::{Read, Write};

use axum::http::{HeaderMap, HeaderValue, header};
use axum::response::Response;
use flate2::Compression;
use flate2::bufread::MultiGzDecoder;
use flate2::write::GzEncoder;
use serde::Serialize;

use super::reply::{JSON, PROBLEM_JSON, private};
use crate::schema::codec::{self, Malformed};
use crate::schema::{Code, Problem};

/// Below this, compression saves less than it costs.
const COMPRESS_FROM_BYTES: usize = 700;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Coding {
    Identity,
    Gzip,
    Zstd,
}

impl Coding {
    fn named(name: &[u8]) -> Option<Coding> {
        let names = [
            ("zstd", Coding::Zstd),
            ("gzip", Coding::Gzip),
            ("x-gzip", Coding::Gzip),
            ("identity", Coding::Identity),
        ];
        names
            .into_iter()
            .find(|(known, _)| name.eq_ignore_ascii_case(known.as_bytes()))
            .map(|(_, coding)| coding)
    }

    /// What a `Content-Encoding` header says.
    pub fn of_body(header: Option<&[u8]>) -> Result<Coding, Problem> {
        let unknown = || {
            Problem::new(Code::BadRequest, "the body's Content-Encoding is not taken; use zstd, gzip or none")
        };
        header.map_or(Some(Coding::Identity), Coding::named).ok_or_else(unknown)
    }

    /// Stops at `limit` bytes, however far the input would expand.
    pub fn decode(self, bytes: &[u8], limit: usize) -> Result<Vec<u8>, Problem> {
        match self {
            Coding::Identity => Ok(bytes.to_vec()),
            Coding::Zstd => codec::decompress(bytes, limit),
            Coding::Gzip => {
                let mut out = Vec::new();
                MultiGzDecoder::new(bytes)
                    .take((limit as u64).saturating_add(1))
                    .read_to_end(&mut out)
                    .map_err(|_| Malformed)?;
                if out.len() > limit {
                    return Err(Problem::too_large("bytes in a body after decompression", limit));
                }
                Ok(out)
            }
        }
    }

    /// The coded bytes, with the name for `Content-Encoding`.
    fn encode(self, bytes: Vec<u8>) -> (Vec<u8>, Option<&'static str>) {
        match self {
            Coding::Identity => (bytes, None),
            Coding::Zstd => (codec::compress(&bytes), Some("zstd")),
            Coding::Gzip => {
                // Writing into memory cannot fail short of an allocation.
                let mut encoder = GzEncoder::new(Vec::new(), Compression::fast());
                (encoder.write_all(&bytes).and_then(|()| encoder.finish()).unwrap_or_default(), Some("gzip"))
            }
        }
    }
}

/// How the caller takes its JSON, by the rules of RFC 9110, section 12.5.3.
#[derive(Clone, Copy, Debug)]
pub struct Encoding {
    best: Coding,
    /// Whether a small reply may go as it is.
    takes_identity: bool,
}

impl Encoding {
    pub fn of(headers: &HeaderMap) -> Encoding {
        Encoding::accepting(headers.get_all(header::ACCEPT_ENCODING).iter().map(HeaderValue::as_bytes))
    }

    /// A caller who accepts nothing that is on offer gets the reply as it is.
    pub fn accepting<'a>(headers: impl IntoIterator<Item = &'a [u8]>) -> Encoding {
        let (mut named, mut others) = ([None; 3], None);
        for (name, weight) in
            headers.into_iter().flat_map(|list| list.split(|byte| *byte == b',')).map(weighed)
        {
            match Coding::named(name) {
                Some(coding) => named[coding as usize] = Some(weight),
                None if name == b"*" => others = Some(weight),
                None => {}
            }
        }
        let weight = |coding: Coding| named[coding as usize].or(others);
        // Of equals the last wins. Whoever says only `*` is likelier to have gzip.
        let offered = match named[Coding::Zstd as usize] {
            Some(_) => [Coding::Identity, Coding::Gzip, Coding::Zstd],
            None => [Coding::Identity, Coding::Zstd, Coding::Gzip],
        };
        let best = offered
            .into_iter()
            .filter(|coding| weight(*coding) > Some(0))
            .max_by_key(|coding| weight(*coding));
        Encoding {
            best: best.unwrap_or(Coding::Identity),
            takes_identity: weight(Coding::Identity) != Some(0),
        }
    }

    pub fn bytes(self, status: u16, json: Vec<u8>) -> Response {
        let is_plain = self.takes_identity && json.len() < COMPRESS_FROM_BYTES;
        let (body, coding) = if is_plain { (json, None) } else { self.best.encode(json) };
        let mut response = private(status, if status < 400 { JSON } else { PROBLEM_JSON }, body);
        let headers = response.headers_mut();
        headers.insert(header::VARY, HeaderValue::from_static("accept-encoding"));
        headers.extend(coding.map(|name| (header::CONTENT_ENCODING, HeaderValue::from_static(name))));
        response
    }

    pub fn json(self, value: &impl Serialize) -> Response {
        self.bytes(200, serde_json::to_vec(value).unwrap_or_default())
    }
}

/// The name in `name;q=0.5`, and its weight in thousandths. A weight that makes no sense is 0.
fn weighed(element: &[u8]) -> (&[u8], u16) {
    let mut parts = element.split(|byte| *byte == b';').map(<[u8]>::trim_ascii);
    let name = parts.next().unwrap_or_default();
    let Some(text) = parts.find_map(|part| part.strip_prefix(b"q=").or(part.strip_prefix(b"Q="))) else {
        return (name, 1_000);
    };
    let share = str::from_utf8(text).ok().and_then(|text| text.parse::<f32>().ok());
    (name, share.filter(|share| (0.0..=1.0).contains(share)).map_or(0, |share| (share * 1e3).round() as u16))
}
