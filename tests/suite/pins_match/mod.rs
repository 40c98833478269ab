//! Under random filters and random writes, every pin and selection equals the origin's own answer.
//! `HOTCELL_TEST_SEED` tries another seed.

mod random;

use std::collections::{BTreeMap, HashSet};

use hotcell::{Client, Record, Value, filter};

use crate::support::{Device, Kind, Origin, Server, local_rows, quote};
use random::{Generator, Predicate};

on_every_origin!(on_a_schema_of_plain_types);

const PINS: usize = 6;
const STEPS: usize = 6;
const WRITES: usize = 4;

async fn on_a_schema_of_plain_types(kind: Kind) {
    let schema = "
        CREATE TABLE team (id INTEGER PRIMARY KEY, name TEXT, budget REAL);
        CREATE TABLE member (id INTEGER PRIMARY KEY, team INTEGER REFERENCES team (id) ON DELETE CASCADE,
            name TEXT, age INTEGER);
        CREATE TABLE skill (member INTEGER NOT NULL REFERENCES member (id) ON DELETE CASCADE, name TEXT NOT NULL,
            level INTEGER, PRIMARY KEY (member, name));
        INSERT INTO team VALUES (1, 'red', 1.5), (2, 'Red', NULL), (3, NULL, -2), (4, 'bl%e', 1e10), (5, '', 0);
        WITH RECURSIVE n (i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < 40)
        INSERT INTO member SELECT i, nullif(i % 6, 0), substr('AnnaBob_éve', 1 + i % 8, 3), nullif(i % 7, 3) FROM n;
        INSERT INTO skill SELECT member.id, coalesce(team.name, 'none'), nullif((member.id + team.id) % 4, 0)
            FROM member, team WHERE (member.id + team.id) % 3 = 0;";
    compare(Origin::new(kind, schema).await, kind, 4).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn on_a_schema_of_affinities_and_collations() {
    let schema = r#"
        CREATE TABLE "the kind" (code TEXT NOT NULL COLLATE NOCASE PRIMARY KEY, padded TEXT COLLATE RTRIM, anything);
        CREATE TABLE thing (id INTEGER PRIMARY KEY, kind TEXT REFERENCES "the kind", n NUMERIC, r REAL, i INT,
            t TEXT, b BLOB, folded TEXT COLLATE NOCASE);
        CREATE TABLE keyless (thing INT REFERENCES thing, anything);
        CREATE TEMP TABLE v (v);
        INSERT INTO v VALUES (NULL), (1), (1.0), ('1'), ('1.0'), (' 1'), ('a'), ('A'), ('a  '), ('É'), ('é'), (''), (x'61'),
            (-0.5), (9007199254740993), (9007199254740992.0), ('10'), (9), ('1e1'), ('a_%');
        INSERT OR IGNORE INTO "the kind" SELECT v, v, v FROM v;
        INSERT INTO thing SELECT NULL, a.v, a.v, b.v, a.v, b.v, a.v, b.v FROM v a, v b WHERE (a.rowid + 3 * b.rowid) % 7 = 0;
        INSERT INTO keyless SELECT rowid * 2, v FROM v;"#;
    for kind in [Kind::Sqlite, Kind::Edge] {
        compare(Origin::new(kind, &format!("PRAGMA foreign_keys = OFF; {schema}")).await, kind, 6).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs the public data sets"]
async fn on_chinook_and_northwind() {
    for file in ["chinook.sqlite", "northwind.sqlite", "northwind_utf16le.sqlite"] {
        for kind in [Kind::Sqlite, Kind::Edge] {
            compare(Origin::copy_of(kind, file).await, kind, 2).await;
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs PostgreSQL and the public data sets"]
async fn on_chinook_in_postgres() {
    compare(Origin::copy_of(Kind::Postgres, "chinook_postgresql.sql").await, Kind::Postgres, 3).await;
}

async fn compare(origin: Origin, kind: Kind, rounds: u64) {
    let seed =
        std::env::var("HOTCELL_TEST_SEED").map_or(1, |seed| seed.parse::<u64>().unwrap()) * 100 + kind as u64;
    let server = Server::start(&origin).await;
    let tables = server.http().get("/v1/tables").await.json(200)["tables"].take();
    let mut generator = Generator::new(&origin, tables, kind != Kind::Postgres, seed).await;
    let (mut written, mut matched) = (0, 0);
    for _ in 0..rounds {
        let (pinning, selecting) = (Device::new(server.url()), Device::new(server.url()));
        let (mut pinner, selector) = (pinning.open().await, selecting.open().await);
        let pins: Vec<Predicate> = (0..PINS).map(|_| generator.predicate()).collect();
        for pin in &pins {
            pinner.pin(&pin.table, filter(&pin.text, pin.params.clone())).await.expect(&pin.literal);
        }
        for step in 0..STEPS {
            // The writes reach the client by confirmations, by a resumed link, or by a sync on a new one.
            match step % 3 {
                1 => pinner.pause().await,
                2 => pinner.close().await,
                _ => {}
            }
            for _ in 0..WRITES {
                let statement = generator.write(&pins).await;
                println!("{statement:.300}");
                written += usize::from(origin.try_execute(&statement).await.is_ok());
            }
            match step % 3 {
                1 => pinner.resume().await,
                2 => pinner = pinning.open().await,
                _ => {}
            }
            check_pins(&origin, &pinner, &pins).await;
            matched += check_selections(&origin, &selector, &pins).await;
        }
    }
    assert!(
        written > rounds as usize * STEPS && matched > 0,
        "{written} writes and {matched} matches prove little"
    );
}

#[track_caller]
fn assert_same(held: Vec<Vec<Value>>, stored: Vec<Vec<Value>>, query: &str) {
    let only = |these: &[Vec<Value>], those: &[Vec<Value>]| {
        let those: HashSet<_> = those.iter().collect();
        these.iter().filter(|row| !those.contains(row)).take(5).cloned().collect::<Vec<_>>()
    };
    let (extra, missing) = (only(&held, &stored), only(&stored, &held));
    assert!(extra.is_empty() && missing.is_empty(), "{query}\nextra: {extra:?}\nmissing: {missing:?}");
    assert_eq!(held.len(), stored.len(), "{query}");
}

/// The replica holds the union of the pins and no more, and each pin counts its own rows.
async fn check_pins(origin: &Origin, client: &Client, pins: &[Predicate]) {
    client.sync().await.unwrap();
    let mut unions = BTreeMap::<&str, Vec<String>>::new();
    pins.iter().for_each(|pin| unions.entry(&pin.table).or_default().push(format!("({})", pin.literal)));
    for (table, filters) in unions {
        let all = format!("SELECT * FROM {}", quote(table));
        let query = format!("{all} WHERE {}", filters.join(" OR "));
        assert_same(local_rows(client, &all).await, origin.query(&query).await, &query);
    }
    for pin in pins {
        let held = client.pin(&pin.table, filter(&pin.text, pin.params.clone())).await.unwrap();
        let query = format!("SELECT count(*) FROM {} WHERE {}", quote(&pin.table), pin.literal);
        assert_eq!(held as i64, origin.integer(&query).await, "{query}");
    }
}

/// The same selections are asked at every step, so a missed invalidation shows. Gives the rows matched.
async fn check_selections(origin: &Origin, client: &Client, selections: &[Predicate]) -> usize {
    client.sync().await.unwrap();
    let mut matched = 0;
    for Predicate { table, text, params, literal, .. } in selections {
        let page = client.select::<Record>(table, filter(text, params.clone())).await.expect(literal);
        let held =
            page.rows.into_iter().map(|row| row.into_iter().map(|(_, value)| value).collect()).collect();
        let query = format!("SELECT * FROM {} WHERE {literal}", quote(table));
        let stored = origin.query(&query).await;
        matched += stored.len();
        assert_same(held, stored, &query);
    }
    matched
}
