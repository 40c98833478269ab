//! The three kinds of origin, told apart by how they are written.

use std::ffi::OsStr;
use std::path::PathBuf;
use std::sync::Arc;

use super::StationError;
#[cfg(feature = "postgres")]
use crate::origin::postgres::PostgresOrigin;
use crate::origin::sqlite::{self, SqliteOrigin};
use crate::origin::{Origin, OriginOptions};
use crate::schema::Catalog;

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

    /// What a database would serve, found without changing it. `None` for a station.
    pub async fn preview(&self, options: OriginOptions) -> Result<Option<Arc<Catalog>>, StationError> {
        match self {
            Source::Sqlite(path) => {
                let path = path.clone();
                blocking(move || SqliteOrigin::preview(&path, &options))
                    .await
                    .map(|catalog| Some(catalog.into()))
            }
            #[cfg(feature = "postgres")]
            Source::Postgres(url) => {
                PostgresOrigin::preview(url, &options).await.map(Some).map_err(StationError)
            }
            #[cfg(not(feature = "postgres"))]
            Source::Postgres(_) => Err(without_postgres()),
            Source::Station(_) => Ok(None),
        }
    }

    /// Attaches to a database. `None` for a station.
    pub async fn attach(&self, options: OriginOptions) -> Result<Option<Arc<dyn Origin>>, StationError> {
        Ok(Some(match self {
            Source::Sqlite(path) => {
                let path = path.clone();
                Arc::new(blocking(move || SqliteOrigin::open(&path, options)).await?)
            }
            #[cfg(feature = "postgres")]
            Source::Postgres(url) => {
                Arc::new(PostgresOrigin::open(url, options).await.map_err(StationError)?)
            }
            #[cfg(not(feature = "postgres"))]
            Source::Postgres(_) => return Err(without_postgres()),
            Source::Station(_) => return Ok(None),
        }))
    }
}

pub async fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> Result<T, String> + Send + 'static,
) -> Result<T, StationError> {
    tokio::task::spawn_blocking(work).await.map_err(|error| error.to_string()).flatten().map_err(StationError)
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
