//! Finds where a client's pin differs from the origin, by digests of ranges.

use std::ops::ControlFlow;
use std::sync::Arc;

use super::bounds;
use super::load::in_key_order;
use crate::schema::codec::Packed;
use crate::schema::message::{CompareReply, CompareRequest, range_of};
use crate::schema::{Code, Key, Problem, Row, Tag};
use crate::station::caller::Caller;
use crate::station::core::{Core, Failure};

/// With more rows than this in the ranges that differ, loading the pin again is the cheaper way.
const MAX_LISTED_ROWS: usize = 200_000;

impl Core {
    pub async fn compare(
        self: &Arc<Core>,
        caller: &Caller,
        request: &CompareRequest,
    ) -> Result<CompareReply, Failure> {
        bounds::compare(request)?;
        let theirs = request.digests.to_hashes().map_err(Problem::from)?;
        if theirs.is_empty() {
            return Err(
                Problem::new(Code::BadRequest, "a comparison has no digests; send at least one").into()
            );
        }
        self.prepare(request.after, false).await?;
        let gather = self.gather(caller);
        let (authority, epoch, position) = (gather.authority.clone(), gather.epoch, gather.began_at);
        drop(gather);
        let (grant, query) =
            (authority.grant(&request.selection.table)?, in_key_order(authority.query(&request.selection)?));
        let describe = |row: &Arc<Row>| {
            (range_of(&row.id.key, theirs.len()), row.id.key.clone(), grant.show(row, true).tag())
        };

        let mut ours = vec![Tag::ABSENT; theirs.len()];
        let mut rows: Vec<(usize, Key, Tag)> = Vec::new();
        let digest = |page: Vec<Arc<Row>>| {
            for (range, key, tag) in page.iter().map(describe) {
                ours[range].add_row(&key, tag);
                rows.extend((rows.len() <= MAX_LISTED_ROWS).then_some((range, key, tag)));
            }
            ControlFlow::Continue(())
        };
        self.scan(query.clone(), epoch, digest).await?;
        let differs = |range: usize| ours[range].hash != theirs[range];
        let ranges: Vec<u32> =
            (0..theirs.len()).filter(|range| differs(*range)).map(|range| range as u32).collect();

        // A selection too large to remember is read a second time, for the ranges that differ.
        let is_remembered = rows.len() <= MAX_LISTED_ROWS;
        rows.retain(|(range, ..)| is_remembered && differs(*range));
        if !is_remembered && !ranges.is_empty() {
            let list = |page: Vec<Arc<Row>>| {
                rows.extend(page.iter().map(describe).filter(|(range, ..)| differs(*range)));
                if rows.len() > MAX_LISTED_ROWS { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
            };
            self.scan(query, epoch, list).await?;
        }
        self.check_admission(caller).await?;
        let reload = rows.len() > MAX_LISTED_ROWS;
        let (ranges, rows) = if reload { (Vec::new(), Vec::new()) } else { (ranges, rows) };
        let keys = Packed::from_keys(rows.iter().map(|(_, key, _)| key));
        Ok(CompareReply {
            position,
            reload,
            ranges,
            keys,
            tags: Packed::from_hashes(rows.iter().map(|(.., tag)| tag.hash)),
        })
    }
}
