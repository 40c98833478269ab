//! Indications, and their retraction.

use std::collections::VecDeque;
use std::time::Duration;

use super::life::event;
use super::notice::MAX_TOLD_ROWS;
use super::turns::{Turn, Waiting};
use super::{LinkKey, Links};
use crate::schema::message::Indication;
use crate::schema::{Map, RowId, Set, Tag};
use crate::station::state::State;

/// Writing to more connections than this would hold up the commit itself. So their indications wait a
/// moment, and most often leave in one write with the confirmation.
const CROWD: usize = 128;
const CROWD_DELAY: Duration = Duration::from_millis(5);

/// A row that commits on their way to the origin write.
#[derive(Debug, Default)]
pub struct Underway {
    /// A turn counts as one.
    commits: usize,
    /// The links that wait to hear how it ends. They are not told again of further commits meanwhile.
    indicated: Set<LinkKey>,
    pub(super) turn: Option<Turn>,
    pub(super) waiting: VecDeque<Waiting>,
}

impl Underway {
    /// The link whose turn it is, if nothing else is under way.
    fn left_to(&self) -> Option<LinkKey> {
        self.turn.filter(|_| self.commits == 1).map(|turn| turn.link)
    }
}

impl Links {
    pub(super) fn note_confirmed(&mut self, key: LinkKey, id: &RowId) {
        self.underway.get_mut(id).map(|underway| underway.indicated.remove(&key));
    }
}

impl State {
    /// Tells the holders of these rows, but not `sender`, that they are about to change.
    pub fn indicate(&mut self, rows: &[RowId], sender: Option<LinkKey>) {
        let now_ms = self.clock.now_ms();
        let (mut told, mut met) = (Map::<LinkKey, Vec<RowId>>::default(), 0);
        for id in rows {
            // An indication only saves work, so the holders of a large commit can do without some.
            let holders =
                if met < MAX_TOLD_ROWS { self.holders_to_indicate(id, now_ms) } else { Set::default() };
            met += holders.len();
            let underway = self.links.underway.entry(id.clone()).or_default();
            underway.commits += 1;
            for key in
                holders.into_iter().filter(|key| Some(*key) != sender && underway.indicated.insert(*key))
            {
                told.entry(key).or_default().push(id.clone());
            }
        }
        self.metrics.indications.inc_by(told.len() as u64);
        self.send_rows("indication", told);
        self.edges.indicate(rows, sender);
    }

    fn holders_to_indicate(&self, id: &RowId, now_ms: u64) -> Set<LinkKey> {
        let (is_exact, mut holders) =
            (self.quasi_columns(&id.table).is_empty(), self.selections.pin_holders(id));
        holders.extend(self.links.holders(id).filter(|key| is_exact && self.may_indicate(*key, id, now_ms)));
        holders
    }

    /// A holder of an absence may be a user from whom a rule hides the row, and must not learn of its writes.
    fn may_indicate(&self, key: LinkKey, id: &RowId, now_ms: u64) -> bool {
        self.links.all.get(&key).is_some_and(|link| {
            let sees_all = || {
                link.authority
                    .grants
                    .get(&id.table)
                    .is_some_and(|grant| grant.read.as_constant() == Some(true))
            };
            let is_told = link
                .rows
                .get(id)
                .is_some_and(|held| held.until_ms >= now_ms && (held.tag != Tag::ABSENT || sees_all()));
            is_told && !link.caller.has_expired(now_ms)
        })
    }

    /// A link that takes a lease in the midst of a commit would otherwise send a doomed one of its own.
    pub(super) fn indicate_if_underway(&mut self, key: LinkKey, id: &RowId) {
        if self.links.underway.get(id).is_some_and(|underway| underway.left_to() != Some(key))
            && self.may_indicate(key, id, self.clock.now_ms())
            && self.links.underway.get_mut(id).is_some_and(|underway| underway.indicated.insert(key))
        {
            self.send_rows("indication", [(key, vec![id.clone()])].into_iter().collect());
        }
    }

    /// Ends what `indicate` began. A link that got no confirmation gets a retraction, once no commit is left.
    pub fn retract(&mut self, rows: &[RowId], sender: Option<LinkKey>) {
        let mut told: Map<LinkKey, Vec<RowId>> = Map::default();
        let mut queues = Vec::new();
        for id in rows {
            let Some(underway) = self.links.underway.get_mut(id) else { continue };
            underway.commits -= 1;
            let mut tell = |key| told.entry(key).or_default().push(id.clone());
            if underway.commits > 0 {
                underway.left_to().filter(|key| underway.indicated.remove(key)).into_iter().for_each(tell);
            } else if let Some(Underway { indicated, waiting, .. }) = self.links.underway.remove(id) {
                indicated.into_iter().for_each(&mut tell);
                queues.extend((!waiting.is_empty()).then_some((id, waiting)));
            }
        }
        self.metrics.retractions.inc_by(told.len() as u64);
        self.send_rows("retraction", told);
        self.edges.retract(rows, sender);
        queues.into_iter().for_each(|(id, waiting)| self.pass_turn(id, waiting));
    }

    fn send_rows(&mut self, name: &str, told: Map<LinkKey, Vec<RowId>>) {
        // Most links are told the same, so the last encoding is kept.
        let (mut last, mut encoded) = (Indication { rows: Vec::new() }, Vec::new());
        let (is_crowd, mut unwoken) = (told.len() > CROWD, Vec::new());
        for (key, rows) in told {
            if rows != last.rows {
                last.rows = rows;
                encoded = event(name, None, &last);
            }
            let Some(outlet) = self.links.all.get(&key).map(|link| &link.outlet) else { continue };
            let held_bytes = if is_crowd { outlet.queue(&encoded) } else { outlet.send(&encoded) };
            unwoken.extend(is_crowd.then(|| outlet.clone()));
            self.bound_queue(key, held_bytes);
        }
        if is_crowd {
            tokio::spawn(async move {
                tokio::time::sleep(CROWD_DELAY).await;
                unwoken.iter().for_each(|outlet| outlet.flush());
            });
        }
    }
}
