//! Values and keys are exact, and alike from the stream, from a read and from a replica.

use serde_json::json;

use super::*;

/// A type, and values of it as SQL spells them.
const SAMPLES: &[(&str, &[&str])] = &[
    ("bigint", &["-9223372036854775808", "9007199254740993"]),
    ("boolean", &["true", "false"]),
    ("float8", &["NaN", "Infinity", "-Infinity", "-0", "0.1", "5e-324", "1e300", "3", "9007199254740994"]),
    ("real", &["0.1", "NaN", "3.4028235e38"]),
    ("numeric", &["1.50", "NaN", "123456789012345678901234567890.000000000001", "7"]),
    ("text", &["", "007", "it''s \\ naïve 🙂"]),
    ("char(4)", &["a", "1"]),
    ("bytea", &["\\x", "\\x00ff"]),
    ("uuid", &["A0EEBC99-9C0B-4EF8-BB6D-6BB9BD380A11"]),
    ("timestamptz", &["infinity", "2026-03-04 05:06:07.000008+09"]),
    ("date", &["-infinity", "0044-03-15 BC"]),
    ("interval", &["1 year -2 days 03:04:05.6"]),
    ("int[]", &["{1,NULL}", "[0:1]={1,2}"]),
    ("json", &["{\"b\": 1,  \"a\": 1.0}", "12"]),
    ("jsonb", &["[1.0, null]"]),
    ("point", &["(1.5,2)"]),
    ("bit(3)", &["010"]),
    ("money", &["12.34"]),
    ("mood", &["1"]),
    ("positive", &["5"]),
];

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn every_type_keeps_its_tag_through_the_stream_a_replica_and_a_commit() {
    let table = |(at, (declared, _)): (usize, &(&str, _))| {
        format!("CREATE TABLE t{at} (id serial PRIMARY KEY, v {declared});")
    };
    let tables: String = SAMPLES.iter().enumerate().map(table).collect();
    let database = Database::new(&format!(
        "CREATE TYPE mood AS ENUM ('1'); CREATE DOMAIN positive AS int CHECK (VALUE > 0); {tables}"
    ))
    .await;
    for setting in [
        "TimeZone = 'Asia/Tokyo'",
        "DateStyle = German",
        "IntervalStyle = iso_8601",
        "bytea_output = escape",
        "extra_float_digits = -3",
    ] {
        database.run(&format!("ALTER DATABASE {} SET {setting}", database.name)).await;
    }
    let (mut station, replica) = (database.follow().await, rusqlite::Connection::open_in_memory().unwrap());
    for (at, (declared, samples)) in SAMPLES.iter().enumerate() {
        let name = format!("t{at}");
        let values: String = samples.iter().map(|sample| format!(", ('{sample}')")).collect();
        database.run(&format!("INSERT INTO {name} (v) VALUES (NULL){values}")).await;
        let news = station.catch_up().await;
        let affinity = station.catalog.table(&name).unwrap().columns[1].affinity;
        replica
            .execute_batch(&format!("CREATE TABLE {name} (id INTEGER PRIMARY KEY, v {affinity:?})"))
            .unwrap();
        for row in station.all(&name).await {
            let (id, value) = (&row.id.key[0], row.value("v").unwrap());
            assert_eq!(news.rows[&row.id].values, row.values, "{declared}");
            replica.execute(&format!("INSERT INTO {name} VALUES (?, ?)"), [id, value]).unwrap();
            let stored: Value = replica
                .query_row(&format!("SELECT v FROM {name} WHERE id = ?"), [id], |row| row.get(0))
                .unwrap();
            assert_eq!(&stored, value, "{declared}");
            let written = station
                .commit(json!({"writes": [{"op": "insert", "table": name, "values": {"v": value}}]}))
                .await;
            assert_eq!(written.result.unwrap()[0].value("v"), Some(value), "{declared}");
        }
    }
    assert_eq!(station.get("t9", 3).await.value("v"), Some(&"2026-03-03 20:06:07.000008+00".into()));
    assert_eq!(station.get("t4", 2).await.value("v"), Some(&"1.50".into()));
    assert_eq!(station.get("t1", 2).await.value("v"), Some(&1.into()));
}

/// Whatever a read finds under a key, the feed must name that same key when the row changes.
#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_key_in_any_spelling_is_either_the_rows_own_or_absent_for_good() {
    let uuid = "a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11";
    let cases: [(&str, &str, Vec<Value>); 13] = [
        ("smallint", "7", vec![7.into(), "7".into(), 7.0.into()]),
        ("uuid", uuid, vec![uuid.into(), uuid.to_uppercase().into()]),
        ("numeric(6,2)", "1.5", vec![1.5.into(), "1.50".into(), "1.500".into()]),
        ("numeric(6,0)", "7", vec![7.into(), 7.0.into()]),
        ("numeric", "1.50", vec!["1.50".into()]),
        ("char(4)", "ab", vec!["ab".into(), "ab  ".into()]),
        ("citext", "Bob", vec!["Bob".into(), "bOB".into()]),
        ("varchar(2)", "7", vec![7.into(), "7".into()]),
        ("date", "2026-01-05", vec!["2026-01-05".into()]),
        ("boolean", "true", vec![1.into()]),
        ("real", "0.1", vec![0.1.into()]),
        ("bytea", "\\x00", vec![vec![0u8].into()]),
        ("int[]", "{1,2}", vec!["{1,2}".into()]),
    ];
    let mut strangers = crate::schema::value::tests::awkward_values();
    strangers.extend(
        ["1.5", "Jan 5 2026", "2026-13-45", "t", "{1, 2}", "7 '; --", "1e999999", &uuid.replace('-', "")]
            .map(Value::from),
    );
    let table = |(at, (declared, ..)): (usize, &(&str, _, _))| {
        format!("CREATE TABLE t{at} (id {declared} PRIMARY KEY, n int);")
    };
    let tables: String = cases.iter().enumerate().map(table).collect();
    let database = Database::new(&format!("CREATE EXTENSION citext; {tables}")).await;
    let mut station = database.follow().await;
    for (at, (declared, stored, spellings)) in cases.iter().enumerate() {
        let name = format!("t{at}");
        database.run(&format!("INSERT INTO {name} VALUES ('{stored}', 0)")).await;
        let news = station.catch_up().await;
        let ids: Vec<RowId> =
            spellings.iter().chain(&strangers).map(|key| station.id(&name, key.clone())).collect();
        let rows = station.read(&ids).await.unwrap().rows;
        for (number, (id, row)) in ids.iter().zip(&rows).enumerate() {
            assert_eq!((&row.id, row.values.is_some()), (id, news.rows.contains_key(id)), "{declared}");
            assert!(number >= spellings.len() || row.values.is_some(), "{declared} {id}");
            let outcome = station
                .commit(json!({"writes": [{"op": "update", "table": name, "key": id.key, "set": {"n": 1}}]}))
                .await;
            assert_eq!(code(&outcome), row.values.is_none().then_some(Code::Conflict), "{declared} {id}");
        }
    }
}

#[tokio::test]
#[ignore = "needs PostgreSQL and the public data sets"]
async fn every_row_of_chinook_reads_alike_by_page_by_key_and_from_the_stream() {
    let shared = std::env::var("HOTCELL_SHARED").unwrap_or_else(|_| "../shared".into());
    let script = std::fs::read_to_string(format!("{shared}/data/db/chinook_postgresql.sql")).unwrap();
    let script = script.split_once("\\c chinook;").unwrap().1;
    let (tables, rows) = script.split_at(script.find("INSERT INTO").unwrap());
    let database = Database::new(tables).await;
    let mut station = database.follow().await;
    database.run(rows).await;
    let news = station.catch_up().await;
    assert_eq!((station.names().len(), news.rows.len()), (11, 15_607));
    for name in station.names() {
        let (mut query, mut paged) = (station.query(name, "", &[]), Vec::new());
        let count = station.origin.count(query.clone()).await.unwrap();
        while let page = station.origin.select(query.clone(), 100_000).await.unwrap().rows
            && let Some(last) = page.last()
        {
            let bytes: usize = page.iter().map(|row| row.bytes()).sum();
            assert!(
                bytes - last.bytes() < 100_000
                    && (bytes >= 100_000 || (paged.len() + page.len()) as u64 == count)
            );
            query.after = Some(query.cursor_values(last));
            paged.extend(page);
        }
        assert_eq!(paged.len().to_string(), database.text(&format!("SELECT count(*) FROM {name}")).await);
        let ids: Vec<RowId> = paged.iter().map(|row| row.id.clone()).collect();
        for (row, read) in paged.iter().zip(station.read(&ids).await.unwrap().rows) {
            assert_eq!([read.tag(), news.rows[&row.id].tag()], [row.tag(); 2]);
        }
    }
    let track = station.get("Track", 1).await;
    assert_eq!(track.value("unit_price"), Some(&"0.99".into()));
    assert_eq!(track.table.columns[2].references.as_deref(), Some("album"));
}
