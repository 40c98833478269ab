//! What a station would serve, found out before anything is added to the database.

use std::sync::Arc;

use super::address::Address;
use super::connection::{Connection, Fault};
use super::install;
use super::layout::{Layout, Scope};
use crate::schema::Catalog;

/// The catalog, but for the origin's id. Refuses a server that cannot be followed, and a table that it lacks.
pub async fn catalog(address: &Address, tables: &[String]) -> Result<Arc<Catalog>, Fault> {
    let connection = Connection::open(address).await?;
    install::check(&connection, address).await?;
    let sql = format!("SET LOCAL search_path = pg_catalog; {}", install::describe(&address.state));
    let described = install::run_beside_migrations(&connection, &sql).await?.pop();
    let mut relations = install::relations(&described.ok_or_else(Fault::garbled)?)?;
    for relation in relations.iter_mut().filter(|relation| relation.owned) {
        relation.published.get_or_insert_default();
    }
    let scope = Scope { address, tables, user: &connection.server.user };
    let catalog = Layout::new(String::new(), &relations, &scope, &Layout::default()).catalog;
    require_tables(&catalog, address, tables).map(|()| catalog)
}

pub fn require_tables(catalog: &Catalog, address: &Address, tables: &[String]) -> Result<(), Fault> {
    for given in tables {
        let name = given.strip_prefix(&format!("{}.", address.home())).unwrap_or(given);
        let is_skipped = catalog.skipped.iter().any(|table| table.name.eq_ignore_ascii_case(name));
        if catalog.table(name).is_none() && !is_skipped {
            return Err(Fault::Lost(format!(
                "there is no table {given:?} to serve; correct the name, as schema.table outside public"
            )));
        }
    }
    Ok(())
}
