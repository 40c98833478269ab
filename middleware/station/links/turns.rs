//! Turns at a row that many transactions want to write.
//!
//! To other links a turn looks like a commit on its way, so their transactions wait rather than collide.
//! It locks nothing: every commit still goes to the origin at once.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::oneshot;
use tokio::time::{sleep, timeout};

use super::LinkKey;
use crate::schema::RowId;
use crate::station::clock::random_name;
use crate::station::core::Core;
use crate::station::state::State;

/// Long enough for a round trip on a poor link. A client that vanishes delays the others by this much.
const TURN_TIME: Duration = Duration::from_secs(1);
const MAX_WAIT: Duration = Duration::from_secs(2);
const MAX_WAITING: usize = 256;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Turn {
    pub link: LinkKey,
    name: u64,
}

pub type Waiting = (Turn, oneshot::Sender<()>);

impl State {
    fn ask_for_turn(&mut self, id: &RowId, waiting: Waiting) {
        match self.links.underway.get_mut(id) {
            Some(underway) if underway.waiting.len() < MAX_WAITING => underway.waiting.push_back(waiting),
            Some(_) => {}
            None => self.pass_turn(id, [waiting].into()),
        }
    }

    /// Gives a row to which no commit is on its way to the first that still waits for it.
    pub(super) fn pass_turn(&mut self, id: &RowId, mut waiting: VecDeque<Waiting>) {
        while let Some((turn, granted)) = waiting.pop_front() {
            if granted.send(()).is_ok() {
                self.indicate(std::slice::from_ref(id), Some(turn.link));
                let underway = self.links.underway.entry(id.clone()).or_default();
                (underway.turn, underway.waiting) = (Some(turn), waiting);
                return;
            }
        }
    }

    /// Ends the link's turn at the row, if it has one.
    pub fn end_turn(&mut self, id: &RowId, link: LinkKey) {
        self.end_turn_if(id, |turn| turn.link == link);
    }

    fn end_turn_if(&mut self, id: &RowId, ends: impl Fn(&Turn) -> bool) {
        let underway = self.links.underway.get_mut(id);
        if let Some(turn) = underway.and_then(|underway| underway.turn.take_if(|turn| ends(turn))) {
            self.retract(std::slice::from_ref(id), Some(turn.link));
        }
    }

    fn forget_turn(&mut self, id: &RowId, turn: Turn) {
        if let Some(underway) = self.links.underway.get_mut(id) {
            underway.waiting.retain(|(waiting, _)| *waiting != turn);
        }
        self.end_turn_if(id, |current| *current == turn);
    }
}

impl Core {
    /// Returns when it is the link's turn at the row, or when waiting is no use.
    pub async fn await_turn(self: &Arc<Core>, id: RowId, link: LinkKey) {
        let (core, (tell, told)) = (self.clone(), oneshot::channel());
        // A task of its own, so that the turn ends even if the request is dropped.
        tokio::spawn(async move {
            let (turn, (grant, granted)) = (Turn { link, name: random_name() }, oneshot::channel());
            core.state.lock().ask_for_turn(&id, (turn, grant));
            if matches!(timeout(MAX_WAIT, granted).await, Ok(Ok(()))) && tell.send(()).is_ok() {
                sleep(TURN_TIME).await;
            }
            core.state.lock().forget_turn(&id, turn);
        });
        let _ = told.await;
    }
}
