//! All the tables that an origin serves.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::table::Comparison;
use super::{Code, Map, Problem, RowId, Table, Value};

/// The kind of database at the root.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[cfg_attr(feature = "station", derive(utoipa::ToSchema))]
#[serde(rename_all = "snake_case")]
pub enum Dialect {
    #[default]
    Sqlite,
    Postgres,
}

/// Something in the origin that is not served.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "station", derive(utoipa::ToSchema))]
pub struct Skipped {
    /// As the origin spells it.
    pub name: String,
    /// The cause and the remedy.
    pub reason: String,
}

/// A catalog as it travels.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[cfg_attr(feature = "station", derive(utoipa::ToSchema))]
pub struct CatalogSpec {
    /// Identifies the database, on every station. It changes when the origin is detached or replaced.
    pub origin: String,
    pub dialect: Dialect,
    /// A SQLite file in UTF-16, which orders text beyond ASCII otherwise than a replica does.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub utf16: bool,
    /// The served tables, by name.
    #[cfg_attr(feature = "station", schema(value_type = Vec<super::TableSpec>))]
    pub tables: Vec<Arc<Table>>,
    /// What is not served.
    pub skipped: Vec<Skipped>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(from = "CatalogSpec", into = "CatalogSpec")]
pub struct Catalog {
    spec: CatalogSpec,
    by_name: Map<Arc<str>, usize>,
    version: u64,
}

impl From<CatalogSpec> for Catalog {
    fn from(mut spec: CatalogSpec) -> Catalog {
        spec.tables.sort_by(|left, right| left.name.cmp(&right.name));
        let by_name =
            spec.tables.iter().enumerate().map(|(index, table)| (table.name.clone(), index)).collect();
        let described = serde_json::to_vec(&(&spec.origin, &spec.tables)).unwrap_or_default();
        // 48 bits, so that JavaScript reads the number exactly.
        let version = super::tag::hash_bytes(&described) >> 16;
        Catalog { spec, by_name, version }
    }
}

impl From<Catalog> for CatalogSpec {
    fn from(catalog: Catalog) -> CatalogSpec {
        catalog.spec
    }
}

impl std::ops::Deref for Catalog {
    type Target = CatalogSpec;

    fn deref(&self) -> &CatalogSpec {
        &self.spec
    }
}

impl Catalog {
    /// Equal for equal tables of one origin, on every station.
    pub fn version(&self) -> u64 {
        self.version
    }

    /// Finds a table by its exact name, else as SQL would, ignoring case.
    pub fn table(&self, name: &str) -> Option<&Arc<Table>> {
        let exact = self.by_name.get(name).map(|index| &self.tables[*index]);
        exact.or_else(|| self.tables.iter().find(|table| table.name.eq_ignore_ascii_case(name)))
    }

    pub fn require_table(&self, name: &str) -> Result<&Arc<Table>, Problem> {
        self.table(name).ok_or_else(|| {
            let detail = match self.skipped.iter().find(|skipped| skipped.name.eq_ignore_ascii_case(name)) {
                Some(skipped) => format!("{name:?} is not served: {}", skipped.reason),
                None => format!("there is no table {name:?}; GET /v1/tables lists those that are served"),
            };
            Problem::new(Code::UnknownTable, detail)
        })
    }

    /// Whether a replica's SQLite is sure to filter and order this table as the origin does.
    pub fn compares_as_a_replica(&self, table: &str) -> bool {
        let is_plain =
            |table: &Arc<Table>| table.columns.iter().all(|column| column.comparison == Comparison::Sqlite);
        self.dialect == Dialect::Sqlite && !self.utf16 && self.table(table).is_some_and(is_plain)
    }

    pub fn row_id(&self, table: &str, key: &[Value]) -> Result<RowId, Problem> {
        self.require_table(table)?.row_id(key)
    }
}
