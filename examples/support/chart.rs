//! Tables and bar charts.

use super::output::{Style, indented, paint, width};

const BAR_COLUMNS: usize = 40;

/// 1234567 as "1,234,567".
pub fn grouped(number: usize) -> String {
    match number {
        0..1000 => number.to_string(),
        _ => format!("{},{:03}", grouped(number / 1000), number % 1000),
    }
}

/// Fills `share` of `columns`, to an eighth of a column. Only zero is invisible.
pub fn bar(share: f64, columns: usize) -> String {
    let eighths = (share.clamp(0.0, 1.0) * (columns * 8) as f64).ceil() as usize;
    let tip = ["", "▏", "▎", "▍", "▌", "▋", "▊", "▉"][eighths % 8];
    paint(Style::Cyan, format!("{:columns$}", "█".repeat(eighths / 8) + tip))
}

/// A column whose cells all begin with a digit is set flush right. Empty titles take no row.
pub fn table<const N: usize>(titles: [&str; N], rows: impl IntoIterator<Item = [String; N]>) {
    let mut rows: Vec<[String; N]> = rows.into_iter().collect();
    let is_numeric: [bool; N] = std::array::from_fn(|column: usize| {
        rows.iter().all(|row: &[String; N]| row[column].starts_with(|c: char| c.is_ascii_digit()))
    });
    if titles != [""; N] {
        rows.insert(0, titles.map(|title| paint(Style::Bold, title)));
    }
    let mut lines = vec![String::new(); rows.len()];
    for column in 0..N {
        let widest = rows.iter().map(|row| width(&row[column])).max().unwrap_or(0);
        for (line, row) in lines.iter_mut().zip(&rows) {
            let (cell, gap) = (&row[column], " ".repeat(widest - width(&row[column])));
            line.extend(if is_numeric[column] { [&gap, cell, "  "] } else { [cell, &gap, "  "] });
        }
    }
    indented(lines.join("\n"));
}

/// One row of a chart: what was measured, its size, and that size in words.
pub type Bar = (String, f64, String);

pub fn bars(rows: impl IntoIterator<Item = Bar>) {
    let rows: Vec<Bar> = rows.into_iter().collect();
    let longest = rows.iter().map(|row| row.1).fold(f64::MIN_POSITIVE, f64::max);
    let draw = |(label, size, words): Bar| [label, bar(size / longest, BAR_COLUMNS), words];
    table([""; 3], rows.into_iter().map(draw));
}
