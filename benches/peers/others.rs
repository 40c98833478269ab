//! The peers that take more to set up: Varnish, webdis, PocketBase, Turso and PouchDB.

use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use hotcell::filter;
use serde::Deserialize;
use serde_json::json;

use crate::data::{Database, Item, ROWS, SCHEMA, connect, folder, items};
use crate::device::{change_a_thousand, counting, kilobytes, open, pin_everything};

use crate::reads::{ROW_PATH, fill, warm, wrk};
use crate::report::{ROUNDS, Report, Series, Unit};
use crate::servers::Server;
use crate::wire::Wire;

const PACKAGE: &str = env!("CARGO_MANIFEST_DIR");
const SCRIPTS: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/benches/peers/others");
/// Fewer than elsewhere, since four servers take turns.
const READ_ROUNDS: usize = 3;

/// Something that `benches/peers/install` has put into its folder.
fn installed(name: &str) -> PathBuf {
    let peers = std::env::var_os("HOTCELL_PEERS").unwrap_or_else(|| "target/peers".into());
    let path = Path::new(PACKAGE).join(peers).join(name);
    assert!(path.exists(), "{} is missing: run benches/peers/install", path.display());
    path
}

/// Varnish, told to keep the station's replies although they are private.
fn varnish(station: &Server) -> Server {
    Server::peer(|folder, port| {
        let config = format!(
            r#"vcl 4.1; backend station {{ .host = "127.0.0.1"; .port = "{}"; }}
               sub vcl_backend_response {{ set beresp.ttl = 1h; return (deliver); }}"#,
            station.address.port()
        );
        std::fs::write(folder.join("rows.vcl"), config).unwrap();
        let mut command = Command::new("varnishd");
        command.args(["-F", "-j", "none", "-T", "none", "-s", "malloc,512m"]);
        command.arg("-a").arg(format!("127.0.0.1:{port}"));
        command.arg("-n").arg(folder.join("work")).arg("-f").arg(folder.join("rows.vcl"));
        command
    })
}

/// Puts every row into Redis as JSON, and starts webdis in front of it.
async fn webdis(redis: &Server) -> Server {
    let mut wire = Wire::to(redis.address).await;
    for some in items(ROWS).chunks(1_000) {
        let mut request = format!("*{}\r\n$4\r\nMSET\r\n", 1 + 2 * some.len());
        for text in some.iter().flat_map(|item| [item.0.to_string(), json!(item).to_string()]) {
            request.push_str(&format!("${}\r\n{text}\r\n", text.len()));
        }
        wire.send(&request).await;
        assert_eq!(wire.until("\r\n").await, "+OK\r\n");
    }
    Server::peer(|folder, port| {
        let config = json!({
            "redis_host": "127.0.0.1", "redis_port": redis.address.port(),
            "http_host": "127.0.0.1", "http_port": port,
            "threads": 2, "daemonize": false, "verbosity": 0, "logfile": "log",
        });
        std::fs::write(folder.join("webdis.json"), config.to_string()).unwrap();
        let mut command = Command::new("webdis");
        command.arg("webdis.json");
        command
    })
}

fn pocketbase(database: &Database) -> Server {
    Server::peer(|folder, port| {
        let (program, migrations) = (installed("pypi/bin/pocketbase"), folder.join("pb_migrations"));
        std::fs::create_dir(&migrations).unwrap();
        std::fs::copy(Path::new(SCRIPTS).join("pocketbase.js"), migrations.join("1_item.js")).unwrap();
        let mut migrate = Command::new(&program);
        let migrated =
            migrate.args(["migrate", "up", "--dir", "pb_data"]).current_dir(folder).output().unwrap();
        assert!(migrated.status.success(), "{migrated:?}");
        let connection = connect(&folder.join("pb_data/data.db"));
        connection.execute("ATTACH ? AS origin", [database.path.to_str().unwrap()]).unwrap();
        let copy = "INSERT INTO main.item (id, owner, stock, price, name, body) SELECT * FROM origin.item";
        connection.execute_batch(copy).unwrap();
        let mut command = Command::new(&program);
        command.args(["serve", "--dir", "pb_data", "--http"]).arg(format!("127.0.0.1:{port}"));
        command
    })
}

pub async fn reads(report: &mut Report) {
    let database = Database::new(ROWS);
    let (pocketbase, station, redis) =
        (pocketbase(&database), Server::station(&database, ""), Server::redis());
    let (varnish, webdis) = (varnish(&station), webdis(&redis).await);
    fill(&station, ROWS).await;
    warm(&varnish, ROW_PATH, ROWS, None).await;

    let peers = [
        ("Varnish", &varnish, ROW_PATH),
        ("webdis on Redis", &webdis, "/GET/%d.txt"),
        ("PocketBase", &pocketbase, "/api/collections/item/records/%d"),
    ];
    let (mut ours, mut theirs): (Series, [Series; 3]) = Default::default();
    for _ in 0..READ_ROUNDS {
        ours.push(wrk(&station, ROW_PATH, ROWS, None));
        for (rate, (_, server, path)) in theirs.iter_mut().zip(peers) {
            rate.push(wrk(server, path, ROWS, None));
        }
    }
    for (rate, (peer, _, _)) in theirs.iter().zip(peers) {
        report.compare("cached reads", Unit::Rate("/s"), &ours, peer, rate);
    }
}

fn node(script: &str) -> Command {
    let mut command = Command::new("node");
    command.arg(Path::new(SCRIPTS).join(script)).env("HOTCELL_PEERS", installed("."));
    command
}

/// What a replica holds after a pull. `changed` counts the changes to its rows.
#[derive(Deserialize)]
struct Pulled {
    ms: f64,
    rows: i64,
    changed: i64,
}

/// A peer's server, and the script that loads it, changes it and pulls from it.
struct Scripted {
    script: &'static str,
    server: Server,
}

impl Scripted {
    async fn turso() -> Scripted {
        let server = Server::peer(|_, port| {
            let mut command = Command::new(installed("tursodb"));
            command
                .args(["origin.db", "--sync-server"])
                .arg(format!("127.0.0.1:{port}"))
                .stdin(Stdio::null());
            command
        });
        let turso = Scripted { script: "turso.js", server };
        turso.load(&items(ROWS)).await;
        turso
    }

    async fn pouchdb(items: &[Item]) -> Scripted {
        installed("node_modules/express-pouchdb");
        let server = Server::peer(|_, port| {
            let mut command = node("pouchdb.js");
            command.arg("serve").arg(port.to_string());
            command
        });
        let pouchdb = Scripted { script: "pouchdb.js", server };
        pouchdb.load(items).await;
        pouchdb
    }

    /// Awaits the script, so that a proxy on this thread can carry its bytes meanwhile.
    async fn run(&self, arguments: &[&str]) -> Vec<u8> {
        let mut command = tokio::process::Command::from(node(self.script));
        let output = command.args(arguments).output().await.expect("Node.js must be installed");
        assert!(output.status.success(), "{}: {}", self.script, String::from_utf8_lossy(&output.stderr));
        output.stdout
    }

    async fn load(&self, items: &[Item]) {
        let path = self.server.folder.path().join("items.json");
        std::fs::write(&path, serde_json::to_vec(items).unwrap()).unwrap();
        self.run(&["load", &self.server.url(), path.to_str().unwrap(), SCHEMA]).await;
    }

    async fn change_a_thousand(&self, round: usize) {
        self.run(&["change", &self.server.url(), &(round * 1_000).to_string()]).await;
    }

    async fn pull(&self, url: &str, folder: &Path) -> Pulled {
        serde_json::from_slice(&self.run(&["pull", url, folder.to_str().unwrap()]).await).unwrap()
    }
}

pub async fn sync(report: &mut Report) {
    let database = Database::new(ROWS);
    let (station, turso) = (Server::station(&database, ""), Scripted::turso().await);
    first_sync(report, &station, &turso).await;
    catch_up(report, &database, &station, &turso).await;
}

async fn first_sync(report: &mut Report, station: &Server, turso: &Scripted) {
    let pull_everything = async |url: String| {
        let folder = folder();
        let pulled = turso.pull(&url, folder.path()).await;
        assert_eq!(pulled.rows, ROWS);
        pulled.ms
    };
    let (mut ours, mut theirs) = (Series::default(), Series::default());
    for _ in 0..ROUNDS {
        ours.push(pin_everything(&station.url(), ROWS).await);
        theirs.push(pull_everything(turso.server.url()).await);
    }
    report.compare("first sync of all rows", Unit::Cost("ms"), &ours, "Turso", &theirs);

    let links = [counting(station).await, counting(&turso.server).await];
    pin_everything(&links[0].url(), ROWS).await;
    pull_everything(links[1].url()).await;
    let [ours, theirs] = links.map(|link| Series(vec![kilobytes(&link) / 1e3]));
    report.compare("bytes of a first sync", Unit::Cost("MB"), &ours, "Turso", &theirs);
}

async fn catch_up(report: &mut Report, database: &Database, station: &Server, turso: &Scripted) {
    // PouchDB is slow to load, so it gets only the rows that are held or will change. The rest cost no bytes.
    let mut some = items(ROWS);
    some.retain(|item| item.1 == 7 || item.0 <= ROUNDS as i64 * 1_000);
    let pouchdb = Scripted::pouchdb(&some).await;

    // Each peer, with the rows that it holds and how many of them change in a round. Turso holds them all.
    let mut holders = Vec::new();
    for (peer, rows, changed) in [(turso, ROWS, 1_000_i64), (&pouchdb, 1_000, 10)] {
        let (link, replica) = (counting(&peer.server).await, folder());
        peer.pull(&link.url(), replica.path()).await;
        holders.push((peer, rows, changed, link, replica));
    }
    let replica = folder();
    let client = open(&station.url(), replica.path()).await;
    assert_eq!(client.pin("item", filter("owner = ?", [7])).await.unwrap(), 1_000);
    client.close().await;

    let (mut ours, mut theirs): (Series, [Series; 2]) = Default::default();
    for round in 0..ROUNDS {
        let rounds = round as i64 + 1;
        change_a_thousand(database, round);
        let link = counting(station).await;
        let client = open(&link.url(), replica.path()).await;
        client.sync().await.unwrap();
        let changed = client.query::<i64>("SELECT sum(stock - 1000) FROM item", []).await.unwrap().rows[0];
        assert_eq!(changed, 10 * rounds);
        client.close().await;
        ours.push(kilobytes(&link));

        for (bytes, (peer, rows, changed, link, replica)) in theirs.iter_mut().zip(&holders) {
            peer.change_a_thousand(round).await;
            let before = kilobytes(link);
            let pulled = peer.pull(&link.url(), replica.path()).await;
            assert_eq!((pulled.rows, pulled.changed), (*rows, *changed * rounds));
            bytes.push(kilobytes(link) - before);
        }
    }
    let work = "catch-up of 1,000 rows after 1,000 adjacent changes";
    let by_filter = format!("PouchDB by filter ({} rows in all)", some.len());
    report.compare(work, Unit::Cost("KB"), &ours, "Turso (which holds every row)", &theirs[0]);
    report.compare(work, Unit::Cost("KB"), &ours, &by_filter, &theirs[1]);
}
