//! The order of each item's versions, from who overwrote what.

use std::collections::{BTreeSet, HashMap, HashSet};

use super::attempts::{Attempts, Index};
use super::{Anomaly, Findings, Item, Version};

/// A version's place in its item's order.
#[derive(Clone, Copy)]
pub struct Place {
    /// 0 for the version that the item began with.
    pub rank: u32,
    /// The attempt that overwrote it.
    pub next: Option<Index>,
    /// The earliest moment at which it had certainly been overwritten.
    pub outdated_us: u64,
}

/// Holds only the items whose versions form one line. Any other has had its finding, and would only
/// cause more of the same.
pub struct VersionOrder {
    places: HashMap<(Item, Version), Place>,
}

impl VersionOrder {
    pub fn infer(attempts: &Attempts<'_>, findings: &mut Findings) -> VersionOrder {
        let mut successors: HashMap<(Item, Version), (Index, Version)> = HashMap::new();
        let mut items: BTreeSet<Item> = attempts.history.after.versions.keys().copied().collect();
        items.extend(attempts.history.before.versions.keys());
        let mut broken: HashSet<Item> = HashSet::new();
        for (index, judged) in attempts.all.iter().enumerate().filter(|(_, judged)| judged.applied) {
            for &(item, version) in &judged.attempt.reads {
                if version != attempts.history.before.version(item)
                    && attempts.writer(item, version).is_none()
                {
                    broken.insert(item);
                    findings.add(Anomaly::UnwrittenVersion, || {
                        let read = attempts.name_version(item, version);
                        (format!("a committed transaction read {read}"), attempts.describe(&[index]))
                    });
                }
            }
            for &(item, version) in &judged.attempt.writes {
                let Some(old) = judged.attempt.version_read(item) else { continue };
                items.insert(item);
                if let Some((rival, _)) = successors.insert((item, old), (index, version)) {
                    broken.insert(item);
                    findings.add(Anomaly::DependencyCycle, || {
                        let old = attempts.name_version(item, old);
                        (format!("two transactions overwrote {old}"), attempts.describe(&[rival, index]))
                    });
                }
            }
        }
        let mut order = VersionOrder { places: HashMap::with_capacity(successors.len() + items.len()) };
        for item in items.into_iter().filter(|item| !broken.contains(item)) {
            let mut line = vec![(attempts.history.before.version(item), None)];
            while let Some((writer, version)) = successors.remove(&(item, line[line.len() - 1].0)) {
                line.push((version, Some(writer)));
            }
            if ends_as_the_origin_does(attempts, item, &line, findings) {
                order.add_line(attempts, item, &line);
            }
        }
        order
    }

    fn add_line(&mut self, attempts: &Attempts<'_>, item: Item, line: &[(Version, Option<Index>)]) {
        let (mut next, mut outdated_us) = (None, u64::MAX);
        for (rank, &(version, writer)) in line.iter().enumerate().rev() {
            self.places.insert((item, version), Place { rank: rank as u32, next, outdated_us });
            outdated_us = outdated_us.min(writer.map_or(u64::MAX, |writer| attempts.all[writer].complete_us));
            next = writer;
        }
    }

    pub fn place(&self, item: Item, version: Version) -> Option<Place> {
        self.places.get(&(item, version)).copied()
    }
}

fn ends_as_the_origin_does(
    attempts: &Attempts<'_>,
    item: Item,
    line: &[(Version, Option<Index>)],
    findings: &mut Findings,
) -> bool {
    let last = attempts.history.after.version(item);
    let ended = || format!("the origin ended with {}", attempts.name_version(item, last));
    match line.iter().position(|(version, _)| *version == last).map(|rank| line.get(rank + 1)) {
        Some(None) => return true,
        Some(Some((_, lost))) => findings.add(Anomaly::LostCommit, || {
            (format!("{}, which a commit had overwritten", ended()), attempts.describe(lost.as_slice()))
        }),
        None => findings.add(Anomaly::UnwrittenVersion, || (ended(), Vec::new())),
    }
    false
}
