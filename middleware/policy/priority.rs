//! The in-demand priority of Zhao, Xia, Lee and Bae, which orders the rows that are fetched after the hot set.

/// What is known of one client's need for one row.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Demand {
    /// The configured weight: the highest among the row's columns.
    pub weight: f64,
    /// This client's accesses to the row.
    pub accesses: u64,
    /// This client's accesses to all rows.
    pub total_accesses: u64,
    /// How many rows share those accesses.
    pub rows: u64,
    /// Since the client's copy was refreshed, or since the row was first wanted.
    pub waited_ms: u64,
    pub lifetime_ms: u64,
    pub bytes: u64,
}

/// Weight × share of accesses × time waited ÷ size. The highest is fetched first.
///
/// The share and the wait are never 0, so the other factors still order rows that are new or just wanted.
pub fn in_demand(demand: Demand) -> f64 {
    let all_accesses = demand.total_accesses.max(demand.accesses) as f64 + demand.rows.max(1) as f64;
    let share = (demand.accesses as f64 + 1.0) / all_accesses;
    let waited_ms = demand.waited_ms.min(demand.lifetime_ms).max(1) as f64;
    demand.weight.max(0.0) * share * waited_ms / demand.bytes.max(1) as f64
}

#[cfg(test)]
mod tests {
    use super::*;

    const ROW: Demand = Demand {
        weight: 0.5,
        accesses: 9,
        total_accesses: 90,
        rows: 10,
        waited_ms: 2_000,
        lifetime_ms: 60_000,
        bytes: 100,
    };

    #[test]
    fn follows_the_formula() {
        assert!((in_demand(ROW) - 0.5 * 0.1 * 2_000.0 / 100.0).abs() < 1e-12);
    }

    #[test]
    fn a_row_never_accessed_overtakes_a_popular_one_by_waiting() {
        let unpopular = Demand { accesses: 0, ..ROW };
        assert!(in_demand(unpopular) < in_demand(ROW));
        assert!(in_demand(Demand { waited_ms: 30_000, ..unpopular }) > in_demand(ROW));
    }

    #[test]
    fn waiting_counts_up_to_the_lifetime() {
        let after = |waited_ms| in_demand(Demand { waited_ms, ..ROW });
        assert_eq!(after(60_000), after(u64::MAX));
    }

    #[test]
    fn zeros_give_a_finite_priority_that_still_follows_the_weight() {
        let new = Demand {
            weight: 1.0,
            accesses: 0,
            total_accesses: 0,
            rows: 0,
            waited_ms: 0,
            lifetime_ms: 0,
            bytes: 0,
        };
        assert!(in_demand(new).is_finite());
        assert!(in_demand(new) > in_demand(Demand { weight: 0.5, ..new }));
        assert_eq!(in_demand(Demand { weight: f64::NAN, ..new }), 0.0);
    }
}
