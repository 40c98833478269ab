//! Errors, which each language's layer turns into its own types.

use std::fmt;

use hotcell::Error;

use crate::records::Conflict;

pub type Result<T> = std::result::Result<T, RawError>;
pub type SdkResult<T> = std::result::Result<T, Error>;

#[derive(Debug, uniffi::Error)]
pub enum RawError {
    Unavailable { reason: String },
    Invalid { reason: String },
    Denied { reason: String },
    Rejected { conflict: Box<Conflict> },
    Storage { reason: String },
    Closed { reason: String },
    Cancelled,
}

impl RawError {
    pub fn invalid(reason: impl ToString) -> RawError {
        RawError::Invalid { reason: reason.to_string() }
    }
}

impl From<Error> for RawError {
    fn from(error: Error) -> RawError {
        match error {
            Error::Unavailable(reason) => RawError::Unavailable { reason },
            Error::Denied(reason) => RawError::Denied { reason },
            Error::Rejected(conflict) => RawError::Rejected { conflict: Box::new((*conflict).into()) },
            Error::Storage(reason) => RawError::Storage { reason },
            Error::Closed => RawError::Closed { reason: error.to_string() },
            _ => RawError::invalid(error),
        }
    }
}

impl fmt::Display for RawError {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Debug::fmt(self, formatter)
    }
}
