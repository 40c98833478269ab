//! Seeded runs of `hotcell workload` find no anomaly, and find the right one once a safeguard is off.

use std::path::Path;

use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;
use tempfile::TempDir;

use crate::support::{Cluster, Hotcell, Kind, Origin, eventually, eventually_eq, hotcell, shared_data};

fn workload(options: &str) -> Hotcell {
    hotcell(["workload"]).args(options.split_whitespace())
}

fn count(report: &Value, name: &str) -> u64 {
    report[name].as_u64().unwrap_or_else(|| panic!("no {name} in {report:#}"))
}

async fn clean(run: Hotcell) -> Value {
    let output = run.args(["--json"]).run().await;
    assert_eq!(output.status, Some(0), "{}{}", output.stdout, output.stderr);
    let report = output.json();
    assert_eq!(count(&report, "anomalies"), 0);
    assert!(count(&report, "committed") > 0, "{report:#}");
    report
}

/// Bounded by transactions first, so that it tests as much on a busy machine.
async fn clean_despite_faults(run: Hotcell) -> Value {
    let report =
        clean(run.args(["--faults", "--fault-interval=150ms", "--transactions=600", "--seconds=20"])).await;
    assert!(count(&report, "faults") > 0, "{report:#}");
    report
}

fn entries(folder: &Path) -> Vec<std::path::PathBuf> {
    std::fs::read_dir(folder).into_iter().flatten().flatten().map(|entry| entry.path()).collect()
}

#[tokio::test]
async fn a_plain_run_is_clean_and_measures_itself() {
    let report = clean(workload("--transactions 200 --clients 4 --seed 1 --link-delay 3ms")).await;
    assert!(count(&report, "transactions") >= 200);
    assert_eq!(count(&report, "faults"), 0);
    for name in ["hit_ratio", "success_rate"] {
        assert!(
            report[name].as_f64().is_some_and(|share| share > 0.0 && share <= 1.0),
            "{name} in {report:#}"
        );
    }
    assert!(report["bytes_per_transaction"].as_f64().unwrap() > 100.0);
    assert!(report["commit_latency_ms"]["p50"].as_f64().unwrap() >= 6.0, "{report:#}");
    assert!(report["delivery_ms"]["p50"].as_f64().unwrap() >= 3.0, "{report:#}");
    assert!(!cfg!(target_os = "linux") || count(&report["memory"][0], "station_bytes") > 0);
}

#[tokio::test]
async fn the_promises_hold_under_faults() {
    clean_despite_faults(workload("--seed 2")).await;
}

#[tokio::test]
async fn the_promises_hold_in_broadcast_mode() {
    clean_despite_faults(workload("--seed 3 --mode broadcast")).await;
}

#[tokio::test]
async fn the_promises_hold_for_clients_that_roam_between_three_stations() {
    clean_despite_faults(workload("--seed 4 --stations 3")).await;
}

#[tokio::test]
async fn the_promises_hold_when_the_caches_are_too_small() {
    clean_despite_faults(workload("--seed 5 --row-bytes 4000 --budget 400KB --station-memory 200KB")).await;
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn the_promises_hold_on_postgres_across_a_restart_and_nothing_is_left_there() {
    let cluster = Cluster::start();
    let restart = format!("'{}' restart immediate", Cluster::SCRIPT);
    let run = |options| {
        let run = workload(options).args([&cluster.url, "--stations=3", "--restart-command", &restart]);
        run.env("HOTCELL_TEST_POSTGRES_DIR", &cluster.folder)
    };
    clean_despite_faults(run("--seed 6")).await;
    let report =
        clean(run("--seed 7 --seconds 8 --faults --only restart-postgres --fault-interval 5s")).await;
    assert!(count(&report["faults_by_kind"], "restart-postgres") > 0);

    let (client, connection) = tokio_postgres::connect(&cluster.url, tokio_postgres::NoTls).await.unwrap();
    tokio::spawn(connection);
    let left = "SELECT (SELECT count(*) FROM pg_namespace WHERE nspname ~ 'workload|hotcell') \
                + (SELECT count(*) FROM pg_publication) + (SELECT count(*) FROM pg_replication_slots)";
    eventually_eq("nothing is left", 0, async || client.query_one(left, &[]).await.unwrap().get::<_, i64>(0))
        .await;
}

/// The switches exist in debug builds only.
#[cfg(debug_assertions)]
mod without_a_safeguard {
    use super::*;

    /// Whether a race is hit depends on the machine, so a run that finds nothing is followed by a longer one.
    async fn finds(anomaly: &str, safeguard: &str, options: &str) {
        for seconds in [2, 5, 10, 20, 30] {
            let run = workload(&format!("--seconds {seconds} --seed {seconds} --json {options}"));
            let output = run.env("HOTCELL_SABOTAGE", safeguard).run().await;
            let report = output.json();
            let mut findings = report["findings"].as_array().unwrap().iter();
            if let Some(finding) = findings.find(|finding| finding["anomaly"] == anomaly) {
                assert!(finding["transactions"][0].is_string(), "{finding:#}");
                assert!(output.exited(1).stderr.contains(&format!("--seed {seconds}")));
                return;
            }
        }
        panic!("no {anomaly} was found without {safeguard}");
    }

    #[tokio::test]
    async fn unchecked_tags_give_a_dependency_cycle() {
        finds("dependency_cycle", "tags", "--workload bank --rows 50 --read-share 0").await;
    }

    #[tokio::test]
    async fn unchecked_selections_give_a_dependency_cycle() {
        finds("dependency_cycle", "tags", "--workload orders --read-share 0").await;
    }

    #[tokio::test]
    async fn unrecognised_retries_give_a_doubled_commit() {
        let options =
            "--workload orders,uniform --read-share 0 --faults --only drop-reply --fault-interval 50ms";
        finds("doubled_commit", "retries", options).await;
    }

    #[tokio::test]
    async fn overtaken_fills_give_a_stale_fresh_read() {
        let options = "--workload feed --rows 500 --size 8 --outside-rate 30 --heartbeat 100ms";
        finds("stale_fresh_read", "fills", options).await;
    }

    #[tokio::test]
    async fn unchecked_leases_give_a_stale_fresh_read() {
        let options = "--workload feed --rows 20 --think 5ms --heartbeat 100ms --faults --only stall-link";
        finds("stale_fresh_read", "leases", &format!("{options} --fault-interval 100ms")).await;
    }
}

#[tokio::test]
async fn a_users_file_gives_the_tables_and_is_only_copied() {
    let schema = r#"
        CREATE TABLE "odd ""name"(a TEXT, b BLOB, value, PRIMARY KEY (b, a)) WITHOUT ROWID;
        INSERT INTO "odd ""name" VALUES ('x/y', x'00ff', 1.5), ('', x'', NULL);
        CREATE TABLE frozen(id INTEGER PRIMARY KEY);
        INSERT INTO frozen VALUES (1), (2);
        CREATE TRIGGER frozen BEFORE UPDATE ON frozen BEGIN SELECT RAISE(ABORT, 'frozen'); END;
        CREATE TABLE keyless(note);
        INSERT INTO keyless VALUES ('left out');"#;
    for journal in ["WAL", "DELETE"] {
        let origin = Origin::new(Kind::Sqlite, &format!("PRAGMA journal_mode = {journal}; {schema}")).await;
        let bytes = std::fs::read(origin.path()).unwrap();
        let report =
            clean(workload("--transactions 60 --clients 2 --outside-rate 2").args([origin.path()])).await;
        assert_eq!(report["workloads"], serde_json::json!(["tables"]));
        assert_eq!(std::fs::read(origin.path()).unwrap(), bytes);
        assert_eq!(entries(origin.path().parent().unwrap()), [origin.path()]);
    }
}

#[tokio::test]
#[ignore = "needs the public data sets"]
async fn the_promises_hold_on_real_databases() {
    for name in ["chinook.sqlite", "sakila.sqlite", "northwind_utf16le.sqlite"] {
        clean_despite_faults(workload("--seed 8").args([shared_data(&format!("db/{name}"))])).await;
    }
}

#[tokio::test]
async fn a_source_that_cannot_be_used_is_named_with_the_remedy() {
    let folder = TempDir::new().unwrap();
    let path = folder.path().join("shop.db");
    let run = || workload("--seconds 1").args([&path]).env("TMPDIR", folder.path()).run();
    run().await.failed_with("cannot copy");
    assert!(entries(folder.path()).is_empty());
    std::fs::write(&path, "id,name\n1,a spreadsheet\n").unwrap();
    run().await.failed_with("not a database");
    std::fs::write(&path, "").unwrap();
    run().await.failed_with("no table with a primary key");
    workload("--scheme nonsense").run().await.failed_with("nonsense");
    for wrong in
        ["--workload tables", "--read-share 2", "--only migrate", "--clients 0", "http://127.0.0.1:1"]
    {
        workload(wrong).run().await.exited(2);
    }
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn nothing_outlives_a_run_however_it_ends() {
    for signal in [Signal::INT, Signal::KILL] {
        let folder = TempDir::new().unwrap();
        let mut run = workload("--seconds 600 --clients 1").env("TMPDIR", folder.path()).spawn();
        let has_replica =
            async || entries(folder.path()).iter().any(|made| made.join("replica-1.db").exists());
        eventually("the client has opened its replica", has_replica).await;
        let threads = entries(Path::new(&format!("/proc/{}/task", run.id())));
        let lists: String =
            threads.iter().flat_map(|thread| std::fs::read_to_string(thread.join("children"))).collect();
        let children: Vec<&str> = lists.split_whitespace().collect();
        assert_eq!(children.len(), 3, "the keeper, the station and a worker");

        if signal == Signal::KILL {
            let is_station = |id: &&&str| {
                std::fs::read_to_string(format!("/proc/{id}/cmdline")).unwrap().contains("\0station\0")
            };
            let station = children.iter().find(is_station).unwrap();
            kill_process(Pid::from_raw(station.parse().unwrap()).unwrap(), Signal::STOP).unwrap();
            drop(run);
        } else {
            kill_process(Pid::from_raw(run.id() as i32).unwrap(), signal).unwrap();
            while run.line().await != "anomalies    0" {}
        }
        let lives = |id: &&str| {
            std::fs::read_to_string(format!("/proc/{id}/stat")).is_ok_and(|stat| !stat.contains(") Z"))
        };
        eventually("the children have ended", async || !children.iter().any(lives)).await;
        assert!(entries(folder.path()).is_empty());
    }
}
