//! What can go wrong, in the few kinds that an app treats differently.

use rusqlite::ErrorCode;

use super::Conflict;
use crate::schema::codec::Malformed;
use crate::schema::{Code, Problem};

pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why a call failed. Its text is one sentence with the cause and the remedy.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The answer is not held and no station gives it: the client is offline or paused, or the deadline passed.
    #[error("{0}")]
    Unavailable(String),
    /// The call itself is at fault: an unknown table or column, a bad key, filter or setting, a failed conversion.
    #[error("{0}")]
    Invalid(String),
    /// The token is refused or does not allow this, or the replica belongs to another user.
    #[error("{0}")]
    Denied(String),
    /// The origin refused the transaction.
    #[error("{}", .0.reason)]
    Rejected(Box<Conflict>),
    /// The app's own reason for giving up a transaction.
    #[error("{0}")]
    Aborted(String),
    /// The replica cannot be used: it is locked or damaged, the disk is full, or a pin exceeds the budget.
    #[error("{0}")]
    Storage(String),
    /// The client was closed.
    #[error("the client is closed; open it again")]
    Closed,
}

impl Error {
    /// Ends a transaction from inside its closure, with nothing written.
    pub fn abort(reason: impl ToString) -> Error {
        Error::Aborted(reason.to_string())
    }

    /// Whether the stations are at fault, or the token, so that what is held is the best answer.
    pub(super) fn is_unreachable(&self) -> bool {
        matches!(self, Error::Unavailable(_) | Error::Denied(_))
    }

    pub(super) fn damaged(cause: impl std::fmt::Display) -> Error {
        Error::Storage(format!(
            "the replica is damaged or is not one ({cause}); reset its cache, which keeps unsent work, or keep the file and use a new one"
        ))
    }
}

#[doc(hidden)]
impl From<Problem> for Error {
    fn from(problem: Problem) -> Error {
        match problem.code {
            Code::Unauthorized | Code::Forbidden => Error::Denied(problem.detail),
            Code::Timeout | Code::TooManyRequests | Code::UnknownLink => Error::Unavailable(problem.detail),
            _ if problem.status >= 500 => Error::Unavailable(problem.detail),
            _ => Error::Invalid(problem.detail),
        }
    }
}

#[doc(hidden)]
impl From<Malformed> for Error {
    fn from(error: Malformed) -> Error {
        Error::Unavailable(error.to_string())
    }
}

#[doc(hidden)]
impl From<rusqlite::Error> for Error {
    fn from(error: rusqlite::Error) -> Error {
        let remedy = match error.sqlite_error_code() {
            Some(ErrorCode::DatabaseCorrupt | ErrorCode::NotADatabase) | None => {
                return Error::damaged(error);
            }
            Some(ErrorCode::DiskFull) => "free some space and try again, since the outbox is intact",
            Some(ErrorCode::DatabaseBusy | ErrorCode::DatabaseLocked) => {
                "close the other program that writes it"
            }
            _ => "check the file, its permissions and the free space on its disk",
        };
        Error::Storage(format!("the replica cannot be used ({error}); {remedy}"))
    }
}
