//! The Markdown of the table. Its versions come from the lock file that this was built with.

use crate::rows::{Outcome, Row};

pub const HEAD: &str =
    "| Crate | Version | What was run | OS threads | Limit |\n|---|---|---|---:|---|";

const LOCK_FILE: &str = include_str!("../Cargo.lock");

pub fn line(row: &Row, outcome: &Outcome) -> String {
    let versions: Vec<&str> = row.crates.iter().map(|name| version_of(name)).collect();
    format!(
        "| {} | {} | {} | {} | {} |",
        row.crates.join(", "),
        versions.join(", "),
        outcome.description,
        grouped(outcome.os_threads),
        row.limit.unwrap_or_default(),
    )
}

/// The number with commas between its thousands.
pub fn grouped(number: usize) -> String {
    match number {
        ..1000 => number.to_string(),
        _ => format!("{},{:03}", grouped(number / 1000), number % 1000),
    }
}

fn version_of(name: &str) -> &'static str {
    let before = format!("\nname = \"{name}\"\nversion = \"");
    let after: Vec<&str> = LOCK_FILE.split(&before).skip(1).collect();
    assert_eq!(after.len(), 1, "Cargo.lock must have exactly one version of {name}");
    after[0].split_once('"').unwrap().0
}
