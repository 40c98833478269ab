//! Tells a write that PostgreSQL will always refuse from one that may succeed another time.

use super::connection::{Fault, Server};
use super::layout::Served;
use crate::origin::decision::{self, Refusal};
use crate::schema::{Code, Problem, quote};

/// The classes of SQLSTATE that say nothing against the write: connections, transactions, resources, locks.
const PASSING: [&str; 10] = ["08", "25", "3B", "40", "53", "55P03", "55006", "57", "58", "XX"];
/// A text has a character that the database's encoding lacks.
pub const UNTRANSLATABLE: &str = "22P05";

pub fn of(fault: &Fault) -> Option<Refusal> {
    let Fault::Database(error) = fault else { return None };
    let code = fault.code();
    // Outside a trigger, a missing table or column means that the catalog is out of date.
    let outdated = ["42P01", "42703", "3F000"].contains(&code) && error.where_().is_none();
    if outdated || PASSING.iter().any(|class| code.starts_with(class)) {
        return None;
    }
    let kind = match code {
        "23502" => "a NOT NULL constraint",
        "23503" | "23001" => "a FOREIGN KEY constraint",
        "23505" => "a UNIQUE constraint",
        "23514" => "a CHECK constraint",
        "23P01" => "an EXCLUDE constraint",
        UNTRANSLATABLE => "the encoding",
        _ if error.where_().is_some() => "a trigger",
        _ if code.starts_with("22") => "a column's type",
        _ => "PostgreSQL",
    };
    // A constraint's name joins its table's and columns' names with underscores, which the check for secrets sees through.
    let names = error.constraint().or(error.column()).map(str::to_owned);
    Some(Refusal { kind, names, message: error.message().to_owned() })
}

pub fn or_failure(fault: Fault) -> decision::Fault<Fault> {
    of(&fault).map_or_else(|| decision::Fault::Failed(fault), decision::Fault::Refused)
}

/// The same for a write to this table, with the statement that grants a missing privilege.
pub fn classify(fault: Fault, served: &Served, server: &Server) -> decision::Fault<Fault> {
    if !matches!(&fault, Fault::Database(error) if fault.code() == "42501" && error.where_().is_none()) {
        return or_failure(fault);
    }
    let (table, user) = (&served.sql_name, quote(&server.user));
    let grant = match fault.to_string().split_once("for sequence ") {
        Some((_, sequence)) => format!("USAGE ON SEQUENCE {}.{}", served.schema, quote(sequence)),
        None => format!("INSERT, UPDATE, DELETE ON {table}"),
    };
    let detail =
        format!("the station's role may not make this write; have the operator run GRANT {grant} TO {user};");
    Problem::new(Code::Forbidden, detail).into()
}

/// Whether a deferred constraint or trigger refused a COMMIT, or the encoding a key that was to be read.
pub fn ended_transaction(fault: &Fault) -> bool {
    let by_schema =
        matches!(fault, Fault::Database(error) if error.where_().is_some() || fault.code().starts_with("23"));
    (by_schema || fault.code() == UNTRANSLATABLE) && of(fault).is_some()
}
