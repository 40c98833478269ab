//! Files of accesses and of transactions: text, plain or gzip.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use flate2::read::MultiGzDecoder;

use crate::schema::text;

/// Before and after decompression: room for some fifty million accesses.
const MAX_BYTES: u64 = 512 << 20;
const GZIP_MAGIC: [u8; 2] = [0x1f, 0x8b];

/// A key a line. Each distinct key is numbered, from 0, as it first appears.
pub fn read_accesses(path: &Path) -> Result<Vec<u32>, String> {
    let text = read_text(path)?;
    let mut number = numbering();
    Ok(lines(&text).map(&mut number).collect())
}

/// A transaction a line, its keys parted by spaces, commas or semicolons, and numbered as above.
pub fn read_transactions(path: &Path) -> Result<Vec<Vec<u32>>, String> {
    let text = read_text(path)?;
    let mut number = numbering();
    let is_separator = |character: char| character.is_whitespace() || matches!(character, ',' | ';');
    let keys = lines(&text).map(|line| line.split(is_separator).filter(|key| !key.is_empty()));
    let transactions = keys.map(|keys| keys.map(&mut number).collect::<Vec<u32>>());
    Ok(transactions.filter(|rows| !rows.is_empty()).collect())
}

fn lines(text: &str) -> impl Iterator<Item = &str> {
    text.lines().map(str::trim).filter(|line| !line.is_empty())
}

fn numbering<'text>() -> impl FnMut(&'text str) -> u32 {
    let mut numbers = foldhash::HashMap::default();
    move |key| {
        let next = numbers.len() as u32;
        *numbers.entry(key).or_insert(next)
    }
}

fn read_text(path: &Path) -> Result<String, String> {
    let shown = path.display();
    let bounded = |reader: &mut dyn Read| {
        let mut bytes = Vec::new();
        reader.take(MAX_BYTES + 1).read_to_end(&mut bytes).map(|_| bytes)
    };
    let mut bytes = File::open(path)
        .and_then(|mut file| bounded(&mut file))
        .map_err(|error| format!("cannot read {shown}: {error}; give the path of a readable file"))?;
    if bytes.starts_with(&GZIP_MAGIC) && bytes.len() as u64 <= MAX_BYTES {
        bytes = bounded(&mut MultiGzDecoder::new(&bytes[..])).map_err(|error| {
            format!("{shown} is a damaged gzip file ({error}); copy or compress it again")
        })?;
    }
    if bytes.len() as u64 > MAX_BYTES {
        return Err(format!("{shown} holds more than {} MiB of text; use a part of it", MAX_BYTES >> 20));
    }
    let text =
        text::decode(&bytes).map_err(|error| format!("{shown} is not text, plain or gzip: {error}"))?;
    if text.trim().is_empty() {
        return Err(format!("{shown} holds no keys; give a file with at least one"));
    }
    Ok(text)
}

#[cfg(test)]
mod tests {
    use std::io::Write;

    use super::*;

    fn gzip(bytes: &[u8]) -> Vec<u8> {
        let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
        encoder.write_all(bytes).unwrap();
        encoder.finish().unwrap()
    }

    fn saved(bytes: &[u8]) -> tempfile::NamedTempFile {
        let mut file = tempfile::NamedTempFile::new().unwrap();
        file.write_all(bytes).unwrap();
        file
    }

    #[test]
    fn a_trace_reads_alike_however_it_was_saved() {
        let untidy = "\u{feff}Track 1\r\n\r\n  é \r\nTrack 1";
        let utf16: Vec<u8> = untidy.encode_utf16().flat_map(u16::to_le_bytes).collect();
        let appended = [gzip(b"a\nb\n"), gzip(b"a\n")].concat();
        for bytes in [b"a\nb\na\n", untidy.as_bytes(), &utf16, &gzip(&utf16), &appended] {
            assert_eq!(read_accesses(saved(bytes).path()).unwrap(), [0, 1, 0]);
        }
    }

    #[test]
    fn transactions_split_at_any_usual_separator() {
        let transactions = read_transactions(saved(b"a b\n\nb, c\n;;\nc;a\t d").path()).unwrap();
        assert_eq!(transactions, [vec![0, 1], vec![1, 2], vec![2, 0, 3]]);
    }

    #[test]
    fn a_bad_file_is_refused_with_its_cause() {
        let whole = gzip(b"1\n2\n3\n");
        for (bytes, cause) in
            [(&b" \n"[..], "no keys"), (&whole[..whole.len() - 9], "damaged gzip"), (b"1\n\xff\n", "line 2")]
        {
            let error = read_accesses(saved(bytes).path()).unwrap_err();
            assert!(error.contains(cause), "{error}");
        }
        assert!(read_accesses(Path::new("no/such/trace")).unwrap_err().contains("cannot read"));
    }
}
