//! Cached point reads over HTTP, with `wrk -t1 -c64` and random keys.

use std::process::Command;

use crate::data::{Database, ROWS, folder};
use crate::report::{ROUNDS, Report, Series, Unit};
use crate::servers::{HOTCELL, Server};
use crate::wire::Wire;

pub const ROW_PATH: &str = "/v1/tables/item/rows/%d";
/// Every row passes the rule, but the station must test it to know.
const RULES: &str = r#"
    [auth]
    secret = "a secret for a benchmark on loopback"
    [limits]
    requests_per_second = 100000000
    [tables.item]
    read = "owner = :sub OR stock > 0""#;

/// Requests a second, for the keys from 1 to `rows` put into `path`.
pub fn wrk(server: &Server, path: &str, rows: i64, header: Option<&str>) -> f64 {
    let folder = folder();
    // Made ahead, since formatting a request would cost wrk as much as answering it costs the server.
    let script = format!(
        "local requests, index = {{}}, 0
         function init() for i = 1, 300000 do requests[i] = wrk.format('GET', string.format('{path}', math.random({rows}))) end end
         function request() index = index % #requests + 1; return requests[index] end"
    );
    std::fs::write(folder.path().join("keys.lua"), script).unwrap();
    let mut command = Command::new("wrk");
    command
        .args(["-t1", "-c64", "-d2s", "-s", "keys.lua", &server.url()])
        .args(header.iter().flat_map(|header| ["-H", header]));
    let output =
        String::from_utf8(command.current_dir(&folder).output().expect("wrk must be installed").stdout)
            .unwrap();
    assert!(!output.contains("Non-2xx") && !output.contains("Socket errors"), "{output}");
    output.lines().find_map(|line| line.strip_prefix("Requests/sec:")).unwrap().trim().parse().unwrap()
}

/// Asks for every key once, so that a cache holds them all.
pub async fn warm(server: &Server, path: &str, rows: i64, header: Option<&str>) {
    let header = header.map_or(String::new(), |header| format!("{header}\r\n"));
    let lane = async |first: i64| {
        let mut wire = Wire::to(server.address).await;
        for key in (first..=rows).step_by(16) {
            wire.send(&format!(
                "GET {} HTTP/1.1\r\nhost: {}\r\n{header}\r\n",
                path.replace("%d", &key.to_string()),
                server.address
            ))
            .await;
            wire.until("HTTP/1.1 200").await;
        }
    };
    futures_util::future::join_all((1..=16).map(lane)).await;
}

/// Reads every row into the station's memory, many to a request.
pub async fn fill(station: &Server, rows: i64) {
    let mut wire = Wire::to(station.address).await;
    for first in (1..=rows).step_by(5_000) {
        let keys: Vec<String> = (first..=rows.min(first + 4_999))
            .map(|key| format!(r#"{{"table":"item","key":[{key}]}}"#))
            .collect();
        wire.post("/v1/read", &format!(r#"{{"rows":[{}]}}"#, keys.join(","))).await;
    }
}

pub fn fixed_reply() -> Server {
    Server::nginx(&format!("default_type application/json; return 200 '{:0>200}';", 0))
}

pub async fn cached(report: &mut Report) {
    let database = Database::new(ROWS);
    let (open, ruled, fixed) =
        (Server::station(&database, ""), Server::station(&database, RULES), fixed_reply());
    let mut mint = Command::new(HOTCELL);
    let token = mint
        .args(["token", "--config", "hotcell.toml", "--claim", "sub=7"])
        .current_dir(&ruled.folder)
        .output()
        .unwrap();
    let bearer = format!("Authorization: Bearer {}", String::from_utf8(token.stdout).unwrap().trim());
    let cache = Server::nginx(&format!(
        "proxy_pass {}; proxy_cache rows; proxy_ignore_headers Cache-Control; proxy_cache_valid 200 1h;",
        open.url()
    ));
    fill(&open, ROWS).await;
    warm(&ruled, ROW_PATH, ROWS, Some(&bearer)).await;
    warm(&cache, ROW_PATH, ROWS, None).await;

    let contestants = [(&open, None), (&fixed, None), (&ruled, Some(&*bearer)), (&cache, None)];
    let mut rates: [Series; 4] = Default::default();
    for _ in 0..ROUNDS {
        for (rate, (server, header)) in rates.iter_mut().zip(contestants) {
            rate.push(wrk(server, ROW_PATH, ROWS, header));
        }
    }
    let [open, fixed, ruled, cache] = &rates;
    report.compare("cached reads", Unit::Rate("/s"), open, "nginx's fixed reply", fixed);
    report.compare(
        "cached reads with tokens and rules",
        Unit::Rate("/s"),
        ruled,
        "nginx's fixed reply",
        fixed,
    );
    report.compare("cached reads", Unit::Rate("/s"), open, "nginx's cache", cache);
}
