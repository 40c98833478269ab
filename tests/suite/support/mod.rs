//! What the end-to-end tests are made of.

mod command;
mod device;
mod http;
mod link;
mod origin;
mod postgres;
mod proxy;
pub mod samples;
mod server;

use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

pub use command::{Hotcell, example, hotcell};
pub use device::{Device, local_rows};
pub use http::{Event, Events, Http, Reply};
pub use link::{Link, SECRET, token, unix_seconds};
pub use origin::{Kind, Origin, quote, rows_of};
pub use postgres::Cluster;
pub use proxy::{Fault, Proxy};
pub use server::{Launch, Server};

/// How long a test waits for anything. Generous, because only a failing test waits it out.
pub const PATIENCE: Duration = Duration::from_secs(60);

/// Turns each `async fn name(kind: Kind)` into the tests `name::sqlite`, `name::edge` and `name::postgres`.
macro_rules! on_every_origin {
    ($($name:ident),+ $(,)?) => {$(
        on_both_databases!(@and $name {
            #[tokio::test(flavor = "multi_thread")]
            async fn edge() {
                super::$name(Kind::Edge).await;
            }
        });
    )+};
}

/// The same without `name::edge`.
macro_rules! on_both_databases {
    ($($name:ident),+ $(,)?) => {$(on_both_databases!(@and $name {});)+};
    (@and $name:ident { $($more:item)* }) => {
        mod $name {
            use crate::support::Kind;

            #[tokio::test(flavor = "multi_thread")]
            async fn sqlite() {
                super::$name(Kind::Sqlite).await;
            }

            #[tokio::test(flavor = "multi_thread")]
            #[ignore = "needs PostgreSQL"]
            async fn postgres() {
                super::$name(Kind::Postgres).await;
            }

            $($more)*
        }
    };
}

/// Waits until `condition` holds: `eventually("the row arrives", async || ...).await`.
pub async fn eventually(what: &str, mut condition: impl AsyncFnMut() -> bool) {
    eventually_eq(what, true, async || condition().await).await;
}

/// Waits until `actual` gives `expected`, and shows the last value if it never does.
pub async fn eventually_eq<T: PartialEq + std::fmt::Debug>(
    what: &str,
    expected: T,
    mut actual: impl AsyncFnMut() -> T,
) {
    let started = Instant::now();
    loop {
        let last = within(what, actual()).await;
        if last == expected {
            return;
        }
        assert!(started.elapsed() < PATIENCE, "waited in vain until {what}: {last:?}, not {expected:?}");
        tokio::time::sleep(
            (started.elapsed() / 4).clamp(Duration::from_millis(5), Duration::from_millis(250)),
        )
        .await;
    }
}

/// Awaits `future`, and fails the test rather than hang.
pub async fn within<T>(what: &str, future: impl Future<Output = T>) -> T {
    tokio::time::timeout(PATIENCE, future).await.unwrap_or_else(|_| panic!("timed out: {what}"))
}

/// A file among the public data sets, such as `db/chinook.sqlite`. Fails if it is missing.
pub fn shared_data(name: &str) -> PathBuf {
    let shared = std::env::var_os("HOTCELL_SHARED").unwrap_or("../shared".into());
    let path = Path::new(env!("CARGO_MANIFEST_DIR")).join(shared).join("data").join(name);
    assert!(path.exists(), "{} is missing; set HOTCELL_SHARED", path.display());
    path
}
