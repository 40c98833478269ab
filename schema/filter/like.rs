//! LIKE, as each database understands it.

use rusqlite::types::ValueRef;

use super::{MAX_PATTERN_BYTES, Term};
use crate::schema::affinity::{Affinity, before_nul};
use crate::schema::{Dialect, Value};

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Pattern {
    /// Text, NULL or a claim.
    pub source: Term,
    pub escape: Option<char>,
    /// SQLite ignores the case of ASCII letters; PostgreSQL does not.
    pub dialect: Dialect,
    pieces: Vec<Piece>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
enum Piece {
    AnyRun,
    AnyOne,
    Exactly(char),
}

impl Pattern {
    /// The error is the cause and the remedy.
    pub fn new(source: Term, escape: Option<char>, dialect: Dialect) -> Result<Pattern, String> {
        let source = match source {
            Term::Value(Value::Real(real)) if real.is_nan() => Term::Value(Value::Null),
            Term::Value(value) => Term::Value(Affinity::Text.apply(value)),
            source => source,
        };
        let text = match &source {
            Term::Value(Value::Text(text)) if text.len() <= MAX_PATTERN_BYTES => text.as_str(),
            Term::Value(Value::Text(_)) => {
                return Err(format!("a LIKE pattern may have {MAX_PATTERN_BYTES} bytes; shorten it"));
            }
            Term::Value(Value::Null) | Term::Claim(_) => "",
            _ => return Err("a LIKE pattern cannot be a column or a blob; give it as text".into()),
        };
        let mut characters = text.chars().take_while(|character| *character != '\0');
        let mut pieces = Vec::new();
        while let Some(character) = characters.next() {
            pieces.push(match character {
                _ if Some(character) == escape => match characters.next() {
                    Some(escaped) => Piece::Exactly(escaped),
                    // No text holds a NUL where LIKE looks, so this matches nothing, as in SQLite.
                    None if dialect == Dialect::Sqlite => Piece::Exactly('\0'),
                    None => return Err("a LIKE pattern ends in its escape character; double it".into()),
                },
                '%' => Piece::AnyRun,
                '_' => Piece::AnyOne,
                _ => Piece::Exactly(character),
            });
        }
        Ok(Pattern { source, escape, dialect, pieces })
    }

    /// `None` when it runs out of `steps`.
    pub fn matches(&self, value: &Value, steps: &mut usize) -> Option<bool> {
        match Affinity::Text.for_comparison(value).as_sqlite() {
            ValueRef::Text(bytes) | ValueRef::Blob(bytes) => {
                *steps = steps.checked_sub(bytes.len())?;
                self.matches_bytes(before_nul(bytes), steps)
            }
            _ => Some(false),
        }
    }

    /// On a mismatch, only the latest `%` needs to take one more character.
    fn matches_bytes(&self, mut text: &[u8], steps: &mut usize) -> Option<bool> {
        let mut pieces = &self.pieces[..];
        let mut retry = None;
        loop {
            *steps = steps.checked_sub(1)?;
            match (pieces.split_first(), next_character(text)) {
                (None, None) | (Some((Piece::AnyRun, [])), _) => return Some(true),
                (Some((Piece::AnyRun, rest)), _) => (pieces, retry) = (rest, Some((rest, text))),
                (Some((piece, rest)), Some((character, after))) if self.accepts(*piece, character) => {
                    (pieces, text) = (rest, after);
                }
                _ => {
                    let Some((rest, from)) = retry else { return Some(false) };
                    let Some((_, after)) = next_character(from) else { return Some(false) };
                    (pieces, text, retry) = (rest, after, Some((rest, after)));
                }
            }
        }
    }

    fn accepts(&self, piece: Piece, found: u32) -> bool {
        let Piece::Exactly(wanted) = piece else { return true };
        char::from_u32(found).is_some_and(|found| {
            wanted == found || (self.dialect == Dialect::Sqlite && wanted.eq_ignore_ascii_case(&found))
        })
    }

    /// The same pattern for SQLite's GLOB, with which a replica of PostgreSQL minds case.
    pub fn to_glob(&self) -> String {
        let mut glob = String::new();
        for piece in &self.pieces {
            match piece {
                Piece::AnyRun => glob.push('*'),
                Piece::AnyOne => glob.push('?'),
                Piece::Exactly(special @ ('*' | '?' | '[')) => glob.extend(['[', *special, ']']),
                Piece::Exactly(character) => glob.push(*character),
            }
        }
        glob
    }
}

/// Splits off one character as SQLite does, which has its own way with invalid UTF-8.
fn next_character(text: &[u8]) -> Option<(u32, &[u8])> {
    let (&first, rest) = text.split_first()?;
    if first < 0xc0 {
        return Some((first.into(), rest));
    }
    let (tail, rest) = rest.split_at(rest.iter().take_while(|byte| **byte & 0xc0 == 0x80).count());
    let lead = u32::from(first) & (0x7f >> first.leading_ones());
    let code = tail.iter().fold(lead, |code, byte| (code << 6) | u32::from(byte & 0x3f));
    let invalid = code < 0x80 || (0xd800..0xe000).contains(&code);
    Some((if invalid { char::REPLACEMENT_CHARACTER.into() } else { code }, rest))
}
