//! The catalog, with what only this side of the Origin interface needs to know of each table.

use std::sync::Arc;

use tokio_postgres::SimpleQueryRow;

use super::address::Address;
use super::connection::Fault;
use super::relation::{Attribute, Relation};
use super::types::Kind;
use crate::schema::catalog::CatalogSpec;
use crate::schema::{Catalog, Column, Dialect, Key, Map, Row, Set, Skipped, Table, TableSpec, Value, quote};

pub struct ServedColumn {
    pub kind: Kind,
    /// The type without its domain and its length, to cast to.
    pub base_name: String,
    pub collation: Option<String>,
    /// A generated column's expression.
    pub expression: Option<String>,
}

pub struct Served {
    pub table: Arc<Table>,
    pub oid: u32,
    /// Quoted.
    pub schema: String,
    /// Qualified and quoted.
    pub sql_name: String,
    /// The same after FROM, UPDATE or DELETE, where it must leave out the tables that inherit from it.
    pub source: String,
    pub select_list: String,
    pub columns: Vec<ServedColumn>,
    /// Locking a row takes the right to update it.
    pub lockable: bool,
    /// Changes whenever values may have changed with nothing in the stream.
    storage: String,
}

impl Served {
    pub fn value(&self, row: &SimpleQueryRow, at: usize, column: usize) -> Result<Value, Fault> {
        Ok(row.try_get(at)?.map_or(Value::Null, |text| self.columns[column].kind.decode(text)))
    }

    /// Reads a row that was selected with `select_list`.
    pub fn row(&self, row: &SimpleQueryRow) -> Result<Row, Fault> {
        let values = (0..self.columns.len()).map(|index| self.value(row, index, index));
        Ok(Row::present(self.table.clone(), values.collect::<Result<_, _>>()?))
    }

    /// Reads a key that was selected with [`Self::key_list`].
    pub fn key(&self, row: &SimpleQueryRow) -> Result<Key, Fault> {
        self.table.key_indexes().iter().enumerate().map(|(at, index)| self.value(row, at, *index)).collect()
    }

    pub fn key_list(&self) -> String {
        self.table.key.iter().map(|name| quote(name)).collect::<Vec<_>>().join(", ")
    }
}

#[derive(Default)]
pub struct Layout {
    pub catalog: Arc<Catalog>,
    pub state: String,
    tables: Map<Arc<str>, Arc<Served>>,
    /// By the relation that holds the rows: the table itself, or each of its partitions.
    leaves: Map<u32, Arc<Served>>,
    numeric_types: Set<String>,
    /// The relations that only need publishing to be served.
    pub unpublished: Vec<String>,
    /// Partitions that are published only through their table. Each gets an entry too, or one with a row filter
    /// could come and go without a trace.
    pub unlisted: Vec<String>,
    /// The published relations that the application cannot update for that reason.
    pub harmed: Vec<String>,
    /// The served tables and their partitions, each with whether the station may publish it.
    pub followed: Map<u32, bool>,
    /// Those of them that have an entry in the publication.
    listed: Set<u32>,
    /// Says which served table was taken out of the publication, and why it is not back.
    pub withdrawn: Option<String>,
}

/// What a station has been asked to serve, and as whom.
pub struct Scope<'a> {
    pub address: &'a Address,
    pub tables: &'a [String],
    pub user: &'a str,
}

impl Scope<'_> {
    fn name(&self, relation: &Relation) -> String {
        let bare = relation.schema == self.address.home();
        if bare { relation.name.clone() } else { format!("{}.{}", relation.schema, relation.name) }
    }

    fn includes(&self, relation: &Relation) -> bool {
        (self.address.schemas.is_empty() || self.address.schemas.contains(&relation.schema))
            && (self.tables.is_empty() || self.tables.iter().any(|given| self.names(given, relation)))
    }

    fn names(&self, given: &str, relation: &Relation) -> bool {
        let spellings = [self.name(relation), format!("{}.{}", relation.schema, relation.name)];
        spellings.iter().any(|name| name.eq_ignore_ascii_case(given))
    }
}

impl Layout {
    /// Tables that are as they were in `previous` keep their `Arc`, and so does the catalog.
    pub fn new(origin: String, relations: &[Relation], scope: &Scope<'_>, previous: &Layout) -> Layout {
        let mut layout = Layout { state: scope.address.state.clone(), ..Layout::default() };
        let mut leaves: Map<u32, Vec<&Relation>> = Map::default();
        for leaf in relations.iter().filter(|relation| relation.kind != 'p') {
            leaves.entry(leaf.root.unwrap_or(leaf.oid)).or_default().push(leaf);
        }
        let is_harmed = |relation: &&Relation| match relation.kind {
            'p' => leaves
                .get(&relation.root.unwrap_or(relation.oid))
                .into_iter()
                .flatten()
                .any(|leaf| leaf.lacks_identity()),
            _ => relation.lacks_identity(),
        };
        let published = relations.iter().filter(|relation| relation.published.is_some());
        layout.harmed = published.filter(is_harmed).map(Relation::source).collect();
        let names: Map<u32, String> =
            relations.iter().map(|relation| (relation.oid, scope.name(relation))).collect();
        let (mut skipped, mut taken) = (Vec::new(), Set::default());
        for relation in
            relations.iter().filter(|relation| relation.root.is_none() && scope.includes(relation))
        {
            let (name, leaves) = (&names[&relation.oid], leaves.remove(&relation.oid).unwrap_or_default());
            let checked = fitness(relation, &leaves, scope).and_then(|key| {
                if !taken.insert(name.to_ascii_lowercase()) {
                    return Err("another table's name differs from it in case alone, which a replica cannot tell apart; rename one".into());
                }
                layout.require_published(relation, &leaves, scope, previous)?;
                describe(relation, name, key, &names)
            });
            match checked {
                Ok(table) => layout.serve(table, relation, &leaves, previous),
                Err(reason) => skipped.push(Skipped { name: name.clone(), reason }),
            }
        }
        let tables = layout.tables.values().map(|served| served.table.clone()).collect();
        let catalog =
            Catalog::from(CatalogSpec { origin, dialect: Dialect::Postgres, utf16: false, tables, skipped });
        layout.catalog =
            if catalog == *previous.catalog { previous.catalog.clone() } else { Arc::new(catalog) };
        layout
    }

    fn require_published(
        &mut self,
        relation: &Relation,
        leaves: &[&Relation],
        scope: &Scope<'_>,
        previous: &Layout,
    ) -> Result<(), String> {
        let is_unpublished = |relation: &&&Relation| relation.published.is_none();
        if relation.publishes_partitions {
            let unlisted = leaves.iter().filter(is_unpublished).filter(|leaf| leaf.owned);
            self.unlisted.extend(unlisted.map(|leaf| leaf.source()));
        }
        let needed = if relation.publishes_partitions { &[relation] } else { leaves };
        let unpublished: Vec<_> = needed.iter().filter(is_unpublished).collect();
        let names: Vec<String> = unpublished.iter().map(|leaf| leaf.source()).collect();
        if names.is_empty() {
            return Ok(());
        }
        let reason = if unpublished.iter().all(|leaf| leaf.owned) {
            self.unpublished.extend(names);
            "it cannot be published while a long transaction writes to it; the station keeps trying".into()
        } else {
            let (state, names) = (&scope.address.state, names.join(", "));
            format!(
                "only its owner can publish it; as a superuser, run ALTER PUBLICATION {state} ADD TABLE {names};"
            )
        };
        // To stop serving it would turn the writes that are queued for it into conflicts.
        if unpublished.iter().any(|leaf| previous.listed.contains(&leaf.oid)) {
            self.withdrawn =
                Some(format!("{} was taken out of the publication, and {reason}", relation.sql_name()));
        }
        Err(reason)
    }

    fn serve(&mut self, table: Table, relation: &Relation, leaves: &[&Relation], previous: &Layout) {
        let table = previous.served(&table).map_or_else(|| Arc::new(table), |served| served.table.clone());
        let column = |attribute: &Attribute| ServedColumn {
            kind: attribute.kind(),
            base_name: attribute.base_name.clone(),
            collation: attribute.collation.clone(),
            expression: attribute.default.clone().filter(|_| attribute.generated),
        };
        let files: Vec<_> =
            leaves.iter().map(|leaf| (leaf.oid, leaf.file, &leaf.attached, leaf.published)).collect();
        let types: Vec<_> = (relation.columns.iter())
            .map(|column| (column.number, column.base, &column.spelling, &column.collation))
            .collect();
        let numeric = relation.columns.iter().filter(|column| column.kind() == Kind::Numeric);
        self.numeric_types.extend(numeric.map(|column| column.declared.clone()));
        let served = Arc::new(Served {
            oid: relation.oid,
            source: relation.source(),
            schema: quote(&relation.schema),
            sql_name: relation.sql_name(),
            select_list: table
                .columns
                .iter()
                .map(|column| quote(&column.name))
                .collect::<Vec<_>>()
                .join(", "),
            columns: relation.columns.iter().map(column).collect(),
            lockable: relation.lockable,
            storage: format!("{:?} {files:?} {types:?}", relation.published),
            table,
        });
        for part in leaves.iter().chain([&relation]) {
            self.followed.insert(part.oid, part.owned);
            self.listed.extend(part.published.map(|_| part.oid));
        }
        self.leaves.extend(leaves.iter().map(|leaf| (leaf.oid, served.clone())));
        self.tables.insert(served.table.name.clone(), served);
    }

    pub fn named(&self, name: &str) -> Option<&Arc<Served>> {
        self.tables.get(name)
    }

    /// The table, unless it has changed or gone.
    pub fn served(&self, table: &Table) -> Option<&Arc<Served>> {
        self.named(&table.name)
            .filter(|served| std::ptr::eq(&*served.table, table) || *served.table == *table)
    }

    /// Whether the column's type is `numeric`, or a domain over it.
    pub fn is_numeric(&self, column: &Column) -> bool {
        self.numeric_types.contains(&column.declared)
    }

    pub fn holding(&self, relation: u32) -> Option<&Arc<Served>> {
        self.leaves.get(&relation)
    }

    /// The tables that were added, dropped, altered or rewritten between the two.
    pub fn changed_since(&self, previous: &Layout) -> Vec<Arc<str>> {
        let same = |name: &str| {
            let both = self.named(name).zip(previous.named(name));
            both.is_some_and(|(now, then)| now.table == then.table && now.storage == then.storage)
        };
        self.tables.keys().chain(previous.tables.keys()).filter(|name| !same(name)).cloned().collect()
    }
}

/// The table's key, or why it cannot be served.
fn fitness(relation: &Relation, leaves: &[&Relation], scope: &Scope<'_>) -> Result<Vec<String>, String> {
    let (key, name, user) = (relation.key()?, relation.sql_name(), quote(scope.user));
    if !relation.readable {
        let schema = quote(&relation.schema);
        return Err(format!(
            "the station's role may not read it; run GRANT USAGE ON SCHEMA {schema} TO {user}; \
             GRANT SELECT, INSERT, UPDATE, DELETE ON {name} TO {user};"
        ));
    }
    if relation.row_security {
        return Err(format!(
            "its row security applies to the station's reads but not to the stream; run ALTER ROLE {user} BYPASSRLS; \
             and write the policies as rules"
        ));
    }
    let distinct: Set<String> =
        relation.columns.iter().map(|column| column.name.to_ascii_lowercase()).collect();
    if distinct.len() < relation.columns.len() {
        return Err(
            "two columns' names differ in case alone, which a replica cannot tell apart; rename one".into()
        );
    }
    let expressions = |relation: &Relation| -> Set<(String, Option<String>)> {
        let generated = relation.columns.iter().filter(|column| column.generated);
        generated.map(|column| (column.name.clone(), column.default.clone())).collect()
    };
    for leaf in leaves {
        let partition = leaf.sql_name();
        let own_key = leaf.key().map_err(|reason| format!("because of partition {partition}: {reason}"))?;
        if own_key != key || expressions(leaf) != expressions(relation) {
            return Err(format!(
                "partition {partition} has its own replica identity or generated columns; make them the table's"
            ));
        }
    }
    Ok(key)
}

fn describe(
    relation: &Relation,
    name: &str,
    key: Vec<String>,
    names: &Map<u32, String>,
) -> Result<Table, String> {
    let column = |attribute: &Attribute| {
        attribute.column(attribute.references.and_then(|oid| names.get(&oid).cloned()))
    };
    let columns: Vec<_> = relation.columns.iter().map(column).collect();
    let generated_key = columns
        .iter()
        .any(|column| key == [column.name.as_str()] && column.has_default && column.default.is_null());
    let indexes = relation.mirrored_indexes(&key);
    TableSpec { name: name.into(), key, columns, generated_key, indexes, ..TableSpec::default() }.try_into()
}
