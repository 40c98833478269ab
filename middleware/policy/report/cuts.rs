//! Where to cut a window into parts (Hou, Wang and Li).
//!
//! A client that left at x uses the last cut before x, and falsely doubts what changed in between. With f the
//! density of leaving times, false doubts are fewest where the *gain* Σ xᵢ ∫ f over [xᵢ, xᵢ₊₁] is greatest. There,
//! each cut satisfies ∫ f over [xᵢ, xᵢ₊₁] = f(xᵢ) (xᵢ − xᵢ₋₁).

/// A sampled density: how many clients left in each of some equal bins. Cuts are bins' numbers.
pub struct Pattern {
    /// How many left before each bin, and at last all of them.
    before: Vec<f64>,
}

impl Pattern {
    pub fn new(bins: &[f64]) -> Self {
        let sums = bins.iter().scan(0.0, |sum, bin| {
            *sum += bin;
            Some(*sum)
        });
        Self { before: std::iter::once(0.0).chain(sums).collect() }
    }

    fn bins(&self) -> usize {
        self.before.len() - 1
    }

    fn mass(&self, from: usize, to: usize) -> f64 {
        self.before[to] - self.before[from]
    }

    /// The gain of rising cuts, in units of bins.
    pub fn gain(&self, cuts: &[usize]) -> f64 {
        let ends = cuts.iter().copied().skip(1).chain([self.bins()]);
        cuts.iter().zip(ends).map(|(&cut, end)| cut as f64 * self.mass(cut, end)).sum()
    }

    /// The quick solver. It starts from parts of equal area, and from a range of first cuts, each of which
    /// determines the rest through the condition above. It refines each start, and keeps the best.
    pub fn quick_cuts(&self, parts: usize) -> Vec<usize> {
        const TRIALS_PER_PART: usize = 10;
        let quantile =
            |part: usize, of: usize| self.bin_at(self.mass(0, self.bins()) * part as f64 / of as f64);
        let equal_areas: Vec<usize> = (1..parts).map(|part| quantile(part, parts)).collect();
        let trials = TRIALS_PER_PART * parts;
        let starts = (0..trials).map(|trial| self.follow_from(quantile(trial, trials), parts));
        let refined = starts.chain([equal_areas]).map(|cuts| self.refine(cuts));
        refined.max_by(|a, b| self.gain(a).total_cmp(&self.gain(b))).unwrap_or_default()
    }

    /// The bin in which the running total passes `mass`.
    fn bin_at(&self, mass: f64) -> usize {
        self.before[1..].partition_point(|&sum| sum <= mass).min(self.bins() - 1)
    }

    fn follow_from(&self, first: usize, parts: usize) -> Vec<usize> {
        let next = |&(previous, cut): &(usize, usize)| {
            let area = self.mass(cut, cut + 1) * (cut - previous) as f64;
            Some((cut, self.bin_at(self.before[cut] + area).max(cut)))
        };
        std::iter::successors(Some((0, first)), next).map(|(_, cut)| cut).take(parts - 1).collect()
    }

    /// Moves each cut to its best place between its neighbours, a few times over.
    fn refine(&self, mut cuts: Vec<usize>) -> Vec<usize> {
        const SWEEPS: usize = 3;
        for index in (0..cuts.len()).cycle().take(SWEEPS * cuts.len()) {
            let from = index.checked_sub(1).map_or(0, |previous| cuts[previous]);
            let to = cuts.get(index + 1).copied().unwrap_or(self.bins());
            let gain = |&cut: &usize| (cut - from) as f64 * self.mass(cut, to);
            cuts[index] = (from..to).max_by(|a, b| gain(a).total_cmp(&gain(b))).unwrap_or(from);
        }
        cuts
    }

    /// The true optimum over the bins, by dynamic programming: a check on both solvers.
    #[cfg(feature = "cli")]
    pub fn best_cuts(&self, parts: usize) -> Vec<usize> {
        let bins = self.bins();
        // For a part that starts at each bin: the greatest gain from there on, and the later cuts that give it.
        let mut best: Vec<(f64, Vec<usize>)> =
            (0..bins).map(|start| (start as f64 * self.mass(start, bins), Vec::new())).collect();
        for _ in 1..parts {
            let with_one_more = |start: usize| {
                let gains =
                    (start..bins).map(|cut| (start as f64 * self.mass(start, cut) + best[cut].0, cut));
                let (gain, cut) = gains.max_by(|a, b| a.0.total_cmp(&b.0)).unwrap_or_default();
                (gain, [&[cut], &best[cut].1[..]].concat())
            };
            best = (0..bins).map(with_one_more).collect();
        }
        best.swap_remove(0).1
    }
}
