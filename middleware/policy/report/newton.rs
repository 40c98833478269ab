//! The exact solver for cuts (Hou, Wang and Li), for a density that is given as a function: Newton's method on the
//! conditions in [`super::cuts`], whose Jacobian is tridiagonal.

use super::cuts::Pattern;

const MAX_STEPS: usize = 100;

/// A density of leaving times over a window that starts at 0.
#[derive(Clone, Copy)]
pub struct Density {
    pub at: fn(f64) -> f64,
    pub window: f64,
}

impl Density {
    /// The mass in each of so many equal bins.
    pub fn sample(&self, bins: usize) -> Vec<f64> {
        let width = self.window / bins as f64;
        (0..bins).map(|bin| (self.at)((bin as f64 + 0.5) * width) * width).collect()
    }

    pub fn gain(&self, cuts: &[f64]) -> f64 {
        self.bounds(cuts).windows(2).map(|part| part[0] * self.mass(part[0], part[1])).sum()
    }

    /// The best cuts. Newton's method finds the stationary point near its start, which with several peaks need not
    /// be the best, so it starts from the quick solver's cuts as well as from the paper's equal parts.
    pub fn exact_cuts(&self, parts: usize) -> Vec<f64> {
        const BINS: usize = 100;
        let equal = (1..parts).map(|part| self.window * part as f64 / parts as f64).collect();
        let quick = Pattern::new(&self.sample(BINS)).quick_cuts(parts);
        let quick = quick.into_iter().map(|bin| self.window * bin as f64 / BINS as f64).collect();
        let solved = [equal, quick].into_iter().map(|start| self.solve(start));
        solved.max_by(|a, b| self.gain(a).total_cmp(&self.gain(b))).unwrap_or_default()
    }

    fn solve(&self, mut cuts: Vec<f64>) -> Vec<f64> {
        for _ in 0..MAX_STEPS {
            let step = self.step(&cuts);
            // A step that would leave the cuts out of order is halved until it does not.
            let moved =
                |halvings| cuts.iter().zip(&step).map(|(x, dx)| x + dx * 0.5f64.powi(halvings)).collect();
            let Some(next) = (0..30).map(moved).find(|next: &Vec<f64>| self.bounds(next).is_sorted()) else {
                break;
            };
            cuts = next;
            if step.iter().all(|dx| dx.abs() < 1e-7 * self.window) {
                break;
            }
        }
        cuts
    }

    /// Solves the linearised conditions by elimination and back substitution.
    fn step(&self, cuts: &[f64]) -> Vec<f64> {
        let (f, h) = (self.at, 1e-6 * self.window);
        let (mut diagonal, mut step) = (Vec::<f64>::new(), Vec::<f64>::new());
        for around in self.bounds(cuts).windows(3) {
            let (x, gap) = (around[1], around[1] - around[0]);
            let slope = (f(x + h) - f(x - h)) / (2.0 * h);
            let factor = diagonal.last().map_or(0.0, |above| f(x) / above);
            diagonal.push(-2.0 * f(x) - gap * slope - factor * f(x));
            step.push(f(x) * gap - self.mass(x, around[2]) - factor * step.last().unwrap_or(&0.0));
        }
        for index in (0..cuts.len()).rev() {
            let below = cuts.get(index + 1).map_or(0.0, |&next| f(next) * step[index + 1]);
            step[index] = (step[index] - below) / diagonal[index];
        }
        step
    }

    fn bounds(&self, cuts: &[f64]) -> Vec<f64> {
        [&[0.0], cuts, &[self.window]].concat()
    }

    /// By the midpoint rule.
    fn mass(&self, from: f64, to: f64) -> f64 {
        const STRIPS: u32 = 1000;
        let width = (to - from) / f64::from(STRIPS);
        (0..STRIPS).map(|strip| (self.at)(from + (f64::from(strip) + 0.5) * width)).sum::<f64>() * width
    }
}
