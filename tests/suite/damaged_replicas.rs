//! A reset saves all that a user wrote and that can still be read, destroys nothing, and says what is missing.

use std::path::{Path, PathBuf};

use hotcell::{Client, Error, Filter, TransactionId};
use serde_json::json;

use crate::support::{Device, Kind, Launch, Origin, SECRET, Server, rows_of, samples, token};

const PAGE_BYTES: usize = 4_096;
const NOTES: &str =
    "CREATE TABLE note (id INTEGER PRIMARY KEY, parent INTEGER, body TEXT CHECK (body <> 'bad'));
    CREATE INDEX by_parent ON note (parent); INSERT INTO note VALUES (1, NULL, 'first')";

/// The pages of a table or an index, counted from 0, its root first.
fn pages_of(replica: &Path, name: &str) -> Vec<usize> {
    let sql = format!("SELECT pageno - 1 FROM dbstat WHERE name = '{name}' ORDER BY path");
    let rows = rows_of(&rusqlite::Connection::open(replica).unwrap(), &sql);
    rows.iter().map(|row| row[0].as_i64().unwrap() as usize).collect()
}

fn zero_root(replica: &Path, name: &str) -> Vec<u8> {
    let (root, mut bytes) = (pages_of(replica, name)[0], std::fs::read(replica).unwrap());
    bytes[root * PAGE_BYTES..][..PAGE_BYTES].fill(0);
    std::fs::write(replica, &bytes).unwrap();
    bytes
}

fn beside(device: &Device, suffix: &str) -> PathBuf {
    format!("{}{suffix}", device.replica().display()).into()
}

async fn insert(client: &Client, parent: Option<hotcell::Key>, body: &str) -> (hotcell::Key, TransactionId) {
    let row = json!({"parent": parent.map(|key| key[0].clone()), "body": body});
    let outcome = client.transaction(async |tx| tx.insert("note", &row)).await.unwrap();
    (outcome.value, outcome.id.unwrap())
}

#[tokio::test(flavor = "multi_thread")]
async fn a_queued_write_is_sent_whichever_other_table_is_lost() {
    let origin = Origin::new(Kind::Sqlite, samples::BANK).await;
    let server = Server::start(&origin).await;
    let lost = ["outcomes", "documents", "pins", "bases", "keys", "conflicts", "rows"];
    let lost = lost.map(|name| format!("_hotcell_{name}")).into_iter().chain(["sqlite_schema".into()]);
    for (name, deposits) in lost.zip(1..) {
        let device = Device::new(server.url());
        device.command(["pin", "account"]).json().await;
        device.offline(["commit", "-"]).stdin(samples::deposit(1, 5)).json().await;
        zero_root(&device.replica(), &name);
        let synced = device.command(["sync", "--reset-cache", "--json"]).run().await.exited(0);
        assert!(synced.json()["outbox"] == 0 && synced.json()["conflicts"] == 0, "{name}: {synced:?}");
        assert_eq!(origin.integer("SELECT count(*) FROM entry").await, deposits, "{name}");
        assert_eq!(synced.stderr.contains("outcomes"), name == "_hotcell_outcomes", "{synced:?}");
        assert_eq!(synced.json()["pins"], i32::from(name != "_hotcell_pins"), "{name}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn an_outbox_whose_owner_is_lost_is_not_sent_as_whoever_signs_in() {
    let origin = Origin::new(Kind::Sqlite, NOTES).await;
    let rules = format!("auth.secret = '{SECRET}'\n[tables.note]\nread = true\nwrite = true");
    let server = Launch::on(&origin).config(rules).start().await;
    let device = Device::new(server.url());
    let open = async |user: &str, reset| {
        device.builder().token(token(json!({"sub": user}))).reset_cache(reset).open().await.unwrap()
    };
    let ann = open("ann", false).await;
    ann.sync().await.unwrap();
    ann.pause().await;
    insert(&ann, None, "mine").await;
    ann.close().await;
    zero_root(&device.replica(), "_hotcell_documents");

    let bob = open("bob", true).await;
    assert_eq!(bob.sync().await.unwrap().conflicts, 1);
    assert_eq!(origin.integer("SELECT count(*) FROM note").await, 1);
    bob.sign_out(true).await.unwrap();
    assert_eq!(std::fs::read_dir(device.replica().parent().unwrap()).unwrap().count(), 0);
}

#[tokio::test(flavor = "multi_thread")]
async fn what_is_only_in_the_log_survives_a_damaged_file() {
    let origin = Origin::new(Kind::Sqlite, NOTES).await;
    let server = Server::start(&origin).await;
    let device = Device::new(server.url());
    let client = device.open().await;
    client.pause().await;
    insert(&client, None, "late").await;
    for main in [vec![], vec![0xff; 3 * PAGE_BYTES]] {
        let copy = Device::new(server.url());
        std::fs::write(copy.replica(), main).unwrap();
        std::fs::copy(beside(&device, "-wal"), beside(&copy, "-wal")).unwrap();
        assert_eq!(copy.offline(["status", "--reset-cache"]).json().await["outbox"], 1);
        copy.command(["sync"]).json().await;
        assert_eq!(origin.integer("SELECT count(*) FROM note").await, 2);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_reset_leaves_alone_what_is_no_replica_or_is_open_elsewhere() {
    let origin = Origin::new(Kind::Sqlite, NOTES).await;
    let device = Device::new("http://127.0.0.1:1");
    let reset = async || device.builder().paused(true).reset_cache(true).open().await;
    for bytes in [std::fs::read(origin.path()).unwrap(), b"a letter".repeat(2_000)] {
        std::fs::write(device.replica(), &bytes).unwrap();
        assert!(matches!(reset().await, Err(Error::Storage(why)) if !why.contains("reset its cache")));
        assert!(std::fs::read(device.replica()).unwrap() == bytes);
    }
    std::fs::remove_file(device.replica()).unwrap();
    reset().await.unwrap().close().await;
    let other = rusqlite::Connection::open(device.replica()).unwrap();
    rows_of(&other, "SELECT * FROM _hotcell_outbox");
    device.offline(["status", "--reset-cache"]).run().await.failed_with("another program");
}

#[tokio::test(flavor = "multi_thread")]
async fn whatever_pages_are_damaged_every_readable_transaction_is_saved() {
    let origin = Origin::new(Kind::Sqlite, NOTES).await;
    let server = Server::start(&origin).await;
    let device = Device::new(server.url());
    let client = device.open().await;
    client.pin("note", Filter::all()).await.unwrap();
    client.pause().await;
    // These leave stale copies of themselves on free pages, which must not come back.
    for number in 0..40 {
        insert(&client, None, &format!("sent {number} {:300}", "")).await;
    }
    insert(&client, None, "bad").await;
    client.resume().await;
    assert_eq!(client.sync().await.unwrap().conflicts, 1);
    client.pause().await;
    let (mut parent, mut markers) = (None, Vec::new());
    for number in 0..30 {
        markers.push(format!("<queued {number}>"));
        let padding = if number == 20 { 9_000 } else { 100 };
        parent = Some(insert(&client, parent, &format!("{}{:padding$}", markers[number], "")).await.0);
    }
    client.close().await;
    let sound = std::fs::read(device.replica()).unwrap();
    let (outbox, conflicts) =
        (pages_of(&device.replica(), "_hotcell_outbox"), pages_of(&device.replica(), "_hotcell_conflicts"));
    let page =
        |bytes: &[u8], page: usize| bytes.get(page * PAGE_BYTES..(page + 1) * PAGE_BYTES).map(Vec::from);
    let pages = sound.len() / PAGE_BYTES;

    for seed in 0..pages as u64 + 40 {
        let (mut random, mut bytes) = (fastrand::Rng::with_seed(seed), sound.clone());
        // Each page by itself, and then several at once.
        let hit: Vec<usize> = match seed as usize {
            page if page < pages => vec![page],
            _ => (0..random.usize(2..6)).map(|_| random.usize(..pages)).chain([outbox[0]]).collect(),
        };
        for page in &hit {
            let page = &mut bytes[page * PAGE_BYTES..][..PAGE_BYTES];
            match random.u8(..4) {
                0 => page.fill(0),
                1 => random.fill(page),
                2 => page[..100].fill(0xff),
                _ => random.fill(&mut page[..12]),
            }
        }
        if hit.len() > 1 && random.u8(..4) == 0 {
            bytes.truncate(random.usize(sound.len() / 2..sound.len()));
        }
        let copy = Device::new(server.url());
        std::fs::write(copy.replica(), &bytes).unwrap();
        let opened = copy.builder().paused(true).reset_cache(true).open().await;
        let client = opened.unwrap_or_else(|error| panic!("seed {seed}: {error}"));
        let status = json!(client.status().await.unwrap());
        client.close().await;

        let saved = rusqlite::Connection::open(copy.replica()).unwrap();
        let texts = |sql| format!("{:?}", rows_of(&saved, sql));
        let (queued, kept) = (
            texts("SELECT body FROM _hotcell_outbox ORDER BY id"),
            texts("SELECT entry FROM _hotcell_conflicts"),
        );
        let is_intact = |number: &usize| page(&bytes, *number) == page(&sound, *number);
        let mut places = Vec::new();
        for (number, marker) in markers.iter().enumerate() {
            let has_it =
                |number: &&usize| String::from_utf8_lossy(&page(&sound, **number).unwrap()).contains(marker);
            let is_readable = match number {
                20 => outbox[1..].iter().all(is_intact),
                _ => outbox[1..].iter().filter(has_it).all(is_intact),
            };
            let copies = queued.matches(marker).count() + kept.matches(marker).count();
            assert!(copies == 1 || copies == 0 && !is_readable, "seed {seed}: {copies} of {marker}");
            // Without the map of pages, a page cannot be told from a free one.
            assert!(queued.contains(marker) || !is_readable || !is_intact(&1), "seed {seed}: {marker}");
            if !queued.contains(marker) {
                assert!(status["unsaved"].as_str().is_some_and(|why| why.contains("queued")), "seed {seed}");
                assert!(std::fs::read(beside(&copy, "-damaged")).unwrap() == bytes, "seed {seed}");
            }
            places.extend(queued.find(marker));
        }
        assert!(places.is_sorted() && !queued.contains("sent "), "seed {seed}");
        assert!(kept.contains("bad") || !conflicts.iter().all(is_intact), "seed {seed}");
        let keyless = "SELECT 1 FROM _hotcell_outbox, json_each(body, '$.provisional')
            WHERE value ->> 1 NOT IN (SELECT number FROM _hotcell_keys)";
        assert_eq!(texts(keyless), "[]", "seed {seed}");
        assert_eq!(rows_of(&saved, "PRAGMA integrity_check"), [["ok".into()]], "seed {seed}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_write_that_refers_to_a_lost_insert_becomes_a_conflict() {
    let origin = Origin::new(Kind::Sqlite, NOTES).await;
    let server = Server::start(&origin).await;
    let device = Device::new(server.url());
    let client = device.open().await;
    client.pause().await;
    let (parent, _) = insert(&client, None, "the parent").await;
    let (_, child) = insert(&client, Some(parent), "the child").await;
    client.close().await;
    let mut bytes = zero_root(&device.replica(), "_hotcell_keys");
    while let Some(at) = bytes.windows(10).position(|text| text == b"the parent") {
        bytes[at..][..10].fill(0);
    }
    std::fs::write(device.replica(), bytes).unwrap();

    let client = device.builder().reset_cache(true).open().await.unwrap();
    assert!(matches!(client.outcome(&child).await, Err(Error::Rejected(why)) if why.code == "dependency"));
    assert_eq!(origin.integer("SELECT count(*) FROM note").await, 1);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_reset_reads_a_sound_file_exactly_as_sqlite_does() {
    // Enough for trees of several levels, and for values that overflow their pages by every kind of remainder.
    let wide: String =
        (0..100).map(|number| format!("CREATE TABLE t{number} (id INTEGER PRIMARY KEY);")).collect();
    let origin = Origin::new(Kind::Sqlite, &(wide + NOTES)).await;
    let server = Server::start(&origin).await;
    let device = Device::new(server.url());
    let client = device.open().await;
    for number in 0..100 {
        origin.execute(&format!("INSERT INTO note (body) VALUES (hex(zeroblob({number} * 47)))")).await;
    }
    client.pin("note", Filter::all()).await.unwrap();
    client.pause().await;
    for id in 1..=100 {
        let set = json!({"body": "x".repeat(id * 89)});
        client.transaction(async |tx| tx.update("note", id as i64, &set)).await.unwrap();
    }
    insert(&client, None, "last").await;
    client.close().await;
    let kept = || {
        let db = rusqlite::Connection::open(device.replica()).unwrap();
        ["outbox", "bases", "keys", "documents WHERE name = 'tables'"]
            .map(|table| rows_of(&db, &format!("SELECT * FROM _hotcell_{table}")))
    };
    let before = kept();
    assert_eq!(device.offline(["status", "--reset-cache"]).json().await["unsaved"], json!(null));
    assert!(kept() == before && !beside(&device, "-damaged").exists());
}

#[tokio::test(flavor = "multi_thread")]
async fn what_an_outbox_held_before_it_grew_is_found_when_the_rest_is_cut_off() {
    let origin = Origin::new(Kind::Sqlite, NOTES).await;
    let server = Server::start(&origin).await;
    let device = Device::new(server.url());
    let client = device.open().await;
    client.pause().await;
    for letter in ["a", "b", "c", "d", "e"] {
        insert(&client, None, &letter.repeat(1_500)).await;
    }
    client.close().await;
    let (root, bytes) =
        (pages_of(&device.replica(), "_hotcell_outbox")[0], std::fs::read(device.replica()).unwrap());
    std::fs::write(device.replica(), &bytes[..(root + 1) * PAGE_BYTES]).unwrap();
    let status = device.offline(["status", "--reset-cache"]).json().await;
    assert!(status["conflicts"] == 1 && status["unsaved"].is_string(), "{status}");
}
