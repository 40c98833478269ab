//! An experiment's result: a table that prints as text, JSON or CSV, and plots that draw as one SVG image.

use std::{fmt, io};

use plotters::{coord::Shift, prelude::*};
use serde_json::{Map, Value, json};

const PLOT_SIZE: (u32, u32) = (520, 380);
const FONT: &str = "sans-serif";
/// Told apart also by readers who confuse red and green.
const COLOURS: [RGBColor; 10] = [
    RGBColor(0, 114, 178),
    RGBColor(213, 94, 0),
    RGBColor(0, 158, 115),
    RGBColor(204, 121, 167),
    RGBColor(230, 159, 0),
    RGBColor(86, 180, 233),
    RGBColor(120, 60, 20),
    RGBColor(110, 60, 170),
    RGBColor(140, 140, 140),
    RGBColor(0, 0, 0),
];

/// A value in a table. Text, counts and options convert into one; a real number prints with three decimals.
#[derive(Clone, Debug, PartialEq)]
pub enum Cell {
    Empty,
    Text(String),
    Count(u64),
    /// A number, and its decimals in text.
    Real(f64, usize),
}

impl From<&str> for Cell {
    fn from(text: &str) -> Self {
        Self::Text(text.to_owned())
    }
}

impl From<String> for Cell {
    fn from(text: String) -> Self {
        Self::Text(text)
    }
}

impl From<u64> for Cell {
    fn from(count: u64) -> Self {
        Self::Count(count)
    }
}

impl From<usize> for Cell {
    fn from(count: usize) -> Self {
        Self::Count(count as u64)
    }
}

impl From<f64> for Cell {
    fn from(number: f64) -> Self {
        Self::Real(number, 3)
    }
}

impl<T: Into<Cell>> From<Option<T>> for Cell {
    fn from(value: Option<T>) -> Self {
        value.map_or(Self::Empty, Into::into)
    }
}

impl fmt::Display for Cell {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Empty => Ok(()),
            Self::Text(text) => formatter.write_str(text),
            Self::Count(count) => write!(formatter, "{count}"),
            Self::Real(number, decimals) => write!(formatter, "{number:.decimals$}"),
        }
    }
}

impl Cell {
    fn to_json(&self) -> Value {
        match self {
            Self::Empty => Value::Null,
            Self::Text(text) => json!(text),
            Self::Count(count) => json!(count),
            Self::Real(number, _) => json!(number),
        }
    }
}

/// A table, with notes and plots. `Display` gives it as aligned text.
#[derive(Clone, Debug)]
pub struct Figure {
    /// Fit for a file's name.
    pub name: String,
    title: String,
    columns: Vec<String>,
    rows: Vec<Vec<Cell>>,
    notes: Vec<String>,
    plots: Vec<Plot>,
}

impl Figure {
    pub fn new(name: &str, title: &str, columns: &[&str]) -> Self {
        let columns = columns.iter().map(|&column| column.to_owned()).collect();
        Self { name: name.into(), title: title.into(), columns, rows: vec![], notes: vec![], plots: vec![] }
    }

    /// Adds a row, with a cell for each column.
    pub fn row(&mut self, cells: impl IntoIterator<Item = Cell>) {
        let cells: Vec<Cell> = cells.into_iter().collect();
        assert_eq!(cells.len(), self.columns.len(), "a row of {} has a cell for each column", self.name);
        self.rows.push(cells);
    }

    /// Adds a sentence below the table.
    pub fn note(&mut self, note: impl Into<String>) {
        self.notes.push(note.into());
    }

    /// Adds a plot. They are drawn two abreast.
    pub fn plot(&mut self, plot: Plot) {
        self.plots.push(plot);
    }

    /// `{"name", "title", "rows": [{column: value}], "notes"}`.
    pub fn to_json(&self) -> Value {
        let object =
            |row: &Vec<Cell>| self.columns.iter().cloned().zip(row.iter().map(Cell::to_json)).collect();
        let rows: Vec<Map<String, Value>> = self.rows.iter().map(object).collect();
        json!({"name": self.name, "title": self.title, "rows": rows, "notes": self.notes})
    }

    pub fn to_csv(&self) -> String {
        let quote = |field: String| match field.contains([',', '"', '\n', '\r']) {
            true => format!("\"{}\"", field.replace('"', "\"\"")),
            false => field,
        };
        self.lines().map(|line| line.into_iter().map(quote).collect::<Vec<_>>().join(",") + "\n").collect()
    }

    /// The image, if there is any plot.
    pub fn to_svg(&self) -> io::Result<Option<String>> {
        if self.plots.is_empty() {
            return Ok(None);
        }
        let (across, down) = (self.plots.len().min(2), self.plots.len().div_ceil(2));
        let mut svg = String::new();
        {
            let size = (PLOT_SIZE.0 * across as u32, PLOT_SIZE.1 * down as u32);
            let image = SVGBackend::with_string(&mut svg, size).into_drawing_area();
            image.fill(&WHITE).map_err(io::Error::other)?;
            for (plot, area) in self.plots.iter().zip(image.split_evenly((down, across))) {
                plot.draw(&area).map_err(io::Error::other)?;
            }
            image.present().map_err(io::Error::other)?;
        }
        Ok(Some(svg))
    }

    /// The heading and the rows, as text.
    fn lines(&self) -> impl Iterator<Item = Vec<String>> + '_ {
        let rows = self.rows.iter().map(|row| row.iter().map(Cell::to_string).collect());
        std::iter::once(self.columns.clone()).chain(rows)
    }
}

impl fmt::Display for Figure {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let lines: Vec<Vec<String>> = self.lines().collect();
        writeln!(formatter, "{}\n", self.title)?;
        for line in &lines {
            let padded = line.iter().enumerate().map(|(column, field)| {
                let width = lines.iter().map(|line| line[column].chars().count()).max().unwrap_or(0);
                match self.rows.iter().any(|row| matches!(row[column], Cell::Text(_))) {
                    true => format!("{field:<width$}"),
                    false => format!("{field:>width$}"),
                }
            });
            writeln!(formatter, "{}", padded.collect::<Vec<_>>().join("  ").trim_end())?;
        }
        if !self.notes.is_empty() {
            writeln!(formatter, "\n{}", self.notes.join("\n"))?;
        }
        Ok(())
    }
}

/// Named lines over two axes, with the legend beside them.
#[derive(Clone, Debug)]
pub struct Plot {
    title: String,
    x: Axis,
    y: Axis,
    lines: Vec<(String, Vec<(f64, f64)>)>,
}

#[derive(Clone, Debug)]
struct Axis {
    label: String,
    logarithmic: bool,
}

impl Plot {
    pub fn new(title: &str, x_label: &str, y_label: &str) -> Self {
        let axis = |label: &str| Axis { label: label.into(), logarithmic: false };
        Self { title: title.into(), x: axis(x_label), y: axis(y_label), lines: Vec::new() }
    }

    pub fn log_x(mut self) -> Self {
        self.x.logarithmic = true;
        self
    }

    pub fn log_y(mut self) -> Self {
        self.y.logarithmic = true;
        self
    }

    /// Adds a point to the line of that name, which it starts if need be.
    pub fn point(&mut self, line: &str, x: f64, y: f64) {
        match self.lines.iter_mut().find(|(name, _)| name == line) {
            Some((_, points)) => points.push((x, y)),
            None => self.lines.push((line.to_owned(), vec![(x, y)])),
        }
    }

    fn draw(&self, area: &DrawingArea<SVGBackend<'_>, Shift>) -> Result<(), DrawingAreaErrorKind<io::Error>> {
        let placed = |points: &[(f64, f64)]| -> Vec<(f64, f64)> {
            let places = points.iter().map(|&(x, y)| (self.x.place(x), self.y.place(y)));
            places.filter(|(x, y)| x.is_finite() && y.is_finite()).collect()
        };
        let all: Vec<(f64, f64)> = self.lines.iter().flat_map(|(_, points)| placed(points)).collect();
        let (x_range, x_ticks) = self.x.span(all.iter().map(|point| point.0));
        let (y_range, y_ticks) = self.y.span(all.iter().map(|point| point.1));
        let longest_name = self.lines.iter().map(|(name, _)| name.chars().count()).max().unwrap_or(0) as u32;
        let area = area.margin(8, 4, 4, 4).titled(&self.title, (FONT, 18))?;
        let (left, legend) =
            area.split_horizontally(PLOT_SIZE.0 - (40 + 6 * longest_name).min(PLOT_SIZE.0 / 2));
        let mut chart = ChartBuilder::on(&left)
            .margin(10)
            .margin_right(16)
            .x_label_area_size(40)
            .y_label_area_size(56)
            .build_cartesian_2d(x_range, y_range)?;
        chart
            .configure_mesh()
            .max_light_lines(0)
            .bold_line_style(BLACK.mix(0.1))
            .label_style((FONT, 14))
            .x_desc(&self.x.label)
            .y_desc(&self.y.label)
            .x_labels(x_ticks)
            .y_labels(y_ticks)
            .x_label_formatter(&|&place| self.x.tick(place))
            .y_label_formatter(&|&place| self.y.tick(place))
            .draw()?;
        for (index, (name, points)) in self.lines.iter().enumerate() {
            let (colour, points) = (COLOURS[index % COLOURS.len()], placed(points));
            chart.draw_series(LineSeries::new(points.clone(), colour.stroke_width(2)))?;
            if points.len() <= 30 {
                chart.draw_series(points.into_iter().map(|point| Circle::new(point, 3, colour.filled())))?;
            }
            let y = 20 + 18 * index as i32;
            legend.draw(&PathElement::new([(0, y), (16, y)], colour.stroke_width(3)))?;
            legend.draw(&Text::new(name.as_str(), (21, y - 5), (FONT, 14)))?;
        }
        Ok(())
    }
}

impl Axis {
    fn place(&self, value: f64) -> f64 {
        if self.logarithmic { value.log10() } else { value }
    }

    /// The range to draw, and the most ticks on it: whole decades, or else from zero.
    fn span(&self, places: impl Iterator<Item = f64>) -> (std::ops::Range<f64>, usize) {
        let (low, high) = places
            .map(|place| (place, place))
            .reduce(|a, b| (a.0.min(b.0), a.1.max(b.1)))
            .unwrap_or((0.0, 1.0));
        if self.logarithmic {
            let (low, high) = (low.floor(), high.ceil().max(low.floor() + 1.0));
            return (low..high, (high - low) as usize + 1);
        }
        let low = low.min(0.0);
        (low..if high > low { high + (high - low) * 0.04 } else { low + 1.0 }, 8)
    }

    fn tick(&self, place: f64) -> String {
        let value = if self.logarithmic { 10f64.powf(place) } else { place };
        let units = [(1e9, "G"), (1e6, "M"), (1e3, "k")];
        let (unit, suffix) =
            units.into_iter().find(|(unit, _)| value.abs() >= unit * 0.9999).unwrap_or((1.0, ""));
        format!("{}{suffix}", (value / unit * 1e6).round() / 1e6 + 0.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn sample() -> Figure {
        let mut figure = Figure::new("sample", "A sample", &["name", "count", "share"]);
        figure.row(["a, \"b\"".into(), 12u64.into(), 0.25.into()]);
        figure.row(["c".into(), 3u64.into(), None::<f64>.into()]);
        figure
    }

    #[test]
    fn a_table_prints_in_three_forms() {
        let figure = sample();
        assert_eq!(
            figure.to_string(),
            "A sample\n\nname    count  share\na, \"b\"     12  0.250\nc           3\n"
        );
        assert_eq!(figure.to_csv(), "name,count,share\n\"a, \"\"b\"\"\",12,0.250\nc,3,\n");
        assert_eq!(figure.to_json()["rows"][1], json!({"name": "c", "count": 3, "share": null}));
    }

    #[test]
    fn plots_escape_text_and_skip_points_that_have_no_place() {
        let mut figure = sample();
        assert_eq!(figure.to_svg().unwrap(), None);
        let mut plot = Plot::new("a < b", "x", "y").log_x().log_y();
        for (x, y) in [(0.0, 1.0), (1.0, f64::NAN), (10.0, 5.0), (1000.0, 50.0)] {
            plot.point("line", x, y);
        }
        figure.plot(plot);
        figure.plot(Plot::new("empty", "x", "y"));
        let svg = figure.to_svg().unwrap().unwrap();
        assert!(svg.contains("a &lt; b") && svg.contains("1k"));
        assert_eq!(svg.matches("<circle").count(), 2);
    }
}
