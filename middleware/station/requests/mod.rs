//! What each route does, apart from HTTP.

pub mod bounds;
mod commit;
mod compare;
mod inspect;
mod load;
mod plan;
mod read;
mod select;
mod sync;

use serde::Serialize;

use super::cache::{Shown, Terms, put_field};
use super::caller::Caller;
use super::core::Core;
use super::gather::{Gather, Need};
use super::links::LinkKey;
use super::state::State;
use crate::origin::{MAX_READ_BYTES, too_much_to_read};
use crate::schema::message::{Basis, Standing};
use crate::schema::{Problem, Tag};
pub use commit::Decided;
pub use inspect::{HealthReply, QuintupleReply, QuintuplesReply, StatusReply};
pub use plan::Numbered;

/// A row of a reply. It is put together under the lock, and written out after.
pub struct Served {
    pub shown: Shown,
    pub terms: Terms,
    /// The version that the client holds.
    pub held: Option<Tag>,
}

impl Served {
    /// What its values add to a reply.
    fn bytes(&self) -> usize {
        if self.held == Some(self.shown.tag) { 0 } else { self.shown.bytes() }
    }
}

/// The JSON object `head`, which has at least one field and no `rows`, with these added.
fn put_with_rows(out: &mut Vec<u8>, head: &impl Serialize, rows: &[Served]) {
    out.reserve(200 + rows.iter().map(|row| 120 + row.bytes()).sum::<usize>());
    put_with_list(out, head, "rows", rows, |out, row| row.shown.put_row(out, row.held, &row.terms));
}

fn put_with_list<T>(
    out: &mut Vec<u8>,
    head: &impl Serialize,
    name: &str,
    items: &[T],
    put: impl Fn(&mut Vec<u8>, &T),
) {
    put_field(out, "", head);
    out.pop();
    put_field(out, ",", name);
    out.push(b':');
    put_list(out, items, put);
    out.push(b'}');
}

fn put_list<T>(out: &mut Vec<u8>, items: &[T], put: impl Fn(&mut Vec<u8>, &T)) {
    out.push(b'[');
    for (index, item) in items.iter().enumerate() {
        out.extend((index > 0).then_some(b','));
        put(out, item);
    }
    out.push(b']');
}

fn check_reply_size<'a>(rows: impl ExactSizeIterator<Item = &'a Shown>) -> Result<(), Problem> {
    match rows.len() > 1 && rows.map(Shown::bytes).sum::<usize>() > MAX_READ_BYTES {
        true => Err(too_much_to_read()),
        false => Ok(()),
    }
}

impl State {
    /// The request's link, once it is ready to take leases.
    fn link_for(&self, standing: &Standing, caller: &Caller) -> Result<Option<LinkKey>, Need> {
        let link = self.links.find(standing.link.as_deref(), caller);
        if link.is_some_and(|key| self.is_waiting(key)) { Err(Need::Link) } else { Ok(link) }
    }

    fn basis(&self, gather: &Gather, standing: &Standing, link: Option<LinkKey>, restored: bool) -> Basis {
        Basis {
            position: self.position,
            schema: gather.authority.view.version(),
            event: link.and_then(|key| self.links.number(key)),
            restored,
            report: standing.report_since.map(|since| self.report_since(since, &gather.authority)),
        }
    }
}

impl Core {
    pub fn check_rows(&self, rows: usize, what: &str) -> Result<(), Problem> {
        let limit = self.config.limits.rows;
        if rows > limit { Err(Problem::too_large(&format!("{what} (limits.rows)"), limit)) } else { Ok(()) }
    }
}
