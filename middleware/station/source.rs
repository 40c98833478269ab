//! The three kinds of origin, told apart by how they are written.

use std::ffi::OsStr;
use std::path::PathBuf;
use std::sync::Arc;

use super::StationError;
use crate::origin::sqlite::{self, SqliteOrigin};
use crate::origin::{Origin, OriginOptions};

pub enum Source {
    Sqlite(PathBuf),
    Postgres(String),
    Station(String),
}

impl Source {
    pub fn of(source: &OsStr) -> Source {
        let url = source.to_str().unwrap_or_default();
        match url.split_once("://").map(|(scheme, _)| scheme.to_ascii_lowercase()).as_deref() {
            Some("postgres" | "postgresql") => Source::Postgres(url.to_owned()),
            Some("http" | "https") => Source::Station(url.to_owned()),
            _ => Source::Sqlite(source.into()),
        }
    }
}

pub async fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> Result<T, String> + Send + 'static,
) -> Result<T, StationError> {
    tokio::task::spawn_blocking(work).await.map_err(|error| error.to_string()).flatten().map_err(StationError)
}

pub async fn open_sqlite(path: PathBuf, options: OriginOptions) -> Result<Arc<dyn Origin>, StationError> {
    Ok(Arc::new(blocking(move || SqliteOrigin::open(&path, options)).await?))
}

#[cfg(feature = "postgres")]
pub async fn open_postgres(url: &str, options: OriginOptions) -> Result<Arc<dyn Origin>, StationError> {
    Ok(Arc::new(crate::origin::postgres::PostgresOrigin::open(url, options).await.map_err(StationError)?))
}

#[cfg(not(feature = "postgres"))]
pub async fn open_postgres(_url: &str, _options: OriginOptions) -> Result<Arc<dyn Origin>, StationError> {
    Err(without_postgres())
}

#[cfg(not(feature = "postgres"))]
fn without_postgres() -> StationError {
    StationError("this build has no PostgreSQL support; build hotcell with the feature postgres".into())
}

/// Removes all that serving added to an origin. With `keep_state`, removes only the capture, for a migration.
pub async fn detach(source: impl AsRef<OsStr>, keep_state: bool) -> Result<(), StationError> {
    match Source::of(source.as_ref()) {
        Source::Sqlite(path) => blocking(move || sqlite::detach(&path, keep_state)).await,
        #[cfg(feature = "postgres")]
        Source::Postgres(url) => {
            crate::origin::postgres::detach(&url, keep_state).await.map_err(StationError)
        }
        #[cfg(not(feature = "postgres"))]
        Source::Postgres(_) => Err(without_postgres()),
        Source::Station(_) => Err(StationError(
            "an edge adds nothing to the station above it; name the database instead".into(),
        )),
    }
}
