//! What can go wrong with the file, in words for its operator.

use rusqlite::{ErrorCode, ffi};

use crate::origin::OriginError;
use crate::schema::Problem;

#[derive(Debug, thiserror::Error)]
pub enum Trouble {
    /// The schema is not the one for which capture was last brought up to date.
    #[error("has a schema that keeps changing; wait for the migration to end")]
    Moved,
    #[error("{}", explain(.0))]
    Sqlite(#[from] rusqlite::Error),
    /// A sentence with the cause and the remedy, less its subject.
    #[error("{0}")]
    File(String),
    #[error(transparent)]
    Refused(#[from] Problem),
}

pub const NOT_A_DATABASE: &str =
    "is not a SQLite database, or is encrypted; give the path of a plain SQLite file";
pub const READ_ONLY: &str = "is read-only; allow writing to it and to its directory, or serve a copy";

impl Trouble {
    pub fn is_lock(&self) -> bool {
        matches!(self, Trouble::Sqlite(error) if error.sqlite_error_code() == Some(ErrorCode::DatabaseBusy))
    }

    /// For clients, who are not to learn the file's path.
    pub fn sentence(&self) -> String {
        format!("the origin {self}")
    }
}

impl From<Trouble> for OriginError {
    fn from(trouble: Trouble) -> OriginError {
        match trouble {
            Trouble::Moved => OriginError::SchemaMoved,
            Trouble::Refused(problem) => OriginError::Refused(problem),
            trouble => OriginError::Unavailable(trouble.sentence()),
        }
    }
}

/// SQLite's own code and message, without the text of our statement.
pub fn parts(error: &rusqlite::Error) -> Option<(ffi::Error, &str)> {
    match error {
        rusqlite::Error::SqliteFailure(code, message) => Some((*code, message.as_deref().unwrap_or(""))),
        rusqlite::Error::SqlInputError { error, msg, .. } => Some((*error, msg)),
        _ => None,
    }
}

/// The message of an error that lies in a statement or its values, and not in the file or the machine.
pub fn statement_fault(error: &rusqlite::Error) -> Option<&str> {
    use ErrorCode::{ConstraintViolation, TooBig, TypeMismatch, Unknown};
    let (code, message) = parts(error)?;
    matches!(code.code, ConstraintViolation | TooBig | TypeMismatch | Unknown).then_some(message)
}

/// The function or collation that a statement needs and only the origin's application has.
pub fn missing_from_sqlite(message: &str) -> Option<String> {
    let kinds = [
        ("no such function: ", "function"),
        ("unknown function: ", "function"),
        ("no such collation sequence: ", "collation"),
    ];
    kinds.iter().find_map(|(prefix, kind)| {
        Some(format!("{kind} {:?}", message.strip_prefix(prefix)?.trim_end_matches("()")))
    })
}

fn explain(error: &rusqlite::Error) -> String {
    let Some((code, message)) = parts(error) else {
        return format!("holds something unexpected ({error}); run `hotcell detach` and serve it again");
    };
    match code.code {
        ErrorCode::DatabaseBusy | ErrorCode::DatabaseLocked => {
            "is locked by another program; try again once that has ended its transaction".into()
        }
        ErrorCode::NotADatabase => NOT_A_DATABASE.into(),
        ErrorCode::ReadOnly | ErrorCode::PermissionDenied => READ_ONLY.into(),
        ErrorCode::CannotOpen => "cannot be opened; check its permissions and those of its directory".into(),
        ErrorCode::DiskFull => "has no room to grow; free some space on its disk".into(),
        ErrorCode::DatabaseCorrupt => {
            format!("is damaged ({message}); check it with PRAGMA integrity_check, or restore a backup")
        }
        _ => format!("cannot be used ({message}); check the file and its disk"),
    }
}
