//! One attempt at a transaction: what it reads and writes.

use std::sync::Arc;

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::commit::Attempts;
use super::replica::writes::{self, Laying, as_operands, plain};
use super::replica::{Draft, Schema, Selected, View, provisional};
use super::{Client, Error, Filter, Need, Page, Record, Result, convert};
use crate::schema::affinity::Affinity;
use crate::schema::message::Write;
use crate::schema::query::Query;
use crate::schema::value::Operand;
use crate::schema::{Column, Key, Map, Named, Row, RowId, Table, Value};

/// Reads and writes that the origin applies together or not at all. Nothing is locked while it is open, and
/// nobody else sees its writes before it commits.
pub struct Transaction {
    pub(super) client: Client,
    pub(super) schema: Arc<Schema>,
    pub(super) draft: Draft,
    /// Where each row is among the draft's reads, and among its writes.
    pub(super) read: Map<RowId, usize>,
    pub(super) written: Map<RowId, Vec<usize>>,
    pub(super) online_only: bool,
    pub(super) attempts: Attempts,
}

impl std::fmt::Debug for Transaction {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.debug_struct("Transaction").finish_non_exhaustive()
    }
}

fn operands_of(table: &Table, values: impl Serialize) -> Result<Named<Operand>> {
    let is_for_bytes = |column: &Column| {
        matches!(column.affinity, Affinity::Blob | Affinity::Numeric)
            && !column.declared.eq_ignore_ascii_case("json")
    };
    let takes_bytes =
        |name: &str| table.require_column(name).ok().is_none_or(|index| is_for_bytes(&table.columns[index]));
    let record = Record::from_fields(values, takes_bytes)?;
    Ok(Named(record.into_iter().map(|(name, value)| (name, Operand::Value(value))).collect()))
}

impl Transaction {
    /// Reads a row, with this transaction's own writes. `None` if it is absent.
    pub async fn get<T: DeserializeOwned>(&mut self, table: &str, key: impl Into<Key>) -> Result<Option<T>> {
        let keys = vec![key.into()];
        self.rows(table, keys).await?.first().map_or(Ok(None), |row| convert::from_row(row))
    }

    /// Reads rows in one go, in the order of their keys.
    pub async fn get_many<T: DeserializeOwned>(
        &mut self,
        table: &str,
        keys: impl IntoIterator<Item = impl Into<Key>>,
    ) -> Result<Vec<Option<T>>> {
        let keys = keys.into_iter().map(Into::into).collect();
        self.rows(table, keys).await?.iter().map(|row| convert::from_row(row)).collect()
    }

    /// Reads a selection, with this transaction's own writes. A row that enters or leaves it is a conflict.
    pub async fn select<T: DeserializeOwned>(&mut self, table: &str, filter: Filter) -> Result<Page<T>> {
        let shared = self.client.shared.clone();
        let query = shared.parse(table, filter).await?;
        self.swap_in_real_keys(Vec::new()).await?;
        if let Some(table) =
            query.filter.tables().iter().find(|table| self.written.keys().any(|id| id.table == **table))
        {
            return Err(Error::Invalid(format!(
                "a subquery cannot see this transaction's writes to {table:?}; select first"
            )));
        }
        let keys =
            self.written.keys().filter(|id| id.table == query.table.name).map(|id| id.key.clone()).collect();
        let own: Map<RowId, Arc<Row>> =
            self.rows(table, keys).await?.into_iter().map(|row| (row.id.clone(), row)).collect();
        // The transaction's own writes may take that many rows off the page.
        let wider =
            Query { limit: query.limit.map(|limit| limit.saturating_add(own.len())), ..query.clone() };
        let before_entry = shared.signal(|signals| signals.replica.next_entry);
        let need = if self.attempts.doubts_selections { Need::Latest } else { Need::Fresh };
        let mut listing = shared.list(&wider, need).await;
        if self.attempts.doubts_selections && listing.as_ref().is_err_and(Error::is_unreachable) {
            listing = shared.list(&wider, Need::Predicted).await;
        }
        let mut listing = listing?;
        let limit = (listing.goes_on_after.is_some() || wider.limit == Some(0)).then_some(listing.rows.len());
        let except = listing.pending.iter().map(|view| view.row.id.clone()).collect();
        self.draft.selected.push(Selected {
            query: Query { limit, ..wider },
            tag: listing.tag(),
            except,
            before_entry,
        });
        // Not merged with earlier reads of the same rows: if they differ, the transaction must run again.
        self.draft.read.extend(listing.pending.iter().cloned());
        if !own.is_empty() {
            let query = query.clone();
            listing = shared
                .call(move |replica| replica.merge(&query, &mut listing, own).map(|()| listing))
                .await?;
        }
        Page::of(&query, &listing)
    }

    /// Inserts a row, and returns its key. If the origin is to choose the key, leave it out or make it null:
    /// the key is then provisional, and can be used in later writes, also as a foreign key.
    ///
    /// `values` is a struct or a map that serde can serialize, such as a [`Record`].
    pub fn insert(&mut self, table: &str, values: impl Serialize) -> Result<Key> {
        self.write(Write::Insert {
            table: table.into(),
            name: None,
            values: operands_of(self.schema.catalog.require_table(table)?, values)?,
            follows: None,
        })
    }

    /// Sets some columns of a row. Edits to different columns merge, unless the transaction has read the row.
    pub fn update(&mut self, table: &str, key: impl Into<Key>, values: impl Serialize) -> Result<()> {
        let table = self.schema.catalog.require_table(table)?;
        let mut set = operands_of(table, values)?;
        let (key, part_of) =
            (key.into(), |name: &str| table.key.iter().position(|own| own.eq_ignore_ascii_case(name)));
        let id = table.row_id(&key)?;
        for (name, operand) in &set.0 {
            let Some((part, value)) = part_of(name).zip(plain(operand)) else { continue };
            let [was_provisional, is_provisional] =
                [&key[part], value].map(|value| provisional::number_of(value).is_some());
            // The struct that was inserted has null for the key that it left to the origin.
            if was_provisional && value.is_null() {
                continue;
            }
            let mut changed = key.to_vec();
            changed[part] = value.clone();
            match table.row_id(&changed)? {
                same if same == id => {}
                other if was_provisional != is_provisional => {
                    self.draft.restated_keys.push((id.clone(), other))
                }
                _ => {
                    return Err(Error::Invalid(format!(
                        "column {name:?} is part of the key; delete the row and insert another"
                    )));
                }
            }
        }
        set.0.retain(|(name, _)| part_of(name).is_none());
        if set.is_empty() {
            return Ok(());
        }
        let table = table.name.to_string();
        self.write(Write::Update { table, key: as_operands(&key), set, add: Named::default(), follows: None })
            .map(drop)
    }

    /// Adds to a number without reading it, so that concurrent additions never conflict.
    pub fn add(
        &mut self,
        table: &str,
        key: impl Into<Key>,
        column: &str,
        amount: impl Into<Value>,
    ) -> Result<()> {
        let (key, add) = (as_operands(&key.into()), Named(vec![(column.to_owned(), amount.into())]));
        self.write(Write::Update { table: table.into(), key, set: Named::default(), add, follows: None })
            .map(drop)
    }

    /// Deletes a row. A queued delete applies only to the version that the replica held, since keys get reused.
    pub fn delete(&mut self, table: &str, key: impl Into<Key>) -> Result<()> {
        self.write(Write::Delete { table: table.into(), key: as_operands(&key.into()), follows: None })
            .map(drop)
    }

    /// Fails with [`Error::Unavailable`] rather than queue, or end unverified. If the transaction was sent
    /// and the reply is lost, it is still queued, since the origin may have applied it.
    pub fn online_only(&mut self) {
        self.online_only = true;
    }

    /// Lets writes apply, and refer, to whichever row has the key by then.
    pub fn skip_key_checks(&mut self) {
        self.draft.skips_key_checks = true;
    }

    fn write(&mut self, mut write: Write) -> Result<Key> {
        let table = writes::check(&mut write, &self.schema.catalog)?;
        let number = writes::needs_provisional_key(&table, &write).then(|| self.client.shared.numbers.next());
        let id = writes::target(&table, &write, number).ok_or_else(|| {
            let (name, key) = (&table.name, &table.key);
            Error::Invalid(format!(
                "the key of table {name:?} is {key:?}; give each part a value of its type"
            ))
        })?;
        let index = self.draft.commit.writes.len();
        self.draft.provisional.extend(number.map(|number| (index, number)));
        self.draft.commit.writes.push(write);
        self.written.entry(id.clone()).or_default().push(index);
        Ok(id.key)
    }

    /// Once an earlier transaction's provisional key has become real, both spellings must name one row.
    async fn swap_in_real_keys(&mut self, mut keys: Vec<Key>) -> Result<Vec<Key>> {
        let own = &self.draft.provisional;
        let is_earlier = |key: &Key| {
            key.iter()
                .filter_map(provisional::number_of)
                .any(|number| own.binary_search_by_key(&number, |(_, own)| *own).is_err())
        };
        if !keys.iter().any(is_earlier) && !self.written.keys().any(|id| is_earlier(&id.key)) {
            return Ok(keys);
        }
        let written: Vec<(RowId, Vec<usize>)> = self.written.clone().into_iter().collect();
        let swapping = self.client.shared.call(move |replica| {
            for key in &mut keys {
                let mut parts = key.to_vec();
                replica.swap_in_real_keys(parts.iter_mut())?;
                *key = parts.into();
            }
            let mut real = Map::<RowId, Vec<usize>>::default();
            for (id, writes) in written {
                let all = real.entry(replica.resolve(&id.table, &id.key)?).or_default();
                all.extend(writes);
                all.sort_unstable();
            }
            Ok((keys, real))
        });
        (keys, self.written) = swapping.await?;
        Ok(keys)
    }

    /// The row with this transaction's writes, unless that depends on a version that it has not read.
    fn own_version(&self, table: &Arc<Table>, id: &RowId) -> Option<Arc<Row>> {
        let read = self.read.get(id).map(|index| self.draft.read[*index].for_transaction());
        let Some(writes) = self.written.get(id) else { return read.cloned() };
        let table = read.map_or(table, |read| &read.table);
        let mut laying = Laying::over(table, read.map(|read| &**read));
        writes.iter().for_each(|index| laying.apply(table, id, &self.draft.commit.writes[*index]));
        laying.row(table, id)
    }

    async fn rows(&mut self, table: &str, keys: Vec<Key>) -> Result<Vec<Arc<Row>>> {
        let shared = self.client.shared.clone();
        if self.schema.catalog.table(table).is_none() {
            self.schema = shared.schema_with(table).await?;
        }
        let table = self.schema.catalog.require_table(table)?.clone();
        let keys = self.swap_in_real_keys(keys).await?;
        let ids = keys.iter().map(|key| table.row_id(key)).collect::<Result<Vec<_>, _>>()?;
        let unread: Vec<&RowId> = ids.iter().filter(|id| self.own_version(&table, id).is_none()).collect();
        let views: Vec<View> = match unread[..] {
            [] => Vec::new(),
            [only] => vec![shared.read_one(&table.name, only.key.clone(), Need::Fresh).await?],
            _ => {
                shared
                    .read(&table.name, unread.iter().map(|id| id.key.clone()).collect(), Need::Fresh)
                    .await?
            }
        };
        for (id, view) in unread.into_iter().zip(views) {
            if view.chain.as_ref().is_some_and(|chain| chain.laid.is_none()) {
                return Err(Error::Unavailable(format!(
                    "row {id} has a write whose outcome is not known yet; connect and try again"
                )));
            }
            if !self.read.contains_key(id) {
                self.read.insert(id.clone(), self.draft.read.len());
                self.draft.read.push(view);
            }
        }
        Ok(ids.iter().filter_map(|id| self.own_version(&table, id)).collect())
    }
}
