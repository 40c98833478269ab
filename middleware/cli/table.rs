//! Rows as a table for people. Programs use `--json`.

use super::output::printable;
use crate::{Record, Value};

/// Longer cells are shown whole, but do not widen their column.
const MAX_PADDING: usize = 60;

/// The rows, then their number and a `remark`.
pub fn render_result(columns: &[impl AsRef<str>], records: &[Record], remark: &str) -> String {
    let rows: Vec<Vec<&Value>> =
        records.iter().map(|row| row.iter().map(|(_, value)| value).collect()).collect();
    let table = if columns.is_empty() { String::new() } else { render(columns, &rows) + "\n" };
    format!("{table}({}, {remark})", count(rows.len() as u64, "row"))
}

fn render(columns: &[impl AsRef<str>], rows: &[Vec<&Value>]) -> String {
    let names: Vec<String> = columns.iter().map(|name| printable(name.as_ref())).collect();
    let cells: Vec<Vec<String>> = rows.iter().map(|row| row.iter().copied().map(cell).collect()).collect();
    let layout = |index: usize| {
        let widths = cells.iter().chain([&names]).map(|row| row[index].chars().count());
        let numeric = rows.iter().all(|row| row[index].as_f64().is_some() || row[index].is_null());
        (widths.filter(|width| *width <= MAX_PADDING).max().unwrap_or(MAX_PADDING), numeric)
    };
    let layouts: Vec<(usize, bool)> = (0..names.len()).map(layout).collect();
    let rule: Vec<String> = layouts.iter().map(|(width, _)| "-".repeat(*width)).collect();
    let line = |row: &Vec<String>| {
        let padded = row.iter().zip(&layouts).map(|(text, (width, numeric))| match numeric {
            true => format!("{text:>width$}"),
            false => format!("{text:<width$}"),
        });
        padded.collect::<Vec<_>>().join("  ").trim_end().to_owned()
    };
    [&names, &rule].into_iter().chain(&cells).map(line).collect::<Vec<_>>().join("\n")
}

/// A line for each name, with its text beside it.
pub fn render_fields(fields: &[(impl AsRef<str>, String)]) -> String {
    let width = fields.iter().map(|(name, _)| name.as_ref().chars().count()).max().unwrap_or_default();
    let width = width.min(MAX_PADDING);
    let lines = fields.iter().map(|(name, text)| printable(&format!("{:<width$}  {text}", name.as_ref())));
    lines.collect::<Vec<_>>().join("\n")
}

pub fn cell(value: &Value) -> String {
    match value {
        Value::Null => "NULL".to_owned(),
        Value::Integer(integer) => integer.to_string(),
        Value::Real(real) => format!("{real:?}"),
        Value::Text(text) => printable(text),
        Value::RawText(bytes) => printable(&String::from_utf8_lossy(bytes)),
        Value::Blob(bytes) => format!("<{}>", count(bytes.len() as u64, "byte")),
    }
}

/// `1 row`, `2 rows`.
pub fn count(number: u64, noun: &str) -> String {
    format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn columns_line_up_and_text_stays_text() {
        let values = [7.into(), "é\n\u{1b}[2J".into(), Value::Null, vec![0u8].into()];
        let rows: Vec<Vec<&Value>> = values.chunks(2).map(|row| row.iter().collect()).collect();
        assert_eq!(
            render(&["id", "name"], &rows),
            "  id  name\n----  ------------\n   7  é\\n\\u{1b}[2J\nNULL  <1 byte>"
        );
    }
}
