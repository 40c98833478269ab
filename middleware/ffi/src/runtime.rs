//! The threads on which the SDK runs, so that no call does its work on an app's main thread.

use std::panic::resume_unwind;
use std::sync::LazyLock;

use tokio::runtime::{Builder, EnterGuard, Runtime};
use tokio_util::sync::CancellationToken;
use tokio_util::task::AbortOnDropHandle;

use crate::error::{RawError, Result};

static RUNTIME: LazyLock<Runtime> = LazyLock::new(|| {
    let mut builder = Builder::new_multi_thread();
    builder.worker_threads(2).thread_name("hotcell").enable_all();
    builder.build().expect("the process can start two more threads")
});

/// Lets a call that is not async start tasks.
pub fn enter() -> EnterGuard<'static> {
    RUNTIME.enter()
}

/// A group of calls that can be cancelled together.
///
/// Kotlin and Python cancel a call by dropping its future. UniFFI's Swift never does, so it cancels a scope.
#[derive(Clone, Default)]
pub struct Scope(CancellationToken);

impl Scope {
    pub fn cancel(&self) {
        self.0.cancel();
    }

    pub async fn run<T: Send + 'static>(
        &self,
        work: impl Future<Output = Result<T>> + Send + 'static,
    ) -> Result<T> {
        let task = RUNTIME.spawn(self.0.clone().run_until_cancelled_owned(work));
        match AbortOnDropHandle::new(task).await {
            Ok(finished) => finished.unwrap_or(Err(RawError::Cancelled)),
            // UniFFI turns the panic into an exception.
            Err(error) => resume_unwind(error.into_panic()),
        }
    }
}
