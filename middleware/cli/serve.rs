//! `hotcell serve`.

use std::path::PathBuf;

use clap::Args;
use clap::builder::BoolishValueParser;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::net::TcpListener;

use super::{Failure, Result, output, stop};
use crate::{Config, Station};

#[derive(Args)]
pub struct Arguments {
    /// A SQLite file, a postgres:// URL or another station's URL
    #[arg(env = "HOTCELL_SOURCE", hide_env_values = true)]
    source: String,
    /// Where to listen; port 0 picks a free one
    #[arg(long, env = "HOTCELL_LISTEN", value_name = "HOST:PORT", default_value = "127.0.0.1:7400", value_parser = address)]
    listen: String,
    /// The station's own folder [default: FILE.hotcell beside a SQLite file, else one in the user's cache]
    #[arg(long, env = "HOTCELL_DATA", value_name = "DIR")]
    data: Option<PathBuf>,
    /// A configuration file, in TOML
    #[arg(long, env = "HOTCELL_CONFIG", value_name = "FILE")]
    config: Option<PathBuf>,
    /// Serve only these tables
    #[arg(long, env = "HOTCELL_TABLES", value_name = "NAME,...", value_delimiter = ',')]
    tables: Vec<String>,
    /// Refuse every write
    #[arg(long, env = "HOTCELL_READ_ONLY", value_parser = BoolishValueParser::new())]
    read_only: bool,
    /// Listen beyond loopback even though the configuration has no [auth]
    #[arg(long, env = "HOTCELL_ALLOW_ANONYMOUS", value_parser = BoolishValueParser::new())]
    allow_anonymous: bool,
    /// The admin token with which an edge signs in to the station that is its source
    #[arg(long, env = "HOTCELL_UPSTREAM_TOKEN", hide_env_values = true, value_name = "TOKEN")]
    upstream_token: Option<String>,
}

pub async fn run(arguments: Arguments) -> Result {
    let Arguments { source, listen, data, config, tables, read_only, allow_anonymous, upstream_token } =
        arguments;
    let config = config.map(Config::load).transpose()?.unwrap_or_default();
    // Before the origin is touched, so that a taken port changes nothing.
    let listener = bind(&listen).await?;
    allow_many_connections();

    let mut builder = Station::builder(&source)
        .config(config)
        .tables(tables)
        .read_only(read_only)
        .allow_anonymous(allow_anonymous);
    match data.or_else(|| default_data_dir(&source)) {
        Some(folder) => builder = builder.data_dir(folder),
        None => tracing::warn!("this user has no cache folder, so restarts begin cold; name one with --data"),
    }
    if let Some(token) = upstream_token {
        builder = builder.upstream_token(token);
    }
    builder.check_address(listener.local_addr()?)?;
    let mut stop = Box::pin(stop::requested()?);
    let station = tokio::select! {
        station = builder.open() => station?,
        () = &mut stop => return Ok(()),
    };
    // A station serves on whether or not anyone reads its output.
    let _ = output::line(format!("listening on {}://{}", station.scheme(), listener.local_addr()?));
    station.serve(listener, stop).await?;
    Ok(())
}

pub fn address(text: &str) -> std::result::Result<String, &'static str> {
    let fits =
        text.rsplit_once(':').is_some_and(|(host, port)| !host.is_empty() && port.parse::<u16>().is_ok());
    fits.then(|| text.to_owned()).ok_or("give a host and a port, such as 127.0.0.1:7400")
}

pub async fn bind(address: &str) -> Result<TcpListener> {
    TcpListener::bind(address).await.map_err(|error| {
        Failure::new(format!("cannot listen on {address}: {error}; choose another address with --listen"))
    })
}

/// Every link is an open socket, and the usual soft limit is 1,024.
pub fn allow_many_connections() {
    let limit = getrlimit(Resource::Nofile);
    if let Err(error) = setrlimit(Resource::Nofile, Rlimit { current: limit.maximum, ..limit }) {
        tracing::debug!(%error, "the limit on open files stays as it is");
    }
}

fn default_data_dir(source: &str) -> Option<PathBuf> {
    if !source.contains("://") {
        return Some(format!("{source}.hotcell").into());
    }
    let configured = std::env::var_os("XDG_CACHE_HOME").map(PathBuf::from).filter(|path| path.is_absolute());
    let cache = configured.or_else(|| Some(std::env::home_dir()?.join(".cache")))?;
    // Named by a hash that leaves out the password, which may change and must not show.
    let mut url = reqwest::Url::parse(source).ok()?;
    let _ = url.set_password(None);
    url.set_query(None);
    Some(cache.join("hotcell").join(&blake3::hash(url.as_str().as_bytes()).to_hex()[..16]))
}
