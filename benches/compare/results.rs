//! The workloads' names, and the table of results. Less is better everywhere.

use std::fmt::Write;

#[derive(Clone, Copy)]
pub struct Workload {
    pub name: &'static str,
    pub unit: &'static str,
    /// It has locks or channels, so fescue runs it on std's and on its own.
    pub has_sync: bool,
    pub without: &'static [&'static str],
}

const fn plain(name: &'static str, unit: &'static str) -> Workload {
    Workload { name, unit, has_sync: false, without: &[] }
}

const fn with_sync(name: &'static str) -> Workload {
    Workload { has_sync: true, ..plain(name, "ns") }
}

/// may resumes a sleeper on its timer thread, outside its workers.
const fn sleeping(name: &'static str, unit: &'static str) -> Workload {
    Workload { without: &["may"], ..plain(name, unit) }
}

/// The everyday programs come first.
pub const WORKLOADS: [Workload; 22] = [
    with_sync("ring"),
    with_sync("calls"),
    // tokio has no condition variable.
    Workload { without: &["tokio"], ..with_sync("buffer") },
    plain("handlers", "ns"),
    plain("handlers+lib", "ns"),
    sleeping("timers", "ns"),
    sleeping("ticker", "ns"),
    plain("paced", "ns"),
    plain("paced-median", "µs"),
    plain("mixed", "µs"),
    plain("yield", "ns"),
    plain("spawn", "ns"),
    plain("skynet", "ns"),
    with_sync("pingpong"),
    with_sync("mutex"),
    sleeping("hogs", "µs"),
    plain("parked", "ns"),
    plain("memory", "KiB"),
    // Go's compiler makes other code of the arithmetic.
    Workload { without: &["Go"], ..plain("compute", "ms") },
    plain("echo100", "ns"),
    plain("echo5000", "ns"),
    plain("http", "ns"),
];

pub const PEERS: [&str; 4] = ["std", "may", "tokio", "Go"];

#[derive(Clone, Copy)]
pub struct Sample {
    pub median: f64,
    /// Half the range.
    spread: f64,
}

impl Sample {
    pub fn of(mut figures: Vec<f64>) -> Sample {
        figures.sort_by(f64::total_cmp);
        let spread = (figures[figures.len() - 1] - figures[0]) / 2.0;
        Sample { median: figures[figures.len() / 2], spread }
    }
}

/// A sample is `None` for a contestant that failed.
pub struct Row {
    pub label: String,
    pub unit: &'static str,
    pub workers: usize,
    pub own: Option<Sample>,
    pub peers: Vec<(&'static str, Option<Sample>)>,
}

/// fescue beside the best peer.
pub struct Comparison {
    pub own: f64,
    pub peer: (&'static str, f64),
    /// The medians differ by less than the larger of their spreads.
    pub is_tie: bool,
}

impl Comparison {
    pub fn ratio(&self) -> f64 {
        self.own / self.peer.1
    }
}

impl std::fmt::Display for Comparison {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(formatter, "{:.2}{}", self.ratio(), if self.is_tie { ", a tie" } else { "" })
    }
}

impl Row {
    pub fn comparison(&self) -> Option<Comparison> {
        let peers = self.peers.iter().filter_map(|&(name, sample)| Some((name, sample?)));
        let (own, (name, best)) =
            (self.own?, peers.min_by(|a, b| a.1.median.total_cmp(&b.1.median))?);
        let is_tie = (own.median - best.median).abs() <= own.spread.max(best.spread);
        Some(Comparison { own: own.median, peer: (name, best.median), is_tie })
    }
}

/// Three significant digits, or all before the point.
pub fn rounded(figure: f64) -> String {
    format!("{figure:.*}", if figure < 10.0 { 2 } else { usize::from(figure < 100.0) })
}

fn cell(sample: Option<Sample>) -> String {
    sample.map_or("fails".into(), |Sample { median, spread }| {
        format!("{} ±{:.0}%", rounded(median), spread / median * 100.0)
    })
}

pub fn table(rows: &[Row]) -> String {
    let mut text =
        format!("| Workload | Workers | fescue | {} | Ratio to best peer |\n", PEERS.join(" | "));
    text += "|---|--:|--:|--:|--:|--:|--:|--:|\n";
    for row @ Row { label, unit, workers, own, peers } in rows {
        let entry =
            |name: &str| peers.iter().find(|(who, _)| *who == name).map(|peer| cell(peer.1));
        let peers = PEERS.map(|name| entry(name).unwrap_or_default()).join(" | ");
        let ratio = row.comparison().map(|comparison| comparison.to_string()).unwrap_or_default();
        let _ =
            writeln!(text, "| {label} ({unit}) | {workers} | {} | {peers} | {ratio} |", cell(*own));
    }
    text
}
