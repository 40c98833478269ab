//! Rows whose popularity falls as a power of their rank.

use fastrand::Rng;

pub struct Zipf {
    /// For each row, the chance of it or of a more popular one.
    cumulative: Vec<f64>,
}

impl Zipf {
    pub fn new(rows: usize, skew: f64) -> Self {
        let mut total = 0.0;
        let add = |rank| {
            total += (rank as f64).powf(-skew);
            total
        };
        let sums: Vec<f64> = (1..=rows).map(add).collect();
        Self { cumulative: sums.into_iter().map(|sum| sum / total).collect() }
    }

    pub fn chance(&self, row: usize) -> f64 {
        self.cumulative[row] - row.checked_sub(1).map_or(0.0, |before| self.cumulative[before])
    }

    pub fn row(&self, random: &mut Rng) -> u32 {
        let drawn = random.f64();
        self.cumulative.partition_point(|&sum| sum < drawn) as u32
    }

    /// The distinct rows of one transaction.
    pub fn rows(&self, count: usize, random: &mut Rng) -> Vec<u32> {
        let mut rows = Vec::with_capacity(count);
        while rows.len() < count {
            let row = self.row(random);
            if !rows.contains(&row) {
                rows.push(row);
            }
        }
        rows
    }
}
