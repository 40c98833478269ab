//! `hotcell simulate` is repeatable, and the policies reach their reference figures on public data.
//! The page on eviction runs as written.

use std::collections::HashMap;
use std::fs;
use std::io::{BufRead, BufReader};

use hotcell::{Client, Error, EvictionPolicy, Record};

use crate::support::{Kind, Launch, Origin, hotcell, shared_data, within};

const PAGE: &str = include_str!("../../docs/eviction.md");

/// For each trace and capacity: the policy's hit ratio, and the reference ratios by policy.
async fn replayed(policy: &str) -> Vec<(f64, HashMap<String, String>)> {
    let table = fs::read_to_string(shared_data("traces/hit-ratios.csv")).unwrap();
    let mut lines = table.lines().map(|line| line.split(',').map(str::to_owned));
    let heading = lines.next().unwrap();
    let mut cases = Vec::new();
    for line in lines {
        let case: HashMap<String, String> = heading.clone().zip(line).collect();
        let trace = shared_data(&format!("traces/{}.txt.gz", case["trace"]));
        let command = hotcell(["simulate", "eviction", "--policy", policy, "--capacity", &case["capacity"]]);
        let result = command.args(["--trace"]).args([trace]).json().await;
        cases.push((result["hit_ratio"].as_f64().unwrap(), case));
    }
    assert_eq!(cases.len(), 12);
    cases
}

#[tokio::test]
#[ignore = "needs the public data sets"]
async fn lru_and_fifo_match_the_reference_to_three_places() {
    for policy in ["lru", "fifo"] {
        for (ratio, case) in replayed(policy).await {
            assert!(
                (ratio - case[policy].parse::<f64>().unwrap()).abs() < 0.0005,
                "{policy}: {ratio}, {case:?}"
            );
        }
    }
}

#[tokio::test]
#[ignore = "needs the public data sets"]
async fn the_default_beats_lru_everywhere_and_the_best_peers_on_average() {
    let cases = replayed("default").await;
    for (ratio, case) in &cases {
        assert!(*ratio > case["lru"].parse().unwrap(), "{ratio}, {case:?}");
    }
    let mean = cases.iter().map(|(ratio, _)| ratio).sum::<f64>() / cases.len() as f64;
    assert!(mean > 0.428, "{mean}");
}

#[tokio::test]
#[ignore = "needs the public data sets"]
async fn the_hot_set_comes_within_three_per_cent_of_the_optimum_on_real_baskets() {
    let baskets = flate2::read::GzDecoder::new(fs::File::open(shared_data("baskets/retail.txt.gz")).unwrap());
    let first: Vec<String> = BufReader::new(baskets).lines().take(2_000).map(Result::unwrap).collect();
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(&file, first.join("\n")).unwrap();
    let result = hotcell(["simulate", "hot-set", "--transactions"]).args([file.path()]).json().await;
    let rows = result["figures"][0]["rows"].as_array().unwrap();
    for (budget, one_peel, optimum) in [(50, 158, 158), (200, 273, 308), (1_000, 690, 818)] {
        let row = rows.iter().find(|row| row["budget"] == budget).unwrap();
        let completed = row["repeated peels"].as_u64().unwrap();
        assert_eq!(row["one peel"], one_peel);
        assert!(completed <= optimum && completed * 100 >= optimum * 97, "{row}");
    }
}

#[tokio::test]
async fn a_replay_counts_hits_and_refuses_bad_arguments() {
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(&file, "a\nb\na\nc\na\nb\n").unwrap();
    let replay = |more: &[&str]| hotcell(["simulate", "eviction", "--trace"]).args([file.path()]).args(more);
    assert_eq!(replay(&["--capacity", "2", "--policy", "lru"]).json().await["hit_ratio"], 2.0 / 6.0);
    assert_eq!(replay(&["--capacity", "2", "--policy", "fifo"]).json().await["hits"], 1);
    assert_eq!(replay(&["--capacity", "99999999999"]).json().await["hits"], 3);
    assert!(
        replay(&["--capacity", "2", "--compare"]).run().await.exited(0).stdout.contains("offline optimum")
    );
    assert!(replay(&["--capacity", "0"]).run().await.exited(2).stderr.contains("1 or more"));
    assert!(replay(&["--capacity", "2", "--policy", "mru"]).run().await.exited(2).stderr.contains("dewma"));
    fs::write(&file, "").unwrap();
    replay(&["--capacity", "2"]).run().await.failed_with("no keys");
}

#[tokio::test]
async fn an_experiment_repeats_with_its_seed_and_writes_its_files() {
    let directory = tempfile::tempdir().unwrap();
    let (tables, plot) = (directory.path().join("new/tables"), directory.path().join("plot.svg"));
    let lifetimes = |seed| hotcell(["simulate", "lifetimes", "--seed", seed]);
    let first = lifetimes("1").args(["--csv"]).args([&tables]).args(["--svg"]).args([&plot]).json().await;
    assert_eq!(first, lifetimes("1").json().await);
    assert_ne!(first, lifetimes("2").json().await);
    assert!(fs::read_to_string(tables.join("lifetimes-plp.csv")).unwrap().starts_with("skew,confidence"));
    for image in [plot.clone(), directory.path().join("plot.lifetimes-avi.svg")] {
        assert!(fs::read_to_string(image).unwrap().starts_with("<svg"));
    }
    lifetimes("1").args(["--csv"]).args([plot.join("inside")]).run().await.failed_with("cannot write");
}

#[tokio::test(flavor = "multi_thread")]
async fn the_page_on_eviction_runs_as_written() -> Result<(), Error> {
    let blocks = |language| {
        let blocks = PAGE.split("```").skip(1).step_by(2).map(|block| block.split_once('\n').unwrap());
        blocks.filter(|block| block.0 == language).map(|block| block.1).collect::<String>()
    };
    let tracks = "CREATE TABLE Track (id INTEGER PRIMARY KEY); INSERT INTO Track VALUES (1), (2), (3)";
    let origin = Origin::new(Kind::Sqlite, tracks).await;
    let server = Launch::on(&origin).config(blocks("toml")).start().await;
    let folder = tempfile::tempdir().unwrap();
    fs::write(folder.path().join("keys.txt"), "a\nb\na\n").unwrap();

    let script = format!("hotcell() {{ \"$BINARY\" \"$@\"; }}\n{}", blocks("sh"));
    let mut shell = tokio::process::Command::new("/bin/bash");
    shell.args(["-ec", &script]).current_dir(&folder).env_clear().kill_on_drop(true);
    shell
        .env("BINARY", env!("CARGO_BIN_EXE_hotcell"))
        .env("STATION", server.url())
        .env("HOTCELL_DEADLINE", "30s");
    let output = within("the page's commands", shell.output()).await.unwrap();
    let printed = String::from_utf8_lossy(&output.stdout);
    assert!(output.status.success() && printed.contains("Fetched 2 rows."), "{output:?}");

    let (station, path) = (server.url(), folder.path().join("app.db"));
    let db = Client::builder(station).replica(path).budget_mb(2).eviction(EvictionPolicy::Lru).open().await?;
    assert!(db.get::<Record>("Track", 1).await?.value.is_some());
    let squeezed = |text: &str| text.split_whitespace().collect::<String>();
    assert!(squeezed(include_str!("policies_measure_up.rs")).contains(&squeezed(&blocks("rust"))));

    for policy in EvictionPolicy::ALL {
        assert!(PAGE.contains(&format!("\n| `{policy}` ")), "{policy}");
    }
    Ok(())
}
