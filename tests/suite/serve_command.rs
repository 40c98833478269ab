//! `serve`, `detach` and `token`: what they print, what they leave behind, and how they fail.

use serde_json::json;
use tempfile::TempDir;

use crate::support::{Device, Http, Kind, Launch, Origin, Server, hotcell, samples};

const AUTH: &str =
    "[auth]\nsecret = 'a secret that is long enough for HS256'\n[tables.account]\nread = 'id = :sub'";

#[tokio::test]
async fn a_bad_source_is_named_and_nothing_is_created() {
    let folder = TempDir::new().unwrap();
    let (missing, text) = (folder.path().join("missing.db"), folder.path().join("notes.txt"));
    std::fs::write(&text, "not a database\n".repeat(100)).unwrap();
    for source in [&missing, &text].map(|path| path.to_str().unwrap()) {
        hotcell(["serve", source, "--listen", "127.0.0.1:0"]).run().await.failed_with(source);
        hotcell(["detach", source]).run().await.failed_with(source);
    }
    assert_eq!(std::fs::read_dir(folder.path()).unwrap().count(), 1);
    assert_eq!(std::fs::read_to_string(text).unwrap(), "not a database\n".repeat(100));
}

#[tokio::test]
async fn a_taken_port_or_a_bad_configuration_leaves_the_origin_untouched() {
    let origin = Origin::new(Kind::Sqlite, samples::BANK).await;
    let before = std::fs::read(origin.path()).unwrap();
    let taken = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let address = taken.local_addr().unwrap().to_string();
    hotcell(["serve", &origin.source(), "--listen", &address]).run().await.failed_with("--listen");
    hotcell(["serve", &origin.source(), "--listen", "7400"]).run().await.exited(2);
    let log = Launch::on(&origin).config("[reports]\n\nperoid = '1s'").try_start().await.err().unwrap();
    assert!(log.contains("peroid") && log.contains("line 3"), "{log}");
    assert_eq!(std::fs::read(origin.path()).unwrap(), before);
}

on_both_databases!(a_failed_start_changes_nothing);

async fn a_failed_start_changes_nothing(kind: Kind) {
    let (origin, folder) = (Origin::new(kind, samples::BANK).await, TempDir::new().unwrap());
    let (config, data, occupied) =
        ["hotcell.toml", "data", "a file"].map(|name| folder.path().join(name)).into();
    std::fs::write(&occupied, "").unwrap();
    let state = async || match kind {
        Kind::Postgres => {
            let sql =
                "SELECT nspname::text FROM pg_namespace UNION ALL SELECT pubname::text FROM pg_publication
                       UNION ALL SELECT tablename::text FROM pg_publication_tables ORDER BY 1";
            json!(origin.query(sql).await)
        }
        _ => json!([
            std::fs::read(origin.path()).unwrap().len(),
            blake3::hash(&std::fs::read(origin.path()).unwrap()).to_string(),
            std::fs::read_dir(origin.path().parent().unwrap()).unwrap().count()
        ]),
    };
    for is_attached in [false, true] {
        if is_attached {
            Launch::on(&origin).args(["--tables", "account"]).start().await.terminate().await;
        }
        let before = state().await;
        for (toml, tables, data, cause) in [
            ("[tables.account]\nread = 'ownr = 1'", None, &data, "ownr"),
            ("[tables.acount]\nread = true", None, &data, "acount"),
            ("[tables.entry]\nhide = ['id']", None, &data, "cannot be hidden"),
            ("", Some("--tables=entry,acount"), &data, "acount"),
            ("", None, &occupied, "a file"),
        ] {
            std::fs::write(&config, toml).unwrap();
            let serve = hotcell(["serve", &origin.source(), "--listen", "127.0.0.1:0"]).args(tables);
            serve.env("HOTCELL_CONFIG", &config).env("HOTCELL_DATA", data).run().await.failed_with(cause);
            assert_eq!(state().await, before, "{cause}");
            assert!(!data.is_dir(), "{cause}");
        }
    }
}

#[tokio::test]
async fn settings_come_from_the_environment_and_data_goes_beside_the_file() {
    let origin = Origin::new(Kind::Sqlite, samples::BANK).await;
    let mut serve = hotcell(["serve"])
        .env("HOTCELL_SOURCE", origin.source())
        .env("HOTCELL_LISTEN", "127.0.0.1:0")
        .env("HOTCELL_TABLES", "account")
        .env("HOTCELL_READ_ONLY", "1")
        .env("HOTCELL_LOG_FORMAT", "json")
        .spawn();
    let http = Http::new(serve.line().await.strip_prefix("listening on ").unwrap());
    assert_eq!(http.get("/v1/tables").await.json(200)["tables"].as_array().unwrap().len(), 1);
    let delete = json!({"writes": [{"op": "delete", "table": "account", "key": [1]}]});
    assert_eq!(http.post("/v1/commit", delete).await.status, 403);
    assert!(origin.path().with_extension("db.hotcell").is_dir());

    let logs = serve.interrupt().await.exited(0).stderr;
    assert!(!logs.is_empty());
    logs.lines().for_each(|line| assert!(serde_json::from_str::<serde_json::Value>(line).is_ok(), "{line}"));
}

#[tokio::test]
async fn an_edge_keeps_its_data_in_the_cache_folder() {
    let (origin, cache) = (Origin::new(Kind::Edge, samples::BANK).await, TempDir::new().unwrap());
    let serve = hotcell(["serve", &origin.source(), "--listen", "127.0.0.1:0"]);
    let mut edge = serve.env("XDG_CACHE_HOME", cache.path()).spawn();
    edge.line().await;
    assert_eq!(std::fs::read_dir(cache.path().join("hotcell")).unwrap().count(), 1);
    edge.interrupt().await.exited(0);
}

#[tokio::test]
async fn help_shows_no_secret_from_the_environment() {
    for command in ["serve", "detach", "get"] {
        let help = hotcell([command, "--help"])
            .env("HOTCELL_SOURCE", "postgres://ann:hunter2@db/shop")
            .env("HOTCELL_UPSTREAM_TOKEN", "hunter2")
            .env("HOTCELL_STATION", "https://ann:hunter2@edge")
            .env("HOTCELL_TOKEN", "hunter2");
        assert!(!help.run().await.exited(0).stdout.contains("hunter2"));
    }
}

#[tokio::test]
async fn a_printed_token_opens_what_its_claims_allow() {
    let origin = Origin::new(Kind::Sqlite, samples::BANK).await;
    let server = Launch::on(&origin).config(AUTH).start().await;
    let token = async |claim| {
        let command = hotcell(["token", "--claim", claim, "--config"]).args([server.config_path()]);
        command.run().await.exited(0).stdout.trim().to_owned()
    };
    let (bob, admin) = (token("sub=2").await, token("admin=true").await);

    let device = Device::new(server.url());
    device.command(["get", "account", "2"]).run().await.failed_with("token");
    assert_eq!(
        device.command(["get", "account", "2", "--token", &bob]).json().await["values"]["owner"],
        "Bob"
    );
    assert_eq!(device.command(["pin", "account"]).env("HOTCELL_TOKEN", &bob).json().await["rows"], 1);
    assert_eq!(server.http().token(&admin).get("/v1/tables/account/rows/1").await.status, 200);
    hotcell(["token", "--claim", "sub", "--config"]).args([server.config_path()]).run().await.exited(2);
}

#[tokio::test]
async fn queued_transactions_outlive_a_detach_only_with_keep_state() {
    for (flags, balance, conflicts) in [(&["--keep-state"][..], 105, 0), (&[], 100, 1)] {
        let origin = Origin::new(Kind::Sqlite, samples::BANK).await;
        let mut server = Server::start(&origin).await;
        let device = Device::new(server.url());
        device.command(["get", "account", "1"]).json().await;
        device.offline(["commit", "-"]).stdin(samples::deposit(1, 5)).json().await;

        assert!(server.terminate().await.success());
        hotcell(["detach", &origin.source()]).args(flags).run().await.exited(0);
        assert_eq!(origin.integer("SELECT count(*) FROM sqlite_master WHERE type = 'trigger'").await, 0);
        server.restart().await;

        let status = device.command(["sync"]).json().await;
        assert_eq!((&status["outbox"], &status["conflicts"]), (&json!(0), &json!(conflicts)));
        assert_eq!(origin.integer("SELECT balance FROM account WHERE id = 1").await, balance);
    }
}
