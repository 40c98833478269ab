//! The pages of a replica, read without SQLite: <https://sqlite.org/fileformat2.html>.

use std::fs::File;
use std::io::{self, BufReader, Read};
use std::os::unix::fs::FileExt;
use std::path::Path;

use crate::client::replica::file::beside;
use crate::schema::Map;

/// SQLite's default, which every replica has. A damaged header could not be asked.
pub const PAGE_BYTES: usize = 4_096;
const LOG_HEADER_BYTES: usize = 32;
const FRAME_HEADER_BYTES: usize = 24;
const MAP_ENTRY_BYTES: usize = 5;
/// SQLite's own limit.
const MAX_DEPTH: usize = 20;

/// The big-endian number at an offset, or 0 past the end.
pub fn number_at(bytes: &[u8], offset: usize, length: usize) -> usize {
    let bytes = bytes.get(offset..offset + length).unwrap_or_default();
    bytes.iter().fold(0, |number, byte| number << 8 | usize::from(*byte))
}

/// What the pointer map, which an auto-vacuumed file keeps, says of a page.
#[derive(Clone, Copy)]
enum Use {
    ChildOf(usize),
    /// A root, a free page, an overflow page or a part of the map.
    Other,
    Unknown,
}

pub struct Pages {
    file: File,
    log: Option<Log>,
    /// By page, from the second on.
    uses: Vec<Use>,
    count: usize,
}

impl Pages {
    pub fn open(path: &Path) -> io::Result<Pages> {
        let file = File::open(path)?;
        let log = match File::open(beside(path, "-wal")) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => None,
            log => Some(Log::read(log?)?),
        };
        let stored = file.metadata()?.len().div_ceil(PAGE_BYTES as u64) as usize;
        let count = log.as_ref().and_then(|log| log.page_count).unwrap_or(stored);
        let mut pages = Pages { file, log, uses: Vec::new(), count };
        while pages.uses.len() + 2 <= count {
            let map = pages.read(pages.uses.len() + 2);
            let entry = |entry: &[u8]| match (entry[0], number_at(entry, 1, 4)) {
                (5, parent) if (1..=count).contains(&parent) => Use::ChildOf(parent),
                (3 | 4, parent) if (1..=count).contains(&parent) => Use::Other,
                (1 | 2, 0) => Use::Other,
                _ => Use::Unknown,
            };
            pages.uses.push(Use::Other);
            pages.uses.extend(map.chunks_exact(MAP_ENTRY_BYTES).map(entry));
        }
        Ok(pages)
    }

    pub fn count(&self) -> usize {
        self.count
    }

    /// Whether the log has commits that cannot be applied.
    pub fn has_broken_log(&self) -> bool {
        self.log.as_ref().is_some_and(|log| log.is_broken)
    }

    /// Pages count from 1. What is missing, or the disk cannot read, comes as zeros.
    pub fn read(&self, page: usize) -> Vec<u8> {
        let logged = self.log.as_ref().and_then(|log| Some((&log.file, *log.offsets.get(&page)?)));
        let mut bytes = vec![0; PAGE_BYTES];
        if (1..=self.count).contains(&page) {
            let (file, offset) = logged.unwrap_or((&self.file, (page as u64 - 1) * PAGE_BYTES as u64));
            let _ = file.read_exact_at(&mut bytes, offset);
        }
        bytes
    }

    /// Whether a page is in the tree of this root. `None` if the map is damaged there.
    pub fn is_below(&self, mut page: usize, root: usize) -> Option<bool> {
        for _ in 0..MAX_DEPTH {
            match page
                .checked_sub(2)
                .map_or(Use::Other, |index| *self.uses.get(index).unwrap_or(&Use::Unknown))
            {
                Use::ChildOf(parent) if parent == root => return Some(true),
                Use::ChildOf(parent) => page = parent,
                Use::Other => return Some(false),
                Use::Unknown => break,
            }
        }
        None
    }
}

/// The write-ahead log, as far as SQLite would apply it.
struct Log {
    file: File,
    /// Where each page's last committed version is.
    offsets: Map<usize, u64>,
    page_count: Option<usize>,
    is_broken: bool,
}

impl Log {
    fn read(file: File) -> io::Result<Log> {
        let mut reader = BufReader::new(file.try_clone()?);
        let mut log = Log { file, offsets: Map::default(), page_count: None, is_broken: false };
        let (mut header, mut frame) = ([0; LOG_HEADER_BYTES], vec![0; FRAME_HEADER_BYTES + PAGE_BYTES]);
        if reader.read_exact(&mut header).is_err() {
            return Ok(log);
        }
        let word = if header[3] & 1 == 1 { u32::from_be_bytes } else { u32::from_le_bytes };
        let add = |sum: (u32, u32), bytes: &[u8]| {
            bytes.as_chunks().0.chunks_exact(2).fold(sum, |(first, second), words| {
                let first = first.wrapping_add(word(words[0])).wrapping_add(second);
                (first, second.wrapping_add(word(words[1])).wrapping_add(first))
            })
        };
        let stored = |bytes: &[u8]| (number_at(bytes, 0, 4) as u32, number_at(bytes, 4, 4) as u32);
        let mut sum = stored(&header[24..]);
        if number_at(&header, 8, 4) != PAGE_BYTES || add((0, 0), &header[..24]) != sum {
            return Ok(Log { is_broken: true, ..log });
        }
        let (mut offset, mut uncommitted, mut has_gap) = (LOG_HEADER_BYTES as u64, Vec::new(), false);
        while reader.read_exact(&mut frame).is_ok() {
            let (head, page) = frame.split_at(FRAME_HEADER_BYTES);
            // Frames from before the log last began again have another salt.
            let is_current = head[8..16] == header[16..24];
            has_gap |= !is_current || add(add(sum, &head[..8]), page) != stored(&head[16..]);
            uncommitted.push((number_at(head, 0, 4), offset + FRAME_HEADER_BYTES as u64));
            match number_at(head, 4, 4) {
                0 => {}
                _ if has_gap => log.is_broken |= is_current,
                count => {
                    log.offsets.extend(uncommitted.drain(..));
                    log.page_count = Some(count);
                }
            }
            (sum, offset) = (stored(&head[16..]), offset + frame.len() as u64);
        }
        Ok(log)
    }
}
