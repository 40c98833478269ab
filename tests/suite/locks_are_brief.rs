//! No commit keeps the origin's other users waiting for long, and one that cannot apply takes no lock.

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use serde_json::{Value as Json, json};

use crate::support::{Http, Kind, Launch, Origin, SECRET, Server, samples, token};

on_both_databases!(
    what_can_be_refused_without_a_lock_takes_none,
    a_commit_that_outlasts_its_time_is_rejected_and_others_get_their_turn,
);
on_every_origin!(every_list_in_a_commit_counts_toward_the_limit);

fn config(limits: &str) -> String {
    format!(
        "[auth]\nsecret = '{SECRET}'\n[limits]\n{limits}\n\
         [tables.item]\nread = 'id <> 49999'\nupdate = \":sub <> 'guest' AND id < 1000\""
    )
}

fn user(server: &Server, name: &str) -> Http {
    server.http().token(&token(json!({"sub": name})))
}

fn set_stock(id: i64, stock: i64) -> Json {
    json!([{"op": "update", "table": "item", "key": [id], "set": {"stock": stock}}])
}

/// A commit that asked for the lock would wait for it in vain, and get 503.
async fn what_can_be_refused_without_a_lock_takes_none(kind: Kind) {
    let origin = Origin::new(kind, &samples::items(50_000)).await;
    let launch = Launch::on(&origin).config(config("commit_time = '1s'"));
    let (station, read_only) = (launch.clone().start().await, launch.args(["--read-only"]).start().await);
    let (guest, ann, ann_reading) = (user(&station, "guest"), user(&station, "ann"), user(&read_only, "ann"));
    let mut selection = json!({"table": "item", "where": "note LIKE '%zz%'"});
    selection["tag"] = ann.post("/v1/select", selection.clone()).await.json(200)["tag"].clone();
    let variant =
        |n| json!({"table": "item", "where": format!("note LIKE '%zz{n}%'"), "tag": selection["tag"]});
    let heavy = json!({"selections": Json::from_iter((0..5_000).map(variant)), "writes": set_stock(1, 0)});
    let copies = |id| json!({"selections": vec![&selection; 5_000], "writes": set_stock(id, 0)});
    let [of_anns_row, of_anothers_row, of_a_hidden_row] = [1, 50_000, 49_999].map(copies);
    let mut numbered = heavy.clone();
    (numbered["client"], numbered["seq"]) = (json!("c"), json!(1));
    selection["where"] = json!("id = 1");
    let outdated = json!({"selections": [selection], "writes": set_stock(1, 0)});
    let mut deleting = heavy.clone();
    deleting["writes"].as_array_mut().unwrap().push(json!({"op": "delete", "table": "item", "key": [2]}));

    let writer = (kind == Kind::Sqlite).then(|| origin.connection());
    match &writer {
        Some(writer) => writer.execute_batch("BEGIN IMMEDIATE").unwrap(),
        None => origin.execute("BEGIN; SELECT FROM item WHERE id IN (1, 49999, 50000) FOR UPDATE").await,
    }
    for (http, commit, code) in [
        (&guest, &numbered, "forbidden"),
        (&ann_reading, &numbered, "forbidden"),
        (&ann, &deleting, "forbidden"),
        (&ann, &of_anothers_row, "forbidden"),
        (&ann, &of_a_hidden_row, "conflict"),
        (&ann, &outdated, "conflict"),
        (&ann, &heavy, "too_slow"),
    ] {
        let reply = http.post("/v1/commit", commit.clone()).await;
        assert!(reply.text().contains(&format!(r#""code":"{code}""#)), "{code}: {}", reply.text());
    }
    match writer {
        Some(writer) => drop(writer),
        None => origin.execute("ROLLBACK").await,
    }

    ann.post("/v1/commit", of_anns_row).await.json(200);

    // A rejection is kept all the same, so that no later copy applies.
    assert_eq!(ann.post("/v1/commit", numbered).await.json(422)["code"], "too_slow");
    let copy = json!({"client": "c", "seq": 1, "writes": set_stock(1, 0)});
    assert_eq!(ann.post("/v1/commit", copy).await.json(422)["code"], "too_slow");
}

/// A negative stock takes hours to set: at once for -1, and on PostgreSQL at the transaction's end for -2.
fn endless_triggers(kind: Kind) -> &'static str {
    match kind {
        Kind::Postgres => {
            "CREATE FUNCTION linger() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN PERFORM pg_sleep(100); RETURN NULL; END';
             CREATE TRIGGER at_once AFTER UPDATE ON item FOR EACH ROW WHEN (NEW.stock = -1) EXECUTE FUNCTION linger();
             CREATE CONSTRAINT TRIGGER at_the_end AFTER UPDATE ON item INITIALLY DEFERRED
                 FOR EACH ROW WHEN (NEW.stock = -2) EXECUTE FUNCTION linger()"
        }
        _ => {
            "CREATE TRIGGER linger AFTER UPDATE ON item WHEN NEW.stock < 0 BEGIN
                 SELECT sum(a.id * b.id % 7 + c.id % d.id + e.id) FROM item a, item b, item c, item d, item e;
             END"
        }
    }
}

async fn a_commit_that_outlasts_its_time_is_rejected_and_others_get_their_turn(kind: Kind) {
    let origin = Origin::new(kind, &samples::items(200)).await;
    origin.execute(endless_triggers(kind)).await;
    let station = Launch::on(&origin).config(config("commit_time = '400ms'")).start().await;
    let (ann, bob) = (user(&station, "ann"), user(&station, "bob"));

    let commits = [set_stock(1, 1), set_stock(2, -2), set_stock(3, 3)].into_iter().zip(1..);
    let commits: Vec<Json> =
        commits.map(|(writes, seq)| json!({"client": "c", "seq": seq, "writes": writes})).collect();
    let mut decisions = Vec::new();
    while decisions.len() < commits.len() {
        let reply = ann.post("/v1/commits", json!({"commits": commits[decisions.len()..]})).await.json(200);
        decisions.extend(reply["decisions"].as_array().unwrap().clone());
    }
    let codes = Json::from_iter(decisions.iter().map(|decision| decision["code"].clone()));
    assert_eq!(codes, json!([null, "too_slow", null]));
    assert!(decisions[1]["detail"].as_str().unwrap().contains("limits.commit_time"), "{}", decisions[1]);
    let stocks = "SELECT stock FROM item WHERE id <= 3 ORDER BY id";
    assert_eq!(json!(origin.query(stocks).await), json!([[1], [10], [3]]));

    let flood = (100..160).map(|id| ann.post("/v1/commit", json!({"writes": set_stock(id, -1)})));
    let mut flood: FuturesUnordered<_> = flood.collect();
    assert_eq!(flood.next().await.unwrap().json(422)["code"], "too_slow");
    let others = async {
        for stock in 1..=3 {
            bob.post("/v1/commit", json!({"writes": set_stock(4, stock)})).await.json(200);
            origin.execute("UPDATE item SET stock = 5 WHERE id = 5").await;
        }
    };
    tokio::select! {
        () = others => {}
        _ = flood.by_ref().take(40).count() => panic!("the others waited for one user's whole queue"),
    }
}

async fn every_list_in_a_commit_counts_toward_the_limit(kind: Kind) {
    let origin = Origin::new(kind, &samples::items(1)).await;
    let station = Launch::on(&origin).config("[limits]\nrows = 20").start().await;
    let earlier = |seq: usize| json!({"client": "c", "seq": seq});
    let key_of = |seq: usize| json!({"key_of": "a", "client": "c", "seq": seq});
    let lists = |length: usize| {
        let halves = [length / 2, length - length / 2];
        let selection = |rows| json!({"table": "item", "tag": "any", "except": vec![[1]; rows]});
        let write = json!({"op": "delete", "table": "item", "key": Json::from_iter((0..length).map(key_of))});
        let held = vec![json!({"table": "item", "key": [1]}); length * 10];
        [
            json!({"writes": set_stock(1, 0), "needs": Json::from_iter((0..length).map(earlier))}),
            json!({"writes": [], "needs": vec![earlier(1); length]}),
            json!({"writes": set_stock(1, 0), "selections": halves.map(selection)}),
            json!({"writes": [write]}),
            json!({"writes": set_stock(1, 0), "held": {"position": "1-0", "rows": held}}),
        ]
    };
    for (within, over) in lists(20).into_iter().zip(lists(21)) {
        let refusal = station.http().post("/v1/commit", over).await.json(413);
        assert!(refusal["detail"].as_str().unwrap().contains("limits.rows"), "{refusal}");
        let reply = station.http().post("/v1/commit", within).await;
        assert!([200, 409].contains(&reply.status), "{}", reply.text());
    }
}
