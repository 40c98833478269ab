//! The values that the stream leaves out: large ones that an update did not touch, and generated ones.

use std::sync::Arc;

use super::connection::{Connection, Fault, field};
use super::layout::{Layout, Served};
use super::pending::{Cells, Pending};
use super::sql;
use crate::schema::{Map, RowId, Value, quote};

/// Few enough for a batch's bound to hold roughly, however large the values are.
const ROWS_PER_READ: usize = 100;
const ROWS_PER_COMPUTATION: usize = 1_000;

/// The stored values that are missing, as the columns of rows.
pub fn find(pending: &Pending) -> Map<RowId, Vec<usize>> {
    let mut gaps = Map::default();
    for (name, changed) in &pending.tables {
        for (key, cells) in &changed.rows {
            let Some(cells) = cells else { continue };
            let missing = |index: &usize| {
                cells[*index].is_none() && changed.served.columns[*index].expression.is_none()
            };
            let columns: Vec<usize> = (0..cells.len()).filter(missing).collect();
            if !columns.is_empty() {
                gaps.insert(RowId { table: name.clone(), key: key.clone() }, columns);
            }
        }
    }
    gaps
}

/// Fills the gaps from the rows as they are now, which is right unless a later commit has overwritten them.
pub async fn read(
    connection: &Connection,
    layout: &Layout,
    pending: &mut Pending,
    gaps: &Map<RowId, Vec<usize>>,
) -> Result<(), Fault> {
    let mut by_table: Map<&Arc<str>, Vec<&[Value]>> = Map::default();
    gaps.keys().for_each(|id| by_table.entry(&id.table).or_default().push(&id.key));
    for (name, keys) in by_table {
        for keys in keys.chunks(ROWS_PER_READ) {
            let Some(changed) = pending.tables.get_mut(name) else { break };
            let found = connection.rows(&sql::lookup(layout, &changed.served, keys.iter().copied())).await;
            let Some(found) = unless_refused(found)? else {
                pending.doubt(name);
                break;
            };
            let mut bytes = 0;
            for row in &found {
                let row = changed.served.row(row)?;
                let Some(Some(cells)) = changed.rows.get_mut(&row.id.key) else { continue };
                let mut values = row.values.unwrap_or_default();
                for index in gaps.get(&row.id).into_iter().flatten() {
                    bytes += values[*index].bytes();
                    cells[*index] = Some(std::mem::take(&mut values[*index]));
                }
            }
            if pending.grow(name, bytes) {
                pending.doubt(name);
            }
        }
    }
    Ok(())
}

/// Has PostgreSQL work the generated columns out from the stream's values. Their expressions are immutable,
/// so this gives what was stored, even for a row that has changed again since.
pub async fn generate(connection: &Connection, pending: &mut Pending) -> Result<(), Fault> {
    for changed in pending.tables.values_mut() {
        let served = &changed.served;
        let generated: Vec<usize> =
            (0..served.columns.len()).filter(|at| served.columns[*at].expression.is_some()).collect();
        if generated.is_empty() {
            continue;
        }
        let mut rows: Vec<&mut Cells> = changed.rows.values_mut().flatten().collect();
        // From PostgreSQL 18 on, the stream has those that are stored.
        rows.retain(|cells| generated.iter().any(|index| cells[*index].is_none()));
        for rows in rows.chunks_mut(ROWS_PER_COMPUTATION) {
            let Some(sql) = computation(served, &generated, rows) else { break };
            let Some(computed) = unless_refused(connection.rows(&sql).await)? else { break };
            for row in &computed {
                let cells = rows.get_mut(field::<usize>(row, 0)?).ok_or_else(Fault::garbled)?;
                for (at, index) in generated.iter().enumerate() {
                    cells[*index] = Some(served.value(row, at + 1, *index)?);
                }
            }
        }
    }
    Ok(())
}

fn computation(served: &Served, generated: &[usize], rows: &[&mut Cells]) -> Option<String> {
    let (columns, declared) = (&served.columns, &served.table.columns);
    let expression = |index: &usize| columns[*index].expression.as_deref().unwrap_or_default();
    let used = |index: &usize| {
        let name = declared[*index].name.replace('"', "\"\"");
        !generated.contains(index) && generated.iter().any(|other| expression(other).contains(&name))
    };
    let inputs: Vec<usize> = (0..columns.len()).filter(used).collect();
    let input = |cells: &Cells, index: usize| {
        let literal = columns[index].kind.literal(cells[index].as_ref()?).ok()?;
        let collation = columns[index].collation.as_ref().map(|name| format!(" COLLATE {name}"));
        Some(format!(", {literal}::{}{}", declared[index].declared, collation.unwrap_or_default()))
    };
    let tuple = |(number, cells): (usize, &&mut Cells)| {
        Some(format!(
            "({number}{})",
            inputs.iter().map(|index| input(cells, *index)).collect::<Option<String>>()?
        ))
    };
    let tuples = rows.iter().enumerate().map(tuple).collect::<Option<Vec<_>>>()?.join(", ");
    let outputs: String = generated
        .iter()
        .map(|index| format!(", ({})::{}", expression(index), declared[*index].declared))
        .collect();
    let names: String = inputs.iter().map(|index| format!(", {}", quote(&declared[*index].name))).collect();
    // No column of a table can be called ctid.
    Some(format!("SELECT ctid{outputs} FROM (VALUES {tuples}) given (ctid{names})"))
}

/// A table that is locked or being altered is doubted, which need not stop the feed.
fn unless_refused<T>(result: Result<T, Fault>) -> Result<Option<T>, Fault> {
    match result {
        Err(Fault::Database(_)) => Ok(None),
        result => result.map(Some),
    }
}
