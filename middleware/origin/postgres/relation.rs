//! What `catalog.sql` says of a table, a partition or a view.

use serde::Deserialize;

use super::types::Kind;
use crate::schema::table::{Comparison, Index, IndexColumn};
use crate::schema::{Column, Value, quote};

#[derive(Debug, Deserialize)]
pub struct Relation {
    pub oid: u32,
    pub schema: String,
    pub name: String,
    /// `pg_class.relkind`.
    pub kind: char,
    /// For a partition, the table at the top.
    pub root: Option<u32>,
    /// Changes when the table is rewritten or truncated.
    pub file: u32,
    /// The transactions that attached a partition and those above it. What it gets while detached is not streamed.
    pub attached: Option<String>,
    pub logged: bool,
    /// `pg_class.relreplident`.
    pub identity: char,
    /// Whether the role owns both it and the publication, as publishing it requires.
    pub owned: bool,
    pub readable: bool,
    pub lockable: bool,
    pub row_security: bool,
    /// Its entry in our publication.
    pub published: Option<u32>,
    /// Publishing it is safe, and covers its partitions, also those to come.
    pub publishes_partitions: bool,
    pub columns: Vec<Attribute>,
    pub indexes: Vec<RelationIndex>,
}

#[derive(Debug, Deserialize)]
pub struct Attribute {
    pub name: String,
    pub number: i16,
    pub declared: String,
    pub base: u32,
    pub base_name: String,
    /// Changes when the type's values come to be spelled differently.
    pub spelling: Option<String>,
    pub not_null: bool,
    /// `pg_attribute.attidentity`.
    pub identity: String,
    pub generated: bool,
    /// Generated when it is read.
    pub is_virtual: bool,
    /// The default or, for a generated column, its expression.
    pub default: Option<String>,
    pub collation: Option<String>,
    pub deterministic: bool,
    pub bytewise: bool,
    pub references: Option<u32>,
}

#[derive(Debug, Deserialize)]
pub struct RelationIndex {
    pub name: String,
    pub primary: bool,
    pub identity: bool,
    pub immediate: bool,
    pub plain: bool,
    pub columns: Vec<i16>,
    pub options: Vec<i16>,
}

impl Relation {
    pub fn sql_name(&self) -> String {
        format!("{}.{}", quote(&self.schema), quote(&self.name))
    }

    /// Its name in a statement, which takes in its partitions but not the tables that inherit from it.
    pub fn source(&self) -> String {
        if self.kind == 'p' { self.sql_name() } else { format!("ONLY {}", self.sql_name()) }
    }

    fn attribute(&self, number: i16) -> Option<&Attribute> {
        self.columns.iter().find(|column| column.number == number)
    }

    /// The columns by which the stream names a row, or why it cannot, with the remedy.
    pub fn key(&self) -> Result<Vec<String>, String> {
        let name = self.sql_name();
        match self.kind {
            'v' | 'm' => {
                return Err("it is a view, whose changes cannot be followed; serve its tables".into());
            }
            'f' => return Err("it is a foreign table; serve the database that holds its rows".into()),
            _ if !self.logged => return Err(format!("it is unlogged; run ALTER TABLE {name} SET LOGGED;")),
            _ => {}
        }
        let chosen =
            |index: &&RelationIndex| if self.identity == 'i' { index.identity } else { index.primary };
        let index = match self.indexes.iter().find(chosen) {
            None if self.identity != 'i' => {
                return Err(format!(
                    "it has no primary key; add one, or name a unique index on NOT NULL columns with \
                     ALTER TABLE {name} REPLICA IDENTITY USING INDEX ...;"
                ));
            }
            Some(index) if self.identity != 'n' => index,
            _ => {
                return Err(format!(
                    "it has no replica identity; run ALTER TABLE {name} REPLICA IDENTITY DEFAULT;"
                ));
            }
        };
        let columns = || index.columns.iter().filter_map(|number| self.attribute(*number));
        if !index.immediate {
            return Err(
                "its primary key is DEFERRABLE, so the stream cannot name its rows; make it NOT DEFERRABLE"
                    .into(),
            );
        }
        if columns().any(|column| column.generated) {
            return Err(
                "its key has a generated column, which the stream leaves out; give it a plain key".into()
            );
        }
        if self.kind != 'p' && self.lacks_identity() {
            return Err(format!(
                "it has a virtual column and REPLICA IDENTITY FULL, so PostgreSQL would refuse its updates if it \
                 were published; run ALTER TABLE {name} REPLICA IDENTITY DEFAULT;"
            ));
        }
        Ok(columns().map(|column| column.name.clone()).collect())
    }

    /// Whether PostgreSQL would refuse the application's updates and deletes if this were published.
    pub fn lacks_identity(&self) -> bool {
        match self.identity {
            'f' => self.columns.iter().any(|column| column.is_virtual),
            'i' => !self.indexes.iter().any(|index| index.identity),
            'd' => !self.indexes.iter().any(|index| index.primary && index.immediate),
            _ => true,
        }
    }

    /// The indexes that a replica mirrors, besides that of the key.
    pub fn mirrored_indexes(&self, key: &[String]) -> Vec<Index> {
        let column = |(number, options): (&i16, &i16)| {
            let attribute = self.attribute(*number)?;
            let collation = attribute.kind().collation();
            Some(IndexColumn { name: attribute.name.clone(), collation, descending: options & 1 == 1 })
        };
        let index = |index: &RelationIndex| {
            let columns: Vec<_> =
                index.columns.iter().zip(&index.options).map(column).collect::<Option<_>>()?;
            let is_key = columns.iter().map(|column| &column.name).eq(key);
            // Index names are unique within a schema only.
            let name = if self.schema == "public" {
                index.name.clone()
            } else {
                format!("{}.{}", self.schema, index.name)
            };
            (index.plain && !is_key).then_some(Index { name, columns })
        };
        self.indexes.iter().filter_map(index).collect()
    }
}

impl Attribute {
    pub fn kind(&self) -> Kind {
        Kind::of(self.base, &self.base_name)
    }

    pub fn column(&self, references: Option<String>) -> Column {
        let kind = self.kind();
        // A filter would take a domain over boolean for an integer.
        let disguised = kind == Kind::Boolean && self.declared != self.base_name;
        Column {
            name: self.name.clone(),
            declared: self.declared.clone(),
            affinity: kind.affinity(),
            collation: kind.collation(),
            comparison: if disguised {
                Comparison::Opaque
            } else {
                kind.comparison(self.deterministic, self.bytewise)
            },
            not_null: self.not_null,
            has_default: self.default.is_some() || !self.identity.is_empty(),
            default: self.constant_default().unwrap_or_default(),
            readonly: self.generated || self.identity == "a",
            references,
        }
    }

    /// Reads `7`, `true` and `'text'::type`.
    fn constant_default(&self) -> Option<Value> {
        let expression = self.default.as_deref().filter(|_| !self.generated)?;
        let text = match expression.strip_prefix('\'').and_then(|rest| rest.rsplit_once("'::")) {
            Some((text, _)) if !text.replace("''", "").contains('\'') => text.replace("''", "'"),
            None if self.kind() == Kind::Boolean && ["true", "false"].contains(&expression) => {
                expression[..1].into()
            }
            None if expression.parse::<f64>().is_ok() => expression.to_owned(),
            _ => return None,
        };
        Some(self.kind().decode(&text))
    }
}
