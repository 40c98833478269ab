//! Keeps one user from taking all the connections that write.

use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::schema::Map;

pub struct Shares {
    per_user: usize,
    /// Only the users who hold or await a share stay listed for long.
    users: Mutex<Map<String, Weak<Semaphore>>>,
}

impl Shares {
    pub fn new(per_user: usize) -> Shares {
        Shares { per_user, users: Mutex::default() }
    }

    /// Callers without a token cannot be told apart, and have no bound of their own.
    pub async fn take(&self, user: Option<&str>) -> Option<OwnedSemaphorePermit> {
        let share = {
            let (user, mut users) = (user?, self.users.lock());
            users.get(user).and_then(Weak::upgrade).unwrap_or_else(|| {
                if users.len() == users.capacity() {
                    users.retain(|_, share| share.strong_count() > 0);
                }
                let share = Arc::new(Semaphore::new(self.per_user));
                users.insert(user.to_owned(), Arc::downgrade(&share));
                share
            })
        };
        share.acquire_owned().await.ok()
    }
}
