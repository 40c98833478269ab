//! What the user hands to a command: JSON files, and values typed as arguments.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use serde::de::DeserializeOwned;

use super::{Failure, Result};
use crate::schema::{Value, text};

/// Far above any request that a station accepts, even when saved as indented UTF-16.
const MAX_FILE_BYTES: u64 = 256 << 20;

/// The text of a file, or of stdin for `-`, which must hold a `T` as JSON. `shape` is an example of one.
pub fn json_file<T: DeserializeOwned>(path: &Path, shape: &str) -> Result<String> {
    let is_stdin = path == Path::new("-");
    let name = if is_stdin { "the standard input".to_owned() } else { path.display().to_string() };
    let bytes = if is_stdin { bounded(io::stdin().lock()) } else { File::open(path).and_then(bounded) }
        .map_err(|error| {
            Failure::new(format!("cannot read {name}: {error}; name a JSON file, or - for stdin"))
        })?;
    let text = text::decode(&bytes).map_err(|error| Failure::new(format!("{name}: {error}")))?;
    if text.trim().is_empty() {
        return Err(Failure::new(format!("{name} is empty; it should hold JSON such as {shape}")));
    }
    match serde_json::from_str::<T>(&text) {
        Ok(_) => Ok(text),
        Err(error) => Err(Failure::new(format!("{name}: {error}; it should hold JSON such as {shape}"))),
    }
}

fn bounded(source: impl Read) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    match source.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes)? as u64 {
        0..=MAX_FILE_BYTES => Ok(bytes),
        _ => Err(io::Error::other(format!("it is larger than {} MiB", MAX_FILE_BYTES >> 20))),
    }
}

/// A value in its JSON form, such as `7`, `null` or `"7"`; anything else is text.
pub fn value(text: &str) -> Value {
    json(text).unwrap_or_else(|| text.into())
}

/// An argument as JSON, unless it is a long run of digits, which JSON would round.
pub fn json<T: DeserializeOwned>(text: &str) -> Option<T> {
    let digits = text.trim_start_matches('-').bytes().all(|byte| byte.is_ascii_digit());
    serde_json::from_str(text).ok().filter(|_| !digits || text.parse::<i64>().is_ok())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn arguments_are_numbers_only_when_nothing_is_lost() {
        assert_eq!([value("-7"), value("0.5"), value("null")], [(-7).into(), 0.5.into(), Value::Null]);
        for text in ["007", "Bob", "", "2026-01-05", "123456789012345678901234567890"] {
            assert_eq!(value(text), text.into());
        }
        assert_eq!(value("\"7\""), "7".into());
    }
}
