//! Takes in the rows of a reply.

use std::sync::Arc;

use super::held::{FOREVER, Held, Usage, Validity};
use super::recent::{Place, Subject};
use super::rows::stored_bytes;
use super::view::Trust;
use super::{Replica, Ticket, View, provisional};
use crate::client::{Error, Result};
use crate::schema::message::{ReadReply, ReadRequest, ReleasedRow, WantedRow, WireRow, verified_row};
use crate::schema::{Freshness, Map, Row, RowId};

/// A read that is on its way.
pub struct Asked {
    pub ticket: Ticket,
    /// With the version whose tag was sent, which may be gone from the replica by the time of the reply.
    rows: Vec<(RowId, Option<Arc<Row>>, bool)>,
}

/// A row of a reply, with what the station says of it.
pub struct Arrival {
    pub row: Arc<Row>,
    pub freshness: Freshness,
    pub lifetime_ms: u64,
    pub absolute: bool,
    pub lease_ms: u64,
    pub updated_at_us: Option<i64>,
    pub mean: Option<f64>,
    pub via: u64,
    pub watched: bool,
}

impl Arrival {
    /// `held` is the version that an `unchanged` stands for.
    pub fn new(table: &Arc<crate::schema::Table>, wire: WireRow, held: Option<Arc<Row>>) -> Result<Arrival> {
        let row = match held.filter(|held| wire.unchanged && held.tag() == wire.tag) {
            Some(held) => held,
            None => Arc::new(verified_row(table, &wire.key, wire.tag, wire.values)?),
        };
        Ok(Arrival {
            row,
            freshness: wire.freshness,
            lifetime_ms: wire.lifetime_ms,
            absolute: wire.absolute,
            lease_ms: wire.lease_ms,
            updated_at_us: wire.updated_at.map(|time| time.timestamp_micros()),
            mean: wire.mean,
            via: 0,
            watched: false,
        })
    }

    /// A row of which nothing is known but its values.
    pub fn bare(row: Arc<Row>, lifetime_ms: u64) -> Arrival {
        let freshness = Freshness::Predicted;
        Arrival {
            row,
            freshness,
            lifetime_ms,
            absolute: false,
            lease_ms: 0,
            updated_at_us: None,
            mean: None,
            via: 0,
            watched: false,
        }
    }

    /// The row as an answer, whatever has become of it in the replica.
    pub fn answer(&self) -> View {
        let trust =
            Trust { freshness: self.freshness, settled: true, lifetime_ms: self.lifetime_ms, lease_ms: 0 };
        View { row: self.row.clone(), trust, updated_at_us: self.updated_at_us, chain: None }
    }
}

impl Replica {
    /// The read of these rows. Those of tables that are gone are left out.
    pub fn ask(&mut self, ids: &[RowId], latest: bool) -> Result<(Asked, ReadRequest)> {
        let mut rows = Vec::with_capacity(ids.len());
        for id in ids {
            if self.state.mirrors.contains_key(&id.table) {
                rows.push((id.clone(), self.base(id)?, self.is_watched(id) && self.state.link.id.is_some()));
            }
        }
        let wanted = rows.iter().map(|(id, held, watch)| WantedRow {
            table: id.table.clone(),
            key: id.key.clone(),
            tag: held.as_ref().map(|held| held.tag()),
            watch: *watch,
        });
        let ticket = self.ticket();
        let request =
            ReadRequest { rows: wanted.collect(), standing: ticket.standing.clone(), latest, turn: false };
        Ok((Asked { ticket, rows }, request))
    }

    /// Installs a read's reply, and returns each row as an answer. `None` means that it must be asked again.
    pub fn receive(&mut self, asked: Asked, reply: ReadReply) -> Result<Option<Map<RowId, View>>> {
        if !self.admit(&asked.ticket, &reply.basis)? {
            return Ok(None);
        }
        if reply.rows.len() != asked.rows.len() {
            return Err(Error::Unavailable(
                "the station answered for other rows; check for a proxy that caches".into(),
            ));
        }
        let place = self.place(&asked.ticket, &reply.basis)?;
        let mut answers = Map::default();
        for ((id, held, watched), wire) in asked.rows.into_iter().zip(reply.rows) {
            // A station that has lost its origin may offer a version that is older than the replica's.
            if let Some(row) = held.clone().filter(|_| wire.freshness == Freshness::Expired) {
                answers
                    .insert(id, Arrival { freshness: Freshness::Expired, ..Arrival::bare(row, 0) }.answer());
                continue;
            }
            let arrival = Arrival { watched, ..Arrival::new(&self.mirror(&id.table)?.table, wire, held)? };
            let mut answer = arrival.answer();
            if self.state.recent.mark(&Subject::Row(id.clone())).changed > place.position.seq {
                // A confirmation overtook the reply, and the app may have seen the rest of that commit.
                answer.trust = Trust::NONE;
            }
            answers.insert(id, answer);
            self.install(arrival, place)?;
        }
        Ok(Some(answers))
    }

    /// The lease that a reply gives, unless it has been overtaken.
    pub(super) fn validity(
        &self,
        table: &str,
        freshness: Freshness,
        lease_ms: u64,
        place: Place,
    ) -> Validity {
        let link = &self.state.link;
        let until_ms = match (&link.broadcast, freshness) {
            _ if place.event.is_none() => 0,
            (Some(broadcast), Freshness::Fresh) if broadcast.reports_on(table) => FOREVER,
            (Some(_), _) | (_, Freshness::Expired) => 0,
            // While the origin is down every row is predicted, and not because its lease is loose.
            (None, Freshness::Predicted) if !self.is_trusted(self.now_ms()) => 0,
            (None, _) if lease_ms == 0 => 0,
            (None, _) if lease_ms == FOREVER => FOREVER,
            // A station stops telling of changes when the lease ends by its own clock, which may be 2% fast.
            (None, _) => place.sent_ms.saturating_add(lease_ms - lease_ms / 50),
        };
        Validity {
            seq: place.position.seq,
            term: if until_ms > 0 { link.term } else { 0 },
            until_ms,
            loose: freshness != Freshness::Fresh,
            from_ms: place.sent_ms,
            ..Validity::default()
        }
    }

    /// Whether something that the replica has applied since the reply ended its lease on this row.
    pub(super) fn lease_was_ended(&self, id: &RowId, place: Place) -> bool {
        let recent = &self.state.recent;
        recent.ended(&Subject::Row(id.clone()), place)
            || recent.ended(&Subject::Table(id.table.clone()), place)
            || self.was_doubted(&id.table, Some(id), place)
    }

    /// Holds a row of a reply, unless the replica has a later version.
    pub(super) fn install(&mut self, arrival: Arrival, place: Place) -> Result<()> {
        let (id, seq, now_ms) = (arrival.row.id.clone(), place.position.seq, self.now_ms());
        let lease_ms = if arrival.watched { FOREVER } else { arrival.lease_ms };
        let mut validity = self.validity(&id.table, arrival.freshness, lease_ms, place);
        if self.lease_was_ended(&id, place) {
            (validity.term, validity.until_ms) = (0, 0);
        }
        let watched = arrival.watched && validity.term != 0;
        if self.known_at(&id)? > seq {
            if watched && self.state.held.get(&id).is_some_and(|held| !held.validity.changed) {
                self.state.held.update(&id, |held| {
                    held.validity = Validity {
                        term: validity.term,
                        until_ms: FOREVER,
                        loose: validity.loose,
                        ..held.validity
                    };
                    (held.via, held.watched) = (0, true);
                });
            }
            return Ok(());
        }
        validity.lifetime_ms = if arrival.freshness == Freshness::Expired { 0 } else { arrival.lifetime_ms };
        validity.absolute = arrival.absolute;
        validity.changed = self.state.recent.mark(&Subject::Row(id.clone())).changed > seq;
        let mut held = Held {
            validity,
            via: arrival.via,
            watched,
            updated_at_us: arrival.updated_at_us,
            ..Held::default()
        };
        if validity.changed {
            (held.validity.term, held.watched) = (0, false);
        }
        let unchanged = self.base(&id)?.is_some_and(|base| base.values == arrival.row.values);
        if let Some(old) =
            self.state.held.get(&id).filter(|old| unchanged && self.is_leased(&old.validity, now_ms))
        {
            let outlasts =
                held.validity.term == 0 || (old.watched && !watched) || (arrival.via != 0 && old.via == 0);
            if outlasts {
                let Validity { term, until_ms, loose, .. } = old.validity;
                held.validity = Validity { term, until_ms, loose, changed: false, ..held.validity };
                (held.via, held.watched) = (old.via, old.watched);
            }
        }
        self.hold(&arrival.row, held);
        self.state.pins.reach_back(&id.table, place.position);
        arrival.mean.into_iter().for_each(|mean| self.state.evictor.restore_mean(&id, mean));
        self.state.recent.note(Subject::Row(id), |mark| mark.installed = seq);
        if unchanged { Ok(()) } else { self.set_base(arrival.row) }
    }

    /// Sets the terms on which a row is held.
    pub(super) fn hold(&mut self, row: &Row, held: Held) {
        let old = self.state.held.get(&row.id);
        let (revision, usage) =
            old.map_or((0, Usage::first(self.now_ms())), |old| (old.revision.wrapping_add(1), old.usage));
        let bytes = stored_bytes(row);
        self.state
            .held
            .insert(&row.id, Held { present: row.values.is_some(), bytes, revision, usage, ..held });
        self.state.evictor.insert(row.id.clone(), bytes, self.now_ms());
        self.wake_watchers(&row.id);
        self.session.revision += 1;
    }

    /// What a read of these rows returns after a reply: the held rows if they are settled, else the reply's own,
    /// which are one state too. `None` if neither will do. `decided` is whether any of this client's own
    /// transactions was decided since the read was sent.
    pub fn answer(
        &mut self,
        ids: &[RowId],
        answers: &Map<RowId, View>,
        decided: bool,
    ) -> Result<Option<Vec<View>>> {
        let held = ids.iter().map(|id| self.view(id)).collect::<Result<Vec<_>>>()?;
        if held.iter().all(|view| view.as_ref().is_some_and(|view| view.trust.settled)) {
            return Ok(held.into_iter().collect());
        }
        let mut views = Vec::with_capacity(ids.len());
        for (id, held) in ids.iter().zip(held) {
            let base = self.base(id)?;
            let is_base = |answer: &View| base.as_ref().is_some_and(|base| base.values == answer.row.values);
            views.push(match (held, answers.get(id)) {
                (Some(held), _) if provisional::is_in(&id.key) || held.is_ambiguous() => held,
                (Some(held), Some(answer)) if is_base(answer) => {
                    View { trust: Trust { lease_ms: held.trust.lease_ms, ..answer.trust }, ..held }
                }
                (held, Some(answer)) if !decided && held.as_ref().is_none_or(|held| held.chain.is_none()) => {
                    answer.clone()
                }
                _ => return Ok(None),
            });
        }
        Ok(Some(views))
    }

    /// Tells the station, in time, that the row's affiliation can end.
    pub(super) fn release(&mut self, id: &RowId, mean: Option<f64>) {
        const MAX_WAITING: usize = 100_000;
        let leased =
            self.state.held.get(id).is_some_and(|held| self.is_leased(&held.validity, self.now_ms()));
        if (leased || mean.is_some())
            && self.state.link.id.is_some()
            && self.state.released.rows.len() < MAX_WAITING
        {
            self.state.released.rows.push(ReleasedRow { table: id.table.clone(), key: id.key.clone(), mean });
        }
    }
}
