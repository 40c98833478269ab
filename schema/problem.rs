//! Errors, as `application/problem+json`.

use serde::{Deserialize, Serialize};

/// The stable name of an error.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[cfg_attr(feature = "station", derive(utoipa::ToSchema))]
#[serde(rename_all = "snake_case")]
pub enum Code {
    BadRequest,
    BadKey,
    BadFilter,
    UnknownColumn,
    Unauthorized,
    Forbidden,
    NotFound,
    UnknownTable,
    /// The link has ended, or belongs to another station or user.
    UnknownLink,
    MethodNotAllowed,
    Timeout,
    /// Something that the transaction read has changed, or it updates an absent row.
    Conflict,
    /// A transaction that this one builds on was not committed.
    Dependency,
    /// The retry is older than the oldest kept outcome.
    OutcomeUnknown,
    /// The transaction was made against another database.
    WrongOrigin,
    TooLarge,
    /// The origin refused a write.
    Constraint,
    /// A filter ran at the origin for longer than it may.
    TooSlow,
    TooManyRequests,
    Internal,
    /// The origin cannot be reached, or the station is overloaded or stopping.
    Unavailable,
    /// The station has not reached the position that the client has seen.
    Behind,
    /// A code from a later release.
    #[serde(other)]
    Other,
}

impl Code {
    pub fn status(self) -> u16 {
        match self {
            Code::BadRequest | Code::BadKey | Code::BadFilter | Code::UnknownColumn => 400,
            Code::Unauthorized => 401,
            Code::Forbidden => 403,
            Code::NotFound | Code::UnknownTable | Code::UnknownLink => 404,
            Code::MethodNotAllowed => 405,
            Code::Timeout => 408,
            Code::Conflict | Code::Dependency | Code::OutcomeUnknown | Code::WrongOrigin => 409,
            Code::TooLarge => 413,
            Code::Constraint | Code::TooSlow => 422,
            Code::TooManyRequests => 429,
            Code::Internal | Code::Other => 500,
            Code::Unavailable | Code::Behind => 503,
        }
    }
}

/// Why a request failed.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
#[cfg_attr(feature = "station", derive(utoipa::ToSchema))]
#[error("{detail}")]
pub struct Problem {
    /// The HTTP status.
    pub status: u16,
    pub code: Code,
    /// One sentence with the cause and the remedy.
    pub detail: String,
}

impl Problem {
    pub fn new(code: Code, detail: impl Into<String>) -> Problem {
        Problem { status: code.status(), code, detail: detail.into() }
    }

    pub fn too_large(what: &str, limit: usize) -> Problem {
        Problem::new(Code::TooLarge, format!("the limit is {limit} {what}; send less at a time"))
    }
}
