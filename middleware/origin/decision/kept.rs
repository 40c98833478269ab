//! An outcome as the origin keeps it.

use crate::schema::codec::{Malformed, Reader, put_value, put_varint};
use crate::schema::{Key, Map, Problem, RowId, Tag, Value};

const COMMITTED_V1: u8 = 1;
const REJECTED_V1: u8 = 2;

#[derive(Clone, Debug, PartialEq)]
pub enum Kept {
    Committed(Effects),
    Rejected { problem: Problem, rows: Vec<RowId> },
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Effects {
    /// The row that each write left, in order.
    pub writes: Vec<RowId>,
    /// The stored keys of the inserts that have an `as`.
    pub names: Map<String, Key>,
    pub passages: Map<RowId, Passage>,
}

/// How one row went through one transaction, in the sender's view.
#[derive(Clone, Debug, PartialEq)]
pub struct Passage {
    /// The row's tag before the first write; then the same without the table's latest columns.
    pub before: Vec<Tag>,
    /// Its tag after all the writes and their triggers.
    pub after: Tag,
    /// Shared by transactions that each found the row as the one before had left it.
    pub run: u64,
}

impl Kept {
    pub fn encode(&self) -> Vec<u8> {
        let mut out = Vec::with_capacity(96);
        match self {
            Kept::Committed(effects) => {
                out.push(COMMITTED_V1);
                put_list(&mut out, effects.writes.iter(), put_id);
                put_list(&mut out, effects.names.iter(), |out, (name, key)| {
                    put_bytes(out, name.as_bytes());
                    put_list(out, key.iter(), put_value);
                });
                put_list(&mut out, effects.passages.iter(), |out, (id, passage)| {
                    put_id(out, id);
                    put_list(out, passage.before.iter(), put_tag);
                    put_tag(out, &passage.after);
                    out.extend(passage.run.to_le_bytes());
                });
            }
            Kept::Rejected { problem, rows } => {
                out.push(REJECTED_V1);
                put_bytes(&mut out, &serde_json::to_vec(problem).unwrap_or_default());
                put_list(&mut out, rows.iter(), put_id);
            }
        }
        out
    }

    pub fn decode(bytes: &[u8]) -> Result<Kept, Malformed> {
        let reader = &mut Reader(bytes);
        match reader.take(1)?[0] {
            COMMITTED_V1 => Ok(Kept::Committed(Effects {
                writes: list(reader, id)?,
                names: list(reader, |reader| Ok((text(reader)?.to_owned(), key(reader)?)))?,
                passages: list(reader, |reader| Ok((id(reader)?, passage(reader)?)))?,
            })),
            REJECTED_V1 => Ok(Kept::Rejected {
                problem: serde_json::from_str(text(reader)?).map_err(|_| Malformed)?,
                rows: list(reader, id)?,
            }),
            _ => Err(Malformed),
        }
    }
}

fn put_list<T>(out: &mut Vec<u8>, items: impl ExactSizeIterator<Item = T>, put: impl Fn(&mut Vec<u8>, T)) {
    put_varint(out, items.len() as u64);
    items.for_each(|item| put(out, item));
}

fn put_bytes(out: &mut Vec<u8>, bytes: &[u8]) {
    put_varint(out, bytes.len() as u64);
    out.extend_from_slice(bytes);
}

fn put_id(out: &mut Vec<u8>, id: &RowId) {
    put_bytes(out, id.table.as_bytes());
    put_list(out, id.key.iter(), put_value);
}

fn put_tag(out: &mut Vec<u8>, tag: &Tag) {
    out.extend(tag.hash.to_le_bytes());
    put_varint(out, tag.columns.into());
}

fn list<T, C: FromIterator<T>>(
    reader: &mut Reader<'_>,
    item: impl Fn(&mut Reader<'_>) -> Result<T, Malformed>,
) -> Result<C, Malformed> {
    (0..reader.varint()?).map(|_| item(reader)).collect()
}

fn text<'a>(reader: &mut Reader<'a>) -> Result<&'a str, Malformed> {
    let length = reader.varint()?;
    str::from_utf8(reader.take(length)?).map_err(|_| Malformed)
}

fn key(reader: &mut Reader<'_>) -> Result<Key, Malformed> {
    list::<Value, Key>(reader, |reader| reader.value())
}

fn id(reader: &mut Reader<'_>) -> Result<RowId, Malformed> {
    Ok(RowId { table: text(reader)?.into(), key: key(reader)? })
}

fn word(reader: &mut Reader<'_>) -> Result<u64, Malformed> {
    reader.take(8)?.try_into().map(u64::from_le_bytes).map_err(|_| Malformed)
}

fn tag(reader: &mut Reader<'_>) -> Result<Tag, Malformed> {
    Ok(Tag { hash: word(reader)?, columns: reader.varint()?.try_into().map_err(|_| Malformed)? })
}

fn passage(reader: &mut Reader<'_>) -> Result<Passage, Malformed> {
    Ok(Passage { before: list(reader, tag)?, after: tag(reader)?, run: word(reader)? })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::schema::Code;
    use crate::schema::value::tests::awkward_values;

    #[test]
    fn outcomes_round_trip_and_one_cut_short_is_refused() {
        let id = RowId { table: "a \"table\"".into(), key: awkward_values().into() };
        let passage = Passage { before: vec![Tag::ABSENT], after: Tag { hash: 7, columns: 300 }, run: 9 };
        let committed = Kept::Committed(Effects {
            writes: vec![id.clone(), id.clone()],
            names: [("new".to_owned(), id.key.clone())].into_iter().collect(),
            passages: [(id.clone(), passage)].into_iter().collect(),
        });
        let rejected = Kept::Rejected { problem: Problem::new(Code::Conflict, "changed"), rows: vec![id] };
        for kept in [committed, rejected] {
            let bytes = kept.encode();
            assert_eq!(Kept::decode(&bytes), Ok(kept));
            assert!((0..bytes.len()).all(|length| Kept::decode(&bytes[..length]).is_err()));
        }
    }
}
