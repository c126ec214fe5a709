//! Draws a recording as text: a row for each thread, with time running to the right.

use std::collections::HashMap;
use std::fmt::{self, Write};
use std::time::Duration;

use super::recording::{Recording, Turn};
use crate::task::ThreadId;

/// More rows would scroll off a screen, so only the busiest threads get one.
const MAX_ROWS: usize = 24;
const LONGEST_NAME: usize = 20;
const DEFAULT_COLUMNS: usize = 72;
const MAX_COLUMNS: usize = 4096;

struct Row {
    thread: ThreadId,
    first_ran: Duration,
    total: Duration,
    /// For each column, the share of its time in which the thread ran.
    cover: Vec<f32>,
}

impl Recording {
    /// Draws who ran when, with `columns` characters for the whole time. A full block means that
    /// the thread ran for most of that column's time, and a shaded one for some of it.
    #[must_use]
    pub fn timeline(&self, columns: usize) -> String {
        let (turns, columns) = (self.turns(), columns.clamp(1, MAX_COLUMNS));
        let Some(start) = turns.iter().map(|turn| turn.start).min() else {
            return "no green thread ran".into();
        };
        let span = turns.iter().map(|turn| turn.end - start).max().unwrap_or_default();
        let (mut rows, left_out) = busiest(&turns, columns);
        let column_of = |time: Duration| {
            (time - start).as_secs_f64() / span.as_secs_f64().max(1e-9) * columns as f64
        };
        for turn in &turns {
            let Some(row) = rows.iter_mut().find(|row| row.thread == turn.thread) else {
                continue;
            };
            let (from, to) = (column_of(turn.start), column_of(turn.end));
            for column in (from as usize).min(columns - 1)..=(to as usize).min(columns - 1) {
                row.cover[column] +=
                    (to.min(column as f64 + 1.0) - from.max(column as f64)).max(1e-6) as f32;
            }
        }
        let names: Vec<String> = rows.iter().map(|row| self.row_name(row.thread)).collect();
        let width = names.iter().map(|name| name.chars().count()).max().unwrap_or(0);
        let mut text = String::new();
        for (row, name) in rows.iter().zip(&names) {
            let cells: String = row.cover.iter().map(|&share| shade(share)).collect();
            let _ = writeln!(text, "{name:>width$} {cells}");
        }
        let _ = write!(text, "{:width$} 0{:>rest$}", "", format!("{span:.1?}"), rest = columns - 1);
        if left_out > 0 {
            let _ = write!(text, "\n{left_out} less busy threads are not shown");
        }
        if self.dropped > 0 {
            let _ = write!(text, "\n{} events were dropped", self.dropped);
        }
        text
    }

    /// The name is escaped, so that it cannot steer a terminal.
    fn row_name(&self, thread: ThreadId) -> String {
        match self.name_of(thread) {
            Some(name) => name.escape_debug().take(LONGEST_NAME).collect(),
            None => format!("thread {}", thread.number()),
        }
    }
}

fn shade(share: f32) -> char {
    match share {
        0.0 => '·',
        ..0.5 => '▒',
        _ => '█',
    }
}

/// Empty rows in the order in which their threads first ran, and how many threads have none.
fn busiest(turns: &[Turn], columns: usize) -> (Vec<Row>, usize) {
    let mut by_thread: HashMap<ThreadId, Row> = HashMap::new();
    for &Turn { thread, start, end, .. } in turns {
        let empty = Row { thread, first_ran: start, total: Duration::ZERO, cover: Vec::new() };
        by_thread.entry(thread).or_insert(empty).total += end - start;
    }
    let mut rows: Vec<Row> = by_thread.into_values().collect();
    rows.sort_by_key(|row| std::cmp::Reverse(row.total));
    let left_out = rows.drain(rows.len().min(MAX_ROWS)..).count();
    rows.sort_by_key(|row| row.first_ran);
    rows.iter_mut().for_each(|row| row.cover.resize(columns, 0.0));
    (rows, left_out)
}

impl fmt::Display for Recording {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.timeline(DEFAULT_COLUMNS))
    }
}
