//! The lock that gives a replica one owner. It is on a file of its own, because closing the database as an
//! ordinary file would drop SQLite's locks.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use rustix::fs::{FlockOperation, flock};

use super::file::beside;
use crate::client::{Error, Result};

/// Long enough for a client that was just dropped to let go.
const PATIENCE: Duration = Duration::from_secs(2);
/// As in Linux.
const MAX_LINKS: usize = 40;

pub struct Lock {
    _file: File,
}

impl Lock {
    /// `replica` must come from [`follow_links`], so that all its names lead to one lock.
    pub fn take(replica: &Path) -> Result<Lock> {
        let (path, began) = (beside(replica, "-lock"), Instant::now());
        loop {
            match Lock::try_take(&path) {
                Ok(Some(lock)) => return Ok(lock),
                Ok(None) if began.elapsed() < PATIENCE => std::thread::sleep(Duration::from_millis(10)),
                Ok(None) => {
                    return Err(Error::Storage(format!(
                        "the replica {replica:?} is in use by another client; close that one, or use another file"
                    )));
                }
                Err(error) => {
                    return Err(Error::Storage(format!(
                        "cannot lock the replica {replica:?} ({error}); check its folder's permissions"
                    )));
                }
            }
        }
    }

    fn try_take(path: &Path) -> io::Result<Option<Lock>> {
        let file = File::options().create(true).append(true).open(path)?;
        match flock(&file, FlockOperation::NonBlockingLockExclusive) {
            Err(rustix::io::Errno::WOULDBLOCK) => return Ok(None),
            locked => locked?,
        }
        // The last owner may have removed the file since it was opened, and then it keeps nobody out.
        let locked = file.metadata()?;
        let is_named =
            fs::metadata(path).is_ok_and(|named| (named.dev(), named.ino()) == (locked.dev(), locked.ino()));
        Ok(is_named.then_some(Lock { _file: file }))
    }
}

/// The file that SQLite would open for this path, whether or not it exists yet.
pub fn follow_links(path: &Path) -> io::Result<PathBuf> {
    let mut path = std::path::absolute(path)?;
    for _ in 0..MAX_LINKS {
        let Ok(target) = fs::read_link(&path) else { return Ok(fs::canonicalize(&path).unwrap_or(path)) };
        path.pop();
        path.push(target);
    }
    Err(rustix::io::Errno::LOOP.into())
}
