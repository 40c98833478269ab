//! The history checker. It judges a run by what the clients observed and by the origin's final state, and
//! imports nothing from the code that it checks. Its time grows in proportion to the history.
//!
//! Recovering the order of versions from the values themselves follows Kingsbury and Alvaro, "Elle: Inferring
//! Isolation Anomalies from Experimental Observations".

mod attempts;
mod cycles;
mod findings;
mod history;
mod order;
mod sessions;
#[cfg(test)]
mod tests;

pub use findings::{Anomaly, Findings};
pub use history::{ABSENT, Attempt, Delivery, Event, History, Item, Outcome, Read, Stamp, State, Version};

/// Adds the history's anomalies to `findings`. Returns how many queued transactions were applied, which
/// their clients are not told one by one.
pub fn check(history: &History, findings: &mut Findings) -> u64 {
    let attempts = attempts::Attempts::judge(history);
    attempts.check_outcomes(findings);
    attempts.check_stock(findings);
    let order = order::VersionOrder::infer(&attempts, findings);
    cycles::check(&attempts, &order, findings);
    sessions::check(&attempts, &order, findings);
    attempts.all.iter().filter(|judged| judged.applied && judged.outcome == Some(Outcome::Queued)).count()
        as u64
}
