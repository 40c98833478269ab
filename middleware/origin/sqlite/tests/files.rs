//! Files that cannot be served are left alone, and one that is restored or replaced is noticed.

use std::fs;

use rusqlite::backup::Progress;

use super::*;

const ONE_ROW: &str = "CREATE TABLE t (id INTEGER PRIMARY KEY, v); INSERT INTO t VALUES (1, 'backed up')";

/// The error, after checking that it is one line and that the directory is as it was.
fn refusal(file: &Scratch, options: OriginOptions) -> String {
    let listing = || {
        let entries = fs::read_dir(file.path.parent().unwrap()).unwrap().map(Result::unwrap);
        let described = entries.map(|entry| (entry.path(), super::super::file::Stat::of(&entry.path())));
        described.collect::<Map<_, _>>()
    };
    let before = listing();
    let error = SqliteOrigin::open(&file.path, options).err().unwrap();
    assert_eq!(listing(), before);
    assert!(error.contains("shop.db") && error.contains("; ") && !error.contains('\n'), "{error}");
    error
}

#[test]
fn a_file_that_cannot_be_served_gets_one_sentence_and_is_untouched() {
    let refused = |file: &Scratch| refusal(file, OriginOptions::default());
    let file = Scratch::empty();
    assert!(refused(&file).contains("does not exist"));
    assert!(detach(&file.path, false).unwrap_err().contains("does not exist"));
    let mut random = fastrand::Rng::with_seed(1);
    for bytes in [b"\n".to_vec(), b"id,name\n".repeat(999), (0..8192).map(|_| random.u8(..)).collect()] {
        fs::write(&file.path, bytes).unwrap();
        assert!(refused(&file).contains("not a SQLite database, or is encrypted"));
    }
    fs::remove_file(&file.path).unwrap();
    fs::create_dir(&file.path).unwrap();
    assert!(refused(&file).contains("directory"));

    let file = Scratch::new(ONE_ROW);
    let misspelt = OriginOptions { tables: vec!["tt".into()], ..OriginOptions::default() };
    assert!(refusal(&file, misspelt).contains("no table \"tt\""));
    // A write version from the future makes a file read-only even for root, whom no permission stops.
    let mut bytes = fs::read(&file.path).unwrap();
    bytes[18] = 3;
    fs::write(&file.path, &bytes).unwrap();
    assert!(refused(&file).contains("read-only"));
    bytes[18] = 1;
    fs::write(&file.path, &bytes[..bytes.len() - 4096]).unwrap();
    assert!(refused(&file).contains("damaged"));
}

#[test]
fn a_locked_file_is_refused() {
    let file = Scratch::new(ONE_ROW);
    let holder = file.connect();
    holder.execute_batch("BEGIN IMMEDIATE").unwrap();
    assert!(refusal(&file, OriginOptions::default()).contains("locked"));
}

#[tokio::test]
async fn a_newer_format_is_refused() {
    let served = serve(ONE_ROW).await;
    served.origin.close().await;
    served.file.run("UPDATE _hotcell_meta SET format = 99");
    assert!(refusal(&served.file, OriginOptions::default()).contains("newer hotcell"));
    assert!(detach(&served.file.path, false).unwrap_err().contains("newer hotcell"));
}

#[tokio::test]
async fn detach_restores_the_schema_and_the_journal_mode() {
    for (setting, mode) in [("encoding = 'UTF-16be'", "delete"), ("journal_mode = WAL", "wal")] {
        let file = Scratch::new(&format!(
            "PRAGMA {setting}; {ONE_ROW}; CREATE TABLE \"é\" (a UNIQUE, b, c, PRIMARY KEY (a, b, c))"
        ));
        let before = file.sqlite_master();
        let mut served = file.serve().await;
        assert_eq!(file.value("PRAGMA journal_mode"), "wal".into());
        let added = file.sqlite_master().split_off(before.len());
        assert!(added.iter().all(|object| object[1].as_str().unwrap().starts_with("_hotcell_")));
        served.committed(json!({"client": "c", "seq": 1, "writes": [{"op": "insert", "table": "é", "values": {"a": "ü", "b": 1, "c": 2}}]})).await;
        assert_eq!(changed(&served.reach_head().await), [r#"é ["ü",1,2]"#]);
        served.origin.close().await;
        for _again in 0..2 {
            detach(&file.path, false).unwrap();
            assert_eq!(
                (file.sqlite_master(), file.value("PRAGMA journal_mode")),
                (before.clone(), mode.into())
            );
        }
    }
}

/// An origin that has moved on from a backup, and the backup's path.
async fn past_a_backup() -> (Served, PathBuf) {
    let mut served = serve(ONE_ROW).await;
    let backup = served.file.path.with_file_name("backup.db");
    served.file.connect().backup("main", &backup, None::<fn(Progress)>).unwrap();
    served
        .committed(json!({"writes": [{"op": "update", "table": "t", "key": [1], "set": {"v": "lost"}}]}))
        .await;
    served.reach_head().await;
    (served, backup)
}

async fn assert_follows_the_backup(served: &mut Served) {
    let (lost, origin) = (served.position, served.catalog.origin.clone());
    assert!(!served.catch_up().await[0].continuous);
    assert_eq!(served.catalog.origin, origin);
    assert_eq!(values(&*served.row("t", 1).await), json!([1, "backed up"]));
    served.committed(json!({"writes": [{"op": "insert", "table": "t"}]})).await;
    assert_eq!(changed(&served.reach_head().await), ["t [2]"]);
    assert_eq!(served.history(lost, 9).await, History::Foreign);
    assert_eq!(served.file.value("SELECT count(*) FROM t"), 2.into());
    assert_eq!(served.file.value("PRAGMA integrity_check"), "ok".into());
}

#[tokio::test]
async fn a_backup_restored_through_sqlite_is_noticed() {
    let (mut served, backup) = past_a_backup().await;
    served.file.connect().restore("main", &backup, None::<fn(Progress)>).unwrap();
    assert_follows_the_backup(&mut served).await;
}

#[tokio::test]
async fn a_backup_renamed_over_the_origin_is_not_mixed_with_the_old_wal() {
    let (mut served, backup) = past_a_backup().await;
    fs::rename(&backup, &served.file.path).unwrap();
    assert_follows_the_backup(&mut served).await;
}

#[tokio::test]
async fn a_backup_copied_over_a_quiet_origin_is_noticed() {
    let (mut served, backup) = past_a_backup().await;
    while fs::metadata(served.file.path.with_file_name("shop.db-wal")).unwrap().len() > 0 {
        served.next().await;
    }
    fs::copy(&backup, &served.file.path).unwrap();
    assert_follows_the_backup(&mut served).await;
}

#[tokio::test]
async fn a_backup_that_has_reused_the_numbers_is_told_by_its_marks() {
    let (served, backup) = past_a_backup().await;
    served.origin.close().await;
    fs::copy(&backup, &served.file.path).unwrap();
    served.file.run("UPDATE t SET v = 1; UPDATE t SET v = 2");
    let (_, first) = served.file.serve_with(OriginOptions::default(), Some(served.position)).await;
    assert!(first.position.seq > served.position.seq && !first.continuous);
}

#[tokio::test]
async fn a_file_that_vanishes_is_down_until_it_returns_and_loses_nothing() {
    let (mut served, _) = past_a_backup().await;
    let away = served.file.path.with_file_name("away.db");
    fs::rename(&served.file.path, &away).unwrap();
    let insert = json!({"writes": [{"op": "insert", "table": "t"}]});
    assert!(served.origin.commit(vec![parse(insert.clone())], served.authority()).await.is_err());
    while !matches!(served.next().await, Feed::Down(reason) if reason.contains("does not exist")) {}
    assert!(matches!(served.origin.head().await, Err(OriginError::Unavailable(_))));
    assert!(!served.file.path.exists());

    connect(&away).execute_batch("UPDATE t SET v = v || ' and found'").unwrap();
    fs::rename(&away, &served.file.path).unwrap();
    let batches = served.catch_up().await;
    assert_eq!((batches[0].continuous, values(&batches[0].rows[0])), (true, json!([1, "lost and found"])));
    served.committed(insert).await;
}

#[tokio::test]
async fn a_replaced_or_detached_origin_is_another_origin() {
    let replace = |path: &Path| fs::rename(Scratch::new(ONE_ROW).path.clone(), path).unwrap();
    let ways: [&dyn Fn(&Path); 2] = [&replace, &|path| detach(path, false).unwrap()];
    for way in ways {
        let mut served = serve(ONE_ROW).await;
        let queued = json!({"origin": served.catalog.origin, "writes": [{"op": "insert", "table": "t"}]});
        way(&served.file.path);
        assert!(!served.catch_up().await[0].continuous);
        assert_eq!(served.rejected(queued).await.problem.code, Code::WrongOrigin);
        served.file.run("DELETE FROM t");
        assert_eq!(changed(&served.reach_head().await), ["t [1]"]);
    }
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn serving_never_drops_the_lock_that_keeps_others_from_deleting_the_wal() {
    let (served, _) = past_a_backup().await;
    let inode = super::super::file::Stat::of(&served.file.path).unwrap().inode.1;
    // The kernel lists the locks in pieces, so one can be missed while other tests take and drop theirs.
    let is_locked = || fs::read_to_string("/proc/locks").unwrap().contains(&format!(":{inode} "));
    assert!((0..100).any(|_| is_locked()));
    served.origin.close().await;
    assert!(!is_locked() && !served.file.path.with_file_name("shop.db-wal").exists());
}
