//! The client commands: their JSON, their text and their exit status.

use serde_json::{Value as Json, json};

use crate::support::{Device, Fault, Kind, Launch, Origin, Proxy, Server, hotcell, samples};

on_every_origin!(
    get_prints_rows_and_absences,
    commit_reports_each_outcome,
    pins_make_local_sql_complete,
    select_pages_through_a_table,
    watch_prints_a_line_per_result,
    conflicts_are_listed_retried_and_dismissed,
    prefetch_readies_transactions_for_offline,
    broadcast_mode_catches_up_too,
);

async fn bank(kind: Kind) -> (Origin, Server, Device) {
    let origin = Origin::new(kind, samples::BANK).await;
    let server = Server::start(&origin).await;
    let device = Device::new(server.url());
    (origin, server, device)
}

/// The named fields of a document.
fn fields<const N: usize>(document: &Json, names: [&str; N]) -> Json {
    names
        .map(|name| document.get(name).unwrap_or_else(|| panic!("no {name} in {document}")).clone())
        .to_vec()
        .into()
}

fn set_owner(row: &Json, owner: &str) -> String {
    json!({"reads": [{"table": "account", "key": row["key"], "tag": row["tag"]}],
           "writes": [{"op": "update", "table": "account", "key": row["key"], "set": {"owner": owner}}]})
    .to_string()
}

async fn get_prints_rows_and_absences(kind: Kind) {
    let (origin, server, device) = bank(kind).await;
    let row = device.command(["get", "account", "-4"]).json().await;
    assert_eq!(
        fields(&row, ["table", "key", "values", "freshness", "pending"]),
        json!(["account", [-4], {"id": -4, "owner": "Di", "balance": 100}, "fresh", false])
    );
    assert_eq!(row["tag"], server.http().get("/v1/tables/account/rows/-4").await.json(200)["tag"]);
    assert!(row["lifetime_ms"].is_u64() && row["lease_ms"].is_u64());
    assert_eq!(fields(&device.command(["get", "account", "9"]).json().await, ["values"]), json!([null]));

    origin.execute("UPDATE account SET owner = 'Dee' WHERE id = -4").await;
    let text = device.command(["get", "account", "-4"]).run().await.exited(0).stdout;
    assert_eq!(text, "id       -4\nowner    Dee\nbalance  100\n(fresh)\n");

    let held = device.offline(["get", "account", "-4"]).json().await;
    assert!(held["values"]["owner"] == "Dee" && held["freshness"] != "fresh", "{held}");
    device.offline(["get", "account", "1"]).run().await.failed_with("offline");
    device.command(["get", "acount", "1"]).run().await.failed_with("acount");
    device.command(["get", "account", "1", "2"]).run().await.failed_with("key");
    device.command(["get", "account"]).run().await.exited(2);
    let unaimed =
        hotcell(["get", "account", "1", "--replica"]).args([device.replica().with_extension("new")]);
    assert!(unaimed.run().await.exited(2).stderr.contains("--station"));
}

async fn commit_reports_each_outcome(kind: Kind) {
    let (origin, _server, device) = bank(kind).await;
    let commit = |body: String| device.command(["commit", "-", "--json"]).stdin(body).run();
    let ann = device.command(["get", "account", "1"]).json().await;
    let committed = commit(set_owner(&ann, "Anne")).await.exited(0).json();
    assert!(committed["outcome"] == "committed" && committed["rows"][0]["values"]["owner"] == "Anne");

    let stale = commit(set_owner(&ann, "Anna")).await.exited(3).json();
    assert_eq!(fields(&stale, ["outcome", "code"]), json!(["rejected", "conflict"]));
    assert_eq!(stale["current"][0]["values"]["owner"], "Anne");
    let overdrawn = commit(samples::deposit(1, -101)).await.exited(3).json();
    assert_eq!(fields(&overdrawn, ["outcome", "code"]), json!(["rejected", "constraint"]));

    let named = json!({"client": "till", "seq": 1, "writes": [
        {"op": "insert", "table": "account", "as": "new", "values": {"owner": "Eve", "balance": 5}},
        {"op": "insert", "table": "entry", "values": {"account": {"key_of": "new"}, "amount": 5}}]});
    for _ in 0..2 {
        assert_eq!(commit(named.to_string()).await.exited(0).json()["outcome"], "committed");
    }
    let eves = "SELECT count(*) FROM entry JOIN account ON account.id = entry.account WHERE owner = 'Eve'";
    assert_eq!(origin.integer(eves).await, 1);

    commit(String::new()).await.failed_with("empty");
    commit("{\n\"writs\": []}".into()).await.failed_with("line 2");
    commit(samples::deposit(1, 1).replace("amount", "amout")).await.failed_with("amout");
    device.command(["commit", "missing.json"]).run().await.failed_with("missing.json");
    assert_eq!(device.offline(["status"]).json().await["outbox"], 0);
}

async fn pins_make_local_sql_complete(kind: Kind) {
    let (origin, _server, device) = bank(kind).await;
    let total = "SELECT count(*) AS n, sum(balance) AS total FROM account";
    assert_eq!(device.command(["pin", "account", "--where", "id > 1"]).json().await, json!({"rows": 2}));
    assert_eq!(device.command(["sql", total]).json().await["complete"], false);
    assert_eq!(device.command(["pin", "account"]).json().await, json!({"rows": 4}));

    origin.execute("DELETE FROM account WHERE id = 3").await;
    let result = device.command(["sql", total]).json().await;
    assert_eq!(
        fields(&result, ["rows", "complete", "freshness"]),
        json!([[{"n": 3, "total": 300}], true, "fresh"])
    );
    let owners =
        device.command(["sql", "SELECT id, owner FROM account WHERE id < ? ORDER BY id", "--param", "2"]);
    assert_eq!(owners.run().await.stdout, "id  owner\n--  -----\n-4  Di\n 1  Ann\n(2 rows, fresh)\n");
    assert_eq!(
        fields(&device.command(["status"]).json().await, ["rows", "outbox", "conflicts"]),
        json!([3, 0, 0])
    );

    assert_eq!(device.command(["unpin", "account"]).json().await, json!({"rows": 0}));
    assert_eq!(device.offline(["sql", total]).json().await["complete"], false);
    device.command(["unpin", "account"]).run().await.failed_with("no such pin");
    device.command(["pin", "account", "--where", "length(owner) > 2"]).run().await.failed_with("length");
    device.offline(["sql", "DELETE FROM account"]).run().await.failed_with("read");
}

async fn select_pages_through_a_table(kind: Kind) {
    let (_origin, _server, device) = bank(kind).await;
    let select =
        || device.command(["select", "account", "--where", "id > ?", "--param", "-1", "--limit", "2"]);
    let first = select().args(["--order", "id DESC"]).json().await;
    let second =
        select().args(["--order", "id DESC", "--cursor", first["cursor"].as_str().unwrap()]).json().await;
    let ids =
        |page: &Json| page["rows"].as_array().unwrap().iter().map(|row| row["id"].clone()).collect::<Json>();
    assert_eq!(json!([ids(&first), ids(&second), second["cursor"]]), json!([[3, 2], [1], null]));
}

async fn watch_prints_a_line_per_result(kind: Kind) {
    let (origin, _server, device) = bank(kind).await;
    device.command(["pin", "account"]).json().await;
    let mut watch = device.command(["watch", "SELECT sum(balance) AS total FROM account", "--json"]).spawn();
    let mut total =
        async || serde_json::from_str::<Json>(&watch.line().await).unwrap()["rows"][0]["total"].clone();
    assert_eq!(total().await, 400);
    origin.execute("UPDATE account SET owner = 'no change to the result'").await;
    origin.execute("UPDATE account SET balance = balance + 1").await;
    assert_eq!(total().await, 404);
    watch.interrupt().await.exited(0);
}

#[tokio::test(flavor = "multi_thread")]
async fn watch_on_a_new_replica_waits_for_its_station() {
    let (_origin, server, _) = bank(Kind::Sqlite).await;
    let proxy = Proxy::to(server.url()).await;
    proxy.set(Fault::Cut);
    let device = Device::new(proxy.url());
    let mut watch =
        device.command(["watch", "SELECT count(*) FROM account", "--json", "--deadline", "50ms"]).spawn();
    crate::support::eventually("it has tried for a while", async || proxy.connections() >= 5).await;
    proxy.set(Fault::None);
    assert!(watch.line().await.contains("rows"));
    watch.interrupt().await.exited(0);
}

async fn conflicts_are_listed_retried_and_dismissed(kind: Kind) {
    let (origin, _server, device) = bank(kind).await;
    for id in ["1", "2"] {
        let row = device.command(["get", "account", id]).json().await;
        assert_eq!(
            device.offline(["commit", "-"]).stdin(set_owner(&row, "Mine")).json().await["outcome"],
            "queued"
        );
        origin.execute(&format!("UPDATE account SET owner = 'Theirs' WHERE id = {id}")).await;
        if id == "2" {
            let pending = device.offline(["get", "account", id]).json().await;
            assert!(pending["pending"] == true && pending["values"]["owner"] == "Mine");
        }
    }
    assert_eq!(fields(&device.command(["sync"]).json().await, ["outbox", "conflicts"]), json!([0, 2]));

    let conflicts = device.offline(["conflicts"]).json().await;
    let id = |index: usize| {
        format!("{}:{}", conflicts[index]["client"].as_str().unwrap(), conflicts[index]["seq"])
    };
    let text = device.offline(["conflicts"]).run().await.exited(0).stdout;
    assert!([id(0).as_str(), "Ann", "Mine", "Theirs"].iter().all(|part| text.contains(part)), "{text}");
    assert_eq!(device.command(["conflicts", "--retry", &id(0)]).json().await["outcome"], "committed");
    device.offline(["conflicts", "--dismiss", &id(1)]).json().await;
    device.offline(["conflicts", "--dismiss", &id(1)]).run().await.failed_with("no conflict");
    assert_eq!(device.offline(["conflicts"]).json().await, json!([]));
    let owners = origin.query("SELECT owner FROM account WHERE id IN (1, 2) ORDER BY id").await;
    assert_eq!(json!(owners), json!([["Mine"], ["Theirs"]]));
}

async fn prefetch_readies_transactions_for_offline(kind: Kind) {
    let (_origin, _server, device) = bank(kind).await;
    let row = |id| json!({"table": "account", "key": [id]});
    let plan =
        json!({"transactions": [[row(1), row(2)], [row(1), row(2)], [row(3)]], "budget": 2}).to_string();
    assert_eq!(device.command(["prefetch", "-"]).stdin(plan).json().await, json!({"rows": 3}));
    assert_eq!(device.offline(["get", "account", "3"]).json().await["values"]["owner"], "Cy");
    device.command(["prefetch"]).run().await.exited(2);
}

async fn broadcast_mode_catches_up_too(kind: Kind) {
    let (origin, _server, device) = bank(kind).await;
    for balance in [7, 8] {
        origin.execute(&format!("UPDATE account SET balance = {balance}")).await;
        let row =
            device.command(["get", "account", "1", "--mode", "broadcast", "--budget", "2MB"]).json().await;
        assert!(row["values"]["balance"] == balance && row["freshness"] == "fresh", "{row}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn without_a_station_reads_are_labelled_and_commits_queue() {
    for fault in [Fault::Cut, Fault::Silent, Fault::Portal("")] {
        let origin = Origin::new(Kind::Sqlite, samples::BANK).await;
        let server = Launch::on(&origin).config("[tables.account]\nlifetime = '1h'").start().await;
        let proxy = Proxy::to(server.url()).await;
        let device = Device::new(proxy.url());
        device.command(["get", "account", "1"]).json().await;

        proxy.set(fault);
        let hasty = ["--deadline", "200ms"];
        let held = device.command(["get", "account", "1"]).args(hasty).json().await;
        assert!(held["values"]["owner"] == "Ann" && held["freshness"] == "predicted", "{fault:?}: {held}");
        device.command(["get", "account", "2"]).args(hasty).run().await.failed_with("offline");
        device.command(["get", "account", "1", "--latest"]).args(hasty).run().await.exited(1);
        let queued = device.command(["commit", "-"]).args(hasty).stdin(samples::deposit(1, 5)).json().await;
        assert_eq!(queued["outcome"], "queued");
        device.command(["sync"]).args(hasty).run().await.exited(1);
        let status = device.command(["status"]).args(hasty).json().await;
        assert!(status["outbox"] == 1 && status["stuck"].is_string(), "{fault:?}: {status}");

        // The replica remembers its station, and a second one takes over from a dead first.
        assert_eq!(
            device.command(["sync", "--deadline", "10s"]).args(["--station", &server.url()]).json().await["outbox"],
            0
        );
        proxy.set(Fault::None);
        assert_eq!(hotcell(["sync", "--replica"]).args([device.replica()]).json().await["conflicts"], 0);
        assert_eq!(origin.integer("SELECT balance FROM account WHERE id = 1").await, 105);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_commit_file_works_however_it_was_saved() {
    let (origin, _server, device) = bank(Kind::Sqlite).await;
    let text = format!("\u{feff}\r\n{}\r\n\r\n", samples::deposit(1, 1));
    let utf16 = |bytes: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(bytes).collect::<Vec<u8>>();
    for saved in [text.clone().into_bytes(), utf16(u16::to_le_bytes), utf16(u16::to_be_bytes)] {
        device.command(["commit", "-"]).stdin(saved).json().await;
    }
    assert_eq!(origin.integer("SELECT count(*) FROM entry").await, 3);
    device.command(["commit", "-"]).stdin(*b"{\"client\": \"caf\xe9\"}").run().await.failed_with("UTF-8");
}
