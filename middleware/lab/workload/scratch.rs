//! A run's folder and PostgreSQL schema. A process of their own makes them, and removes them when the run's
//! end of its pipe closes, so they go even if the run is killed.

use std::io::{BufRead, Write};
use std::path::PathBuf;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
use tokio::process::Child;

use super::{Error, Result, postgres, process};

/// The processes that use the folder and the schema may take a moment to die.
const TRIES: u32 = 100;
const PAUSE: Duration = Duration::from_millis(200);

#[derive(Serialize, Deserialize)]
struct Made {
    folder: PathBuf,
    schema: String,
}

pub struct Scratch {
    pub folder: PathBuf,
    pub schema: String,
    keeper: Child,
}

impl Scratch {
    pub async fn make(postgres_url: Option<&str>) -> Result<Scratch> {
        let mut keeper = process::command("keeper")?.spawn()?;
        let mut answer = String::new();
        if let (Some(stdin), Some(stdout)) = (&mut keeper.stdin, &mut keeper.stdout) {
            stdin.write_all(&process::line(&postgres_url)).await?;
            BufReader::new(stdout).read_line(&mut answer).await?;
        }
        let Made { folder, schema } =
            serde_json::from_str::<Result<Made, String>>(&answer)?.map_err(Error::new)?;
        Ok(Scratch { folder, schema, keeper })
    }

    pub async fn remove(mut self) {
        // Waiting closes its input. If it fails, it says so itself.
        _ = self.keeper.wait().await;
    }
}

/// The keeper's whole life.
pub async fn keep() -> Result<()> {
    let mut line = String::new();
    std::io::stdin().lock().read_line(&mut line)?;
    let url: Option<String> = serde_json::from_str(&line)?;
    let schema = format!("workload_{:012x}", fastrand::u64(..1 << 48));
    let making = async {
        let folder = tempfile::Builder::new().prefix("hotcell-workload-").tempdir().map_err(|error| {
            Error::new(format!("cannot make a temporary folder: {error}; set TMPDIR to one that is writable"))
        })?;
        if let Some(url) = &url {
            postgres::create_schema(url, &schema).await?;
        }
        Ok::<_, Error>(Made { folder: std::path::absolute(folder.keep())?, schema })
    };
    let made = making.await.map_err(|error| error.to_string());
    _ = std::io::stdout().write_all(&process::line(&made));
    let Ok(Made { folder, schema }) = made else { return Ok(()) };

    _ = std::io::copy(&mut std::io::stdin().lock(), &mut std::io::sink());
    let removed = persist(async || Ok(std::fs::remove_dir_all(&folder)?)).await;
    if let Some(url) = &url {
        persist(async || postgres::drop_schema(url, &schema).await).await.map_err(|error| {
            Error::new(format!(
                "cannot drop the schema {schema}: {error}; run `hotcell detach` with ?search_path={schema}, then drop it"
            ))
        })?;
    }
    removed.map_err(|error| {
        Error::new(format!("cannot remove {}: {error}; remove it by hand", folder.display()))
    })
}

async fn persist(work: impl AsyncFn() -> Result<()>) -> Result<()> {
    for _ in 1..TRIES {
        if work().await.is_ok() {
            return Ok(());
        }
        tokio::time::sleep(PAUSE).await;
    }
    work().await
}
