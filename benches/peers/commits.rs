//! Durable commits, and what capture costs the origin's other writers.

use std::time::{Duration, Instant};

use futures_util::future::join_all;

use crate::data::{Database, ROWS, insert, items, ms_since};
use crate::report::{ROUNDS, Report, Series, Unit};
use crate::servers::Server;
use crate::wire::{Wire, quoted};

const CLIENTS: i64 = 64;
/// Each client works on this many rows of its own, scattered over the table.
const OWN_ROWS: i64 = 200;
const RUN: Duration = Duration::from_secs(2);

fn own_row(client: i64, turn: i64, rows: i64) -> i64 {
    (turn % OWN_ROWS * CLIENTS + client) * 7_919 % rows + 1
}

/// Commits a second. Each validates the row that it updates, and is numbered so that it applies once.
pub async fn validated_rate(station: &Server, rows: i64) -> f64 {
    let prepare = async |client: i64| {
        let (mut wire, mut tags) = (Wire::to(station.address).await, Vec::new());
        for turn in 0..OWN_ROWS {
            tags.push(quoted(&wire.hold("0", own_row(client, turn, rows)).await, "\"tag\":\"").to_owned());
        }
        (client, wire, tags)
    };
    let clients = join_all((0..CLIENTS).map(prepare)).await;
    let began = Instant::now();
    let commit = async |(client, mut wire, mut tags): (i64, Wire, Vec<String>)| {
        let (name, mut seq) = (fastrand::u64(..), 0);
        while began.elapsed() < RUN {
            let (key, tag) = (own_row(client, seq, rows), &mut tags[(seq % OWN_ROWS) as usize]);
            let read = format!(r#"{{"table":"item","key":[{key}],"tag":"{tag}"}}"#);
            let write = format!(r#"{{"op":"update","table":"item","key":[{key}],"add":{{"stock":1}}}}"#);
            let body = format!(r#"{{"client":"{name:x}","seq":{seq},"reads":[{read}],"writes":[{write}]}}"#);
            *tag = quoted(&wire.post("/v1/commit", &body).await, "\"tag\":\"").to_owned();
            seq += 1;
        }
        seq
    };
    join_all(clients.into_iter().map(commit)).await.into_iter().sum::<i64>() as f64
        / began.elapsed().as_secs_f64()
}

async fn redis_rate(redis: &Server) -> f64 {
    let began = Instant::now();
    let write = async |client: i64| {
        let (mut wire, mut turn) = (Wire::to(redis.address).await, 0);
        while began.elapsed() < RUN {
            wire.redis_set(own_row(client, turn, ROWS)).await;
            turn += 1;
        }
        turn
    };
    join_all((0..CLIENTS).map(write)).await.into_iter().sum::<i64>() as f64 / began.elapsed().as_secs_f64()
}

/// Updates a second, with `group` of them to a commit.
fn sqlite_rate(database: &Database, group: i64) -> f64 {
    let (mut connection, began, mut turn) = (database.connect(), Instant::now(), 0);
    while began.elapsed() < RUN {
        let transaction = connection.transaction().unwrap();
        for client in 0..group {
            let mut update =
                transaction.prepare_cached("UPDATE item SET stock = stock + 1 WHERE id = ?").unwrap();
            update.execute([own_row(client, turn, database.rows)]).unwrap();
        }
        transaction.commit().unwrap();
        turn += 1;
    }
    (turn * group) as f64 / began.elapsed().as_secs_f64()
}

pub async fn durable(report: &mut Report) {
    let (served, plain) = (Database::new(ROWS), Database::new(ROWS));
    let (station, redis) = (Server::station(&served, ""), Server::redis());
    let [mut ours, mut by_redis, mut by_sqlite]: [Series; 3] = Default::default();
    for _ in 0..ROUNDS {
        ours.push(validated_rate(&station, ROWS).await);
        by_redis.push(redis_rate(&redis).await);
        by_sqlite.push(sqlite_rate(&plain, CLIENTS));
    }
    let work = "durable validated commits, 64 clients";
    report.compare(work, Unit::Rate("/s"), &ours, "Redis", &by_redis);
    report.compare(work, Unit::Rate("/s"), &ours, "SQLite, grouped", &by_sqlite);
}

pub async fn capture_cost(report: &mut Report) {
    let items = items(ROWS);
    let [mut inserts, mut updates, mut singles]: [[Series; 2]; 3] = Default::default();
    for _ in 0..ROUNDS {
        for (side, is_captured) in [true, false].into_iter().enumerate() {
            let database = Database::new(0);
            let _station = is_captured.then(|| Server::station(&database, ""));
            let mut connection = database.connect();
            inserts[side].push(insert(&mut connection, &items));
            let began = Instant::now();
            connection.execute("UPDATE item SET stock = stock + 1", []).unwrap();
            updates[side].push(ms_since(began));
            singles[side].push(1e3 / sqlite_rate(&Database { rows: ROWS, ..database }, 1));
        }
    }
    for (work, [captured, plain]) in [
        ("inserts 100,000 rows", &inserts),
        ("updates 100,000 rows", &updates),
        ("commits one update", &singles),
    ] {
        report.compare(&format!("another program {work}"), Unit::Cost("ms"), captured, "no station", plain);
    }
}
