//! Text files as people save them.

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("line {line} is not valid {encoding}; save the file as UTF-8")]
pub struct NotText {
    line: usize,
    encoding: &'static str,
}

/// Decodes UTF-8 or UTF-16, with or without a byte-order mark, and turns every line ending into `\n`.
pub fn decode(bytes: &[u8]) -> Result<String, NotText> {
    // Without a mark, UTF-16 shows in the zero byte of its first character, which our formats keep ASCII.
    let (encoding, mark) = Encoding::for_bom(bytes).unwrap_or(match bytes {
        [0, 1..=255, ..] => (UTF_16BE, 0),
        [1..=255, 0, ..] => (UTF_16LE, 0),
        _ => (UTF_8, 0),
    });
    let (text, malformed) = encoding.decode_without_bom_handling(&bytes[mark..]);
    let text = text.trim_start_matches('\u{feff}').replace("\r\n", "\n").replace('\r', "\n");
    match text.find(|character| character == '\0' || (malformed && character == '\u{fffd}')) {
        Some(at) => Err(NotText { line: text[..at].matches('\n').count() + 1, encoding: encoding.name() }),
        None => Ok(text),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_common_way_to_save_reads_alike() {
        let saved = "a = 'é'\r\nb\r";
        for text in [saved.to_owned(), format!("\u{feff}{saved}")] {
            let little: Vec<u8> = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
            let big: Vec<u8> = text.encode_utf16().flat_map(u16::to_be_bytes).collect();
            for bytes in [text.as_bytes(), &little, &big] {
                assert_eq!(decode(bytes).unwrap(), "a = 'é'\nb\n");
            }
        }
    }

    #[test]
    fn a_legacy_code_page_is_refused_with_its_line() {
        assert_eq!(decode(b"a\ncaf\xe9").unwrap_err(), NotText { line: 2, encoding: "UTF-8" });
    }
}
