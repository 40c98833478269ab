//! One table as SQLite describes it, and the key by which it is served.

use rusqlite::Connection;
use rusqlite::types::ValueRef;

use super::sql_text;
use crate::schema::affinity::{Affinity, Collation};
use crate::schema::table::{Comparison, Index, IndexColumn};
use crate::schema::{Column, TableSpec, Value, quote};

pub const ROWID_NAMES: [&str; 3] = ["rowid", "_rowid_", "oid"];

/// A row of `pragma_table_list`.
pub struct Listed {
    pub name: String,
    pub kind: String,
    pub without_rowid: bool,
    pub strict: bool,
}

pub struct Definition {
    pub name: String,
    pub sql: String,
    pub columns: Vec<ColumnDefinition>,
    pub indexes: Vec<IndexDefinition>,
    /// The column that is the rowid.
    pub rowid_column: Option<usize>,
    /// The rowid's own names that no column has taken.
    pub rowid_names: Vec<&'static str>,
}

pub struct ColumnDefinition {
    pub served: Column,
    pub default_sql: Option<String>,
    /// The table and, if it is named, the column that a foreign key of this column alone refers to.
    pub parent: Option<(String, Option<String>)>,
    in_primary_key: bool,
}

pub struct IndexDefinition {
    pub name: String,
    pub unique: bool,
    pub primary: bool,
    pub partial: bool,
    /// Empty for the index of a constraint.
    pub sql: String,
    pub terms: Vec<IndexTerm>,
}

pub struct IndexTerm {
    /// `None` for an expression.
    pub column: Option<usize>,
    pub collation: String,
    descending: bool,
}

/// How a table's rows are named.
#[derive(Clone, Copy)]
pub enum KeyChoice<'a> {
    RowidColumn(usize),
    Index(&'a IndexDefinition),
    Rowid(&'static str),
}

/// Text from the schema, where a legacy code page may hide in a comment or a default.
pub fn lossy(value: ValueRef<'_>) -> Option<String> {
    value.as_bytes().ok().map(|bytes| String::from_utf8_lossy(bytes).into_owned())
}

fn known_collation(name: &str) -> Option<Collation> {
    let all = [Collation::Binary, Collation::Nocase, Collation::Rtrim];
    all.into_iter().find(|collation| collation.name().eq_ignore_ascii_case(name))
}

impl Definition {
    pub fn read<'a>(
        connection: &Connection,
        table: &Listed,
        sql_of: impl Fn(&str) -> &'a str,
    ) -> rusqlite::Result<Definition> {
        let columns = read_columns(connection, table)?;
        let indexes = read_indexes(connection, &table.name, &sql_of)?;
        let has_key_index = indexes.iter().any(|index| index.primary);
        let is_free = |name: &&str| !columns.iter().any(|own| own.served.name.eq_ignore_ascii_case(name));
        Ok(Definition {
            name: table.name.clone(),
            sql: sql_of(&table.name).to_owned(),
            rowid_column: columns.iter().position(|column| column.in_primary_key).filter(|_| !has_key_index),
            rowid_names: ROWID_NAMES.into_iter().filter(|_| !table.without_rowid).filter(is_free).collect(),
            columns,
            indexes,
        })
    }

    /// The primary key, unless it holds a NULL; else a unique index of NOT NULL columns; else the rowid.
    pub fn choose_key(&self, connection: &Connection) -> rusqlite::Result<Option<KeyChoice<'_>>> {
        if let Some(column) = self.rowid_column {
            return Ok(Some(KeyChoice::RowidColumn(column)));
        }
        let unique = || self.indexes.iter().filter(|index| index.unique && self.is_plain(index));
        if let Some(primary) = unique().find(|index| index.primary)
            && !holds_null(connection, &self.name, self.columns_of(primary))?
        {
            return Ok(Some(KeyChoice::Index(primary)));
        }
        let substitute = unique()
            .filter(|index| self.columns_of(index).all(|column| column.not_null && !column.readonly))
            .min_by_key(|index| (index.terms.len(), &index.name));
        Ok(substitute.map(KeyChoice::Index).or(self.rowid_names.first().map(|name| KeyChoice::Rowid(name))))
    }

    fn is_plain(&self, index: &IndexDefinition) -> bool {
        let is_comparable =
            |term: &IndexTerm| term.column.is_some() && known_collation(&term.collation).is_some();
        !index.partial && index.terms.iter().all(is_comparable)
    }

    fn columns_of<'a>(&'a self, index: &'a IndexDefinition) -> impl Iterator<Item = &'a Column> {
        index.terms.iter().filter_map(|term| Some(&self.columns.get(term.column?)?.served))
    }

    /// The table as it is served, but for its columns' `references`, which depend on other tables.
    pub fn spec(&self, key: KeyChoice<'_>) -> TableSpec {
        let mut spec = TableSpec {
            name: self.name.as_str().into(),
            columns: self.columns.iter().map(|column| column.served.clone()).collect(),
            generated_key: !matches!(key, KeyChoice::Index(_)),
            ..TableSpec::default()
        };
        match key {
            KeyChoice::Rowid(name) => spec.key.push(name.to_owned()),
            KeyChoice::RowidColumn(column) => {
                spec.key.push(spec.columns[column].name.clone());
                let column = &mut spec.columns[column];
                (column.has_default, column.default) = (true, Value::Null);
            }
            KeyChoice::Index(index) => {
                let mut overridden = false;
                for (part, column) in self.mirrored(index).columns.into_iter().zip(self.columns_of(index)) {
                    if !spec.key.contains(&part.name) {
                        overridden |=
                            part.collation != column.collation || column.comparison == Comparison::Opaque;
                        spec.key.push(part.name);
                        spec.key_collations.push(part.collation);
                    }
                }
                spec.key_collations.retain(|_| overridden);
            }
        }
        let others = self.indexes.iter().filter(|index| self.is_plain(index) && !key.is(index));
        spec.indexes = others.map(|index| self.mirrored(index)).collect();
        spec
    }

    fn mirrored(&self, index: &IndexDefinition) -> Index {
        let columns = index.terms.iter().zip(self.columns_of(index)).map(|(term, column)| IndexColumn {
            name: column.name.clone(),
            collation: known_collation(&term.collation).unwrap_or_default(),
            descending: term.descending,
        });
        // Only SQLite itself may create a name that starts so.
        Index { name: index.name.trim_start_matches("sqlite_").to_owned(), columns: columns.collect() }
    }
}

impl KeyChoice<'_> {
    pub fn is(self, index: &IndexDefinition) -> bool {
        matches!(self, KeyChoice::Index(key) if key.name == index.name)
    }
}

/// Whether any row has a NULL in one of these columns.
pub fn holds_null<'a>(
    connection: &Connection,
    table: &str,
    columns: impl Iterator<Item = &'a Column>,
) -> rusqlite::Result<bool> {
    for column in columns.filter(|column| !column.not_null) {
        let sql = format!("SELECT 1 FROM {} AS t WHERE t.{} IS NULL", quote(table), quote(&column.name));
        if connection.prepare(&sql)?.exists([])? {
            return Ok(true);
        }
    }
    Ok(false)
}

fn read_columns(connection: &Connection, table: &Listed) -> rusqlite::Result<Vec<ColumnDefinition>> {
    let sql =
        "SELECT name, type, \"notnull\", dflt_value, pk, hidden FROM pragma_table_xinfo(?1) ORDER BY cid";
    let mut statement = connection.prepare_cached(sql)?;
    let read = |row: &rusqlite::Row<'_>| {
        let name = lossy(row.get_ref(0)?).unwrap_or_default();
        let declared = lossy(row.get_ref(1)?).unwrap_or_default();
        let untyped = table.strict && declared.eq_ignore_ascii_case("ANY");
        let affinity = if untyped { Affinity::Blob } else { Affinity::of(&declared) };
        let collation = connection.column_metadata(None, table.name.as_str(), name.as_str())?.1;
        let collation =
            collation.map_or(Some(Collation::Binary), |name| known_collation(&name.to_string_lossy()));
        let default = lossy(row.get_ref(3)?).filter(|sql| !sql.eq_ignore_ascii_case("NULL"));
        let default = default.as_deref().map(sql_text::default_expression);
        let constant = default.iter().filter(|(_, constant)| *constant).find_map(|(sql, _)| {
            connection.query_row(&format!("SELECT {sql}"), [], |row| row.get::<_, Value>(0)).ok()
        });
        let generated = row.get::<_, i64>(5)? != 0;
        Ok(ColumnDefinition {
            parent: parent_of(connection, &table.name, &name)?,
            in_primary_key: row.get::<_, i64>(4)? != 0,
            served: Column {
                name,
                declared,
                affinity,
                collation: collation.unwrap_or_default(),
                comparison: collation.map_or(Comparison::Opaque, |_| Comparison::Sqlite),
                not_null: row.get(2)?,
                has_default: default.is_some() || generated,
                default: affinity.apply(constant.unwrap_or_default()),
                readonly: generated,
                references: None,
            },
            default_sql: default.map(|(sql, _)| sql),
        })
    };
    statement.query_map([&table.name], read)?.collect()
}

fn parent_of(
    connection: &Connection,
    table: &str,
    column: &str,
) -> rusqlite::Result<Option<(String, Option<String>)>> {
    let sql = "SELECT \"table\", \"to\" FROM pragma_foreign_key_list(?1) \
               GROUP BY id HAVING count(*) = 1 AND \"from\" = ?2 COLLATE NOCASE";
    let read =
        |row: &rusqlite::Row<'_>| Ok((lossy(row.get_ref(0)?).unwrap_or_default(), lossy(row.get_ref(1)?)));
    connection.prepare_cached(sql)?.query_map([table, column], read)?.next().transpose()
}

fn read_indexes<'a>(
    connection: &Connection,
    table: &str,
    sql_of: &impl Fn(&str) -> &'a str,
) -> rusqlite::Result<Vec<IndexDefinition>> {
    let read_term = |row: &rusqlite::Row<'_>| {
        Ok(IndexTerm {
            column: usize::try_from(row.get::<_, i64>(0)?).ok(),
            collation: lossy(row.get_ref(1)?).unwrap_or_default(),
            descending: row.get(2)?,
        })
    };
    let read = |row: &rusqlite::Row<'_>| {
        let name = lossy(row.get_ref(0)?).unwrap_or_default();
        let sql = "SELECT cid, coll, \"desc\" FROM pragma_index_xinfo(?1) WHERE key ORDER BY seqno";
        let terms = connection
            .prepare_cached(sql)?
            .query_map([row.get::<_, Value>(0)?], read_term)?
            .collect::<Result<_, _>>()?;
        let (unique, primary, partial) = (row.get(1)?, row.get(2)?, row.get(3)?);
        Ok(IndexDefinition { sql: sql_of(&name).to_owned(), name, unique, primary, partial, terms })
    };
    let sql = "SELECT name, \"unique\", origin = 'pk', partial FROM pragma_index_list(?1) ORDER BY name";
    connection.prepare_cached(sql)?.query_map([table], read)?.collect()
}
