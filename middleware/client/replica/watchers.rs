//! Who watches which row.

use tokio::sync::watch;

use super::{Replica, provisional};
use crate::client::Result;
use crate::schema::RowId;

pub type Watchers = watch::Sender<()>;

impl Replica {
    /// The receiver wakes whenever the row, or the way in which it is held, may have changed.
    pub fn watch(&mut self, id: &RowId) -> watch::Receiver<()> {
        self.session.watchers.entry(id.clone()).or_default().subscribe()
    }

    /// Ends the watch on a row, if its last receiver has been dropped.
    pub fn unwatch(&mut self, id: &RowId) {
        if self.session.watchers.get(id).is_some_and(Watchers::is_closed) {
            self.session.watchers.remove(id);
            if self.state.held.get(id).is_some_and(|held| held.watched) {
                self.release(id, None);
                self.end_lease(id, false);
            }
            self.make_evictable(id);
        }
    }

    pub(super) fn is_watched(&self, id: &RowId) -> bool {
        self.session.watchers.contains_key(id)
    }

    pub(super) fn wake_watchers(&self, id: &RowId) {
        self.session.watchers.get(id).into_iter().for_each(|watchers| watchers.send_replace(()));
    }

    pub(super) fn wake_all_watchers(&self) {
        self.session.watchers.values().for_each(|watchers| watchers.send_replace(()));
    }

    /// Whether the replica will hear of the row's changes without asking again.
    pub fn is_followed(&self, id: &RowId) -> Result<bool> {
        let by_lease = self.state.held.get(id).is_some_and(|held| {
            self.is_leased(&held.validity, self.now_ms())
                && (held.watched || self.state.link.broadcast.is_some())
        });
        let memberships = self.memberships(id)?;
        let by_pin = self.state.pins.holding(&id.table, &memberships).any(|pin| pin.live);
        Ok(by_lease || by_pin || provisional::is_in(&id.key))
    }
}
