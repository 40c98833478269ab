//! `POST /v1/load`: a pin's rows, as a stream of compressed frames.

use serde::{Deserialize, Serialize};

use super::SelectionSpec;
use crate::schema::codec::{Malformed, compress, decompress, put_value};
use crate::schema::table::is_default;
use crate::schema::{Key, Position, Problem, Row};

pub const LOAD_MEDIA_TYPE: &str = "application/vnd.hotcell.load.v1";

/// A page holds about a megabyte, or one row that is larger; this bounds that row.
const MAX_FRAME_BYTES: usize = 256 << 20;
const HEADER_BYTES: usize = 5;

/// Asks for all the rows of a selection, in key order.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[cfg_attr(feature = "station", derive(utoipa::ToSchema))]
pub struct LoadRequest {
    #[serde(flatten)]
    pub selection: SelectionSpec,
    /// The rows are no older than this.
    #[serde(default, skip_serializing_if = "is_default")]
    pub after: Option<Position>,
    /// Resumes a load: the key of the last row received, as the origin spells it.
    #[serde(default, skip_serializing_if = "is_default")]
    pub after_key: Option<Key>,
}

/// The reply to `POST /v1/count`.
#[cfg(feature = "station")]
#[derive(Clone, Copy, Debug, Serialize, Deserialize, utoipa::ToSchema)]
pub struct CountReply {
    /// How many match.
    pub rows: u64,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct LoadStart {
    /// Every page is at least this new, so a sync from here makes the pin exact.
    pub position: Position,
    pub schema: u64,
    /// About how many rows the whole selection has.
    pub rows: u64,
    /// Names the read rule as it applies to the caller; 0 if it lets every row through.
    #[serde(default, skip_serializing_if = "is_default")]
    pub rule: u64,
}

/// On the wire: a kind byte, four bytes of length, and that much zstd.
#[derive(Clone, Debug, PartialEq)]
pub enum LoadFrame {
    Start(LoadStart),
    /// Rows in key order: each its values in binary form, after its rowid if the table is keyless.
    Page(Vec<u8>),
    End,
    Failed(Problem),
}

impl LoadFrame {
    pub fn put_row(page: &mut Vec<u8>, row: &Row) {
        let rowid = row.id.key.iter().filter(|_| row.table.is_keyless());
        rowid.chain(row.values.iter().flatten()).for_each(|value| put_value(page, value));
    }

    pub fn encode(&self) -> Vec<u8> {
        let (kind, body) = match self {
            LoadFrame::Start(start) => (b'S', compress(&serde_json::to_vec(start).unwrap_or_default())),
            LoadFrame::Page(page) => (b'P', compress(page)),
            LoadFrame::End => (b'E', Vec::new()),
            LoadFrame::Failed(problem) => (b'F', compress(&serde_json::to_vec(problem).unwrap_or_default())),
        };
        [&[kind][..], &(body.len() as u32).to_le_bytes(), &body].concat()
    }

    /// The first frame of `bytes` and its length, or `None` until all of it has arrived.
    pub fn decode(bytes: &[u8]) -> Result<Option<(LoadFrame, usize)>, Problem> {
        let Some(([kind, length @ ..], rest)) = bytes.split_first_chunk::<HEADER_BYTES>() else {
            return Ok(None);
        };
        let length = u32::from_le_bytes(*length) as usize;
        if length > MAX_FRAME_BYTES || !b"SPEF".contains(kind) {
            return Err(Malformed.into());
        }
        let Some(body) = rest.get(..length) else { return Ok(None) };
        let body = || decompress(body, MAX_FRAME_BYTES);
        let frame = match kind {
            b'S' => LoadFrame::Start(serde_json::from_slice(&body()?).map_err(|_| Malformed)?),
            b'P' => LoadFrame::Page(body()?),
            b'F' => LoadFrame::Failed(serde_json::from_slice(&body()?).map_err(|_| Malformed)?),
            _ => LoadFrame::End,
        };
        Ok(Some((frame, HEADER_BYTES + length)))
    }
}
