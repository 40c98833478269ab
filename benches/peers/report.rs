//! Prints the figures as a Markdown table, and plots the ratios.

use std::path::Path;

use plotters::prelude::*;

pub const ROUNDS: usize = 5;

/// One figure for each round.
#[derive(Clone, Debug, Default)]
pub struct Series(pub Vec<f64>);

impl Series {
    pub fn push(&mut self, figure: f64) {
        self.0.push(figure);
    }

    pub fn quantile(&self, share: f64) -> f64 {
        let mut sorted = self.0.clone();
        sorted.sort_by(f64::total_cmp);
        sorted[((sorted.len() - 1) as f64 * share).round() as usize]
    }

    fn spread(&self, unit: &str) -> String {
        let [least, median, most] = [0.0, 0.5, 1.0].map(|share| rounded(self.quantile(share)));
        let median = format!("{median} {unit}").trim_end().to_owned();
        if least == most { median } else { format!("{median} ({least}–{most})") }
    }
}

pub fn rounded(figure: f64) -> String {
    match figure.abs() {
        1_000.0.. => format!("{:.0}", (figure / 10.0).round() * 10.0),
        100.0.. => format!("{figure:.0}"),
        10.0.. => format!("{figure:.1}"),
        1.0.. => format!("{figure:.2}"),
        _ => format!("{figure:.3}"),
    }
}

/// A unit, and whether more of it is better. `Scale` compares hotcell with itself, and is not plotted.
#[derive(Clone, Copy)]
pub enum Unit {
    Rate(&'static str),
    Cost(&'static str),
    Scale(&'static str),
}

pub struct Report {
    /// How many times better than the peer hotcell is.
    advantages: Vec<(String, f64)>,
}

impl Report {
    pub fn begin() -> Report {
        println!("| work | hotcell | beside | ratio (least–most) |\n| --- | --- | --- | --- |");
        Report { advantages: Vec::new() }
    }

    pub fn compare(&mut self, work: &str, unit: Unit, ours: &Series, peer: &str, theirs: &Series) {
        let ratios = Series(ours.0.iter().zip(&theirs.0).map(|(ours, theirs)| ours / theirs).collect());
        let (Unit::Rate(name) | Unit::Cost(name) | Unit::Scale(name)) = unit;
        let [ours, theirs] = [ours, theirs].map(|series| rounded(series.quantile(0.5)));
        println!("| {work} | {ours} {name} | {peer}: {theirs} {name} | {} |", ratios.spread(""));
        let label = format!("{work}, beside {peer}");
        match unit {
            Unit::Rate(_) => self.advantages.push((label, ratios.quantile(0.5))),
            Unit::Cost(_) => self.advantages.push((label, 1.0 / ratios.quantile(0.5))),
            Unit::Scale(_) => {}
        }
    }

    pub fn state(&mut self, work: &str, unit: &str, ours: &Series) {
        println!("| {work} | {} | | |", ours.spread(unit));
    }

    pub fn plot(&self, path: &Path) {
        let rows = self.advantages.len();
        if rows == 0 {
            return;
        }
        let area = SVGBackend::new(path, (1_000, 90 + 24 * rows as u32)).into_drawing_area();
        area.fill(&WHITE).unwrap();
        let mut chart = ChartBuilder::on(&area);
        let chart = chart.margin(16).x_label_area_size(44).y_label_area_size(520);
        let mut chart = chart
            .build_cartesian_2d((0.25..64.0).log_scale().base(2.0), (0..rows - 1).into_segmented())
            .unwrap();
        let label = |row: &SegmentValue<usize>| match row {
            SegmentValue::CenterOf(row) => self.advantages[rows - 1 - row].0.clone(),
            _ => String::new(),
        };
        let mut mesh = chart.configure_mesh();
        mesh.disable_y_mesh()
            .y_labels(rows)
            .y_label_formatter(&label)
            .x_label_formatter(&|times| format!("{times}×"));
        mesh.x_desc("how many times better hotcell is (cut off at 64)")
            .label_style(("sans-serif", 15))
            .draw()
            .unwrap();
        let bars = self.advantages.iter().rev().enumerate().map(|(row, (_, times))| {
            let colour = if *times >= 1.0 { RGBColor(0, 114, 178) } else { RGBColor(213, 94, 0) };
            let corners =
                [(1.0, SegmentValue::Exact(row)), (times.clamp(0.25, 64.0), SegmentValue::Exact(row + 1))];
            let mut bar = Rectangle::new(corners, colour.filled());
            bar.set_margin(4, 4, 0, 0);
            bar
        });
        chart.draw_series(bars).unwrap();
        area.present().unwrap();
        eprintln!("plot: {}", path.display());
    }
}
