//! A write that the database refused, and how much of the reason a caller may learn.

use crate::origin::authority::Authority;
use crate::schema::{Code, Problem};

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Refusal {
    /// What refused, such as `"a UNIQUE constraint"`.
    pub kind: &'static str,
    /// Words that come from the schema alone: names, a CHECK's expression, a trigger's fixed message.
    pub names: Option<String>,
    /// The database's whole message, which may quote values.
    pub message: String,
}

impl Refusal {
    pub fn skipped() -> Refusal {
        let message = "it skipped the row".to_owned();
        Refusal { kind: "a trigger", names: Some(message.clone()), message }
    }

    pub fn problem(&self, authority: &Authority) -> Problem {
        let reason = match authority.ruled {
            true => self.names.as_deref().filter(|names| !names_a_secret(names, authority)),
            false => Some(self.message.as_str()).filter(|message| !message.is_empty()),
        };
        let reason = reason.map(|reason| format!(" ({reason})")).unwrap_or_default();
        let detail = format!("{} at the origin refused the write{reason}; change the transaction", self.kind);
        Problem::new(Code::Constraint, detail)
    }
}

/// Whether the text holds the name of a hidden column, or of a table that no rule opens.
fn names_a_secret(text: &str, authority: &Authority) -> bool {
    // Quotes inside a name are doubled in SQL, so they are left out of the comparison.
    let plain = |text: &str| text.to_lowercase().replace(['"', '\'', '`'], "");
    let text = plain(text);
    let mentions = |name: &str| {
        let name = plain(name);
        text.match_indices(&name).any(|(at, _)| {
            !text[..at].ends_with(char::is_alphanumeric)
                && !text[at + name.len()..].starts_with(char::is_alphanumeric)
        })
    };
    authority.catalog.tables.iter().any(|table| match authority.grants.get(&table.name) {
        None => mentions(&table.name),
        Some(grant) => (table.columns.iter())
            .any(|column| grant.view.column_index(&column.name).is_none() && mentions(&column.name)),
    })
}
