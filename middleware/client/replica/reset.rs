//! Empties the cache and keeps what the user wrote. That is copied into a new file rather than the rest being
//! deleted, so it also works when the old one is damaged.

use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use rusqlite::config::DbConfig;
use rusqlite::{Connection, ErrorCode};

use super::file::{DAMAGED, ReplicaFile, beside, connect, remove};
use super::salvage::Salvage;
use super::{Replica, Settings};
use crate::client::clock::Clock;
use crate::client::{Error, Result};
use crate::schema::{Code, Problem};

const STRAY: &str = "the transaction was found on a damaged page of the replica, and may have been applied or \
                     given up before; check its rows, then retry it or dismiss it";

/// The old file stays as it is until the new one is whole and on the disk, and is kept if it may hold more.
/// Returns what the user must be told then.
pub fn reset_cache(file: &ReplicaFile) -> Result<Option<String>> {
    let (path, new_path) = (&file.path, beside(&file.path, "-reset"));
    let failed = |error: io::Error| {
        Error::Storage(format!(
            "cannot reset the cache of {path:?} ({error}), and nothing is lost; check its folder and the free space"
        ))
    };
    if !path.exists() {
        return Ok(None);
    }
    if is_open_elsewhere(path)? {
        return Err(Error::Storage(format!(
            "cannot reset the cache of {path:?} while another program has it open; close that one"
        )));
    }
    let discard_new =
        || ["", "-wal", "-shm"].iter().try_for_each(|suffix| remove(&beside(&new_path, suffix)));
    discard_new().map_err(failed)?;
    let incomplete = match rebuild(path, &new_path) {
        Ok(Some(incomplete)) => incomplete,
        nothing => {
            let _ = discard_new();
            return nothing.map(|_| None);
        }
    };
    if has_log(&new_path) {
        return Err(failed(io::Error::other("the new file could not be finished")));
    }
    if incomplete.is_empty() && has_log(path) && bytes_of(path) > 0 {
        // So that the old file is whole without its log. SQLite moves that in as it closes.
        let _ = Connection::open(path)?.execute_batch("PRAGMA schema_version");
    }
    let kept = (!incomplete.is_empty() || has_log(path)).then(|| keep(path)).transpose().map_err(failed)?;
    replace(path, &new_path).map_err(failed)?;
    Ok(kept.filter(|_| !incomplete.is_empty()).map(|kept| {
        format!(
            "the replica was damaged, and all that could be read is saved, but some of these may be missing: {}; \
             check the latest work, and delete the old file {kept:?} once it is not needed",
            incomplete.join(", ")
        )
    }))
}

fn bytes_of(path: &Path) -> u64 {
    fs::metadata(path).map_or(0, |file| file.len())
}

fn has_log(path: &Path) -> bool {
    bytes_of(&beside(path, "-wal")) > 0
}

fn is_open_elsewhere(path: &Path) -> Result<bool> {
    // SQLite would delete the log of an empty file.
    if bytes_of(path) == 0 {
        return Ok(false);
    }
    let db = Connection::open(path)?;
    db.set_db_config(DbConfig::SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, has_log(path))?;
    db.busy_timeout(Duration::from_secs(1))?;
    let locked = db.execute_batch("PRAGMA locking_mode = EXCLUSIVE; PRAGMA schema_version");
    Ok(locked.is_err_and(|error| error.sqlite_error_code() == Some(ErrorCode::DatabaseBusy)))
}

/// Makes the new file. Returns the kinds of which some may be missing, or `None` if the old one is blank.
fn rebuild(path: &Path, new_path: &Path) -> Result<Option<Vec<&'static str>>> {
    let mut db = connect(new_path)?;
    let Some(salvage) = Salvage::read(path, &db)? else { return Ok(None) };
    let (incomplete, transaction) = (salvage.incomplete(), db.transaction()?);
    let strays = salvage.write(&transaction)?;
    transaction.commit()?;
    // This also shows that the new file opens, before it takes the old one's place.
    let mut replica =
        Replica::open(db, Arc::new(Clock::new(0)), Default::default(), &mut Settings::default())?;
    let problem = Problem::new(Code::OutcomeUnknown, STRAY);
    replica.step(|replica| {
        strays.iter().try_for_each(|entry| replica.reject(*entry, problem.clone(), Vec::new()))
    })?;
    Ok(Some(incomplete))
}

/// Gives the file and its log a second name, which no earlier one has.
fn keep(path: &Path) -> io::Result<PathBuf> {
    let (mut kept, mut number) = (beside(path, DAMAGED), 1);
    while kept.exists() || beside(&kept, "-wal").exists() {
        number += 1;
        kept = beside(path, &format!("{DAMAGED}-{number}"));
    }
    for suffix in [""].into_iter().chain(has_log(path).then_some("-wal")) {
        let (from, to) = (beside(path, suffix), beside(&kept, suffix));
        // Android allows no hard links.
        fs::hard_link(&from, &to)
            .or_else(|_| fs::copy(&from, &to).and_then(|_| File::open(&to)?.sync_all()))?;
    }
    Ok(kept)
}

fn replace(path: &Path, new_path: &Path) -> io::Result<()> {
    File::open(new_path)?.sync_all()?;
    // SQLite would lay a log that is left over on the new file.
    ["-wal", "-shm"].iter().try_for_each(|suffix| remove(&beside(path, suffix)))?;
    fs::rename(new_path, path)?;
    // Not every file system can sync a folder.
    let _ = path.parent().map(|folder| File::open(folder)?.sync_all());
    Ok(())
}
