//! The workloads' names and targets, and the table of results. Less is better everywhere.

use std::fmt::Write;

#[derive(Clone, Copy)]
pub enum Target {
    /// At most this many times the best peer.
    Best(f64),
    Peer(&'static str, f64),
    Figure(f64),
}

#[derive(Clone, Copy)]
pub struct Workload {
    pub name: &'static str,
    pub unit: &'static str,
    target: Target,
    pub without: &'static [&'static str],
}

const fn workload(name: &'static str, unit: &'static str, target: Target) -> Workload {
    Workload { name, unit, target, without: &[] }
}

pub const WORKLOADS: [Workload; 13] = [
    workload("yield", "ns", Target::Best(0.7)),
    workload("spawn", "ns", Target::Best(0.7)),
    workload("skynet", "ns", Target::Best(0.5)),
    workload("pingpong", "ns", Target::Best(0.6)),
    workload("mutex", "ns", Target::Best(1.0)),
    // tokio has no condition variable.
    Workload { without: &["tokio"], ..workload("buffer", "ns", Target::Best(0.9)) },
    // may resumes a sleeper on its timer thread, outside its workers.
    Workload { without: &["may"], ..workload("hogs", "µs", Target::Best(0.1)) },
    workload("parked", "ns", Target::Peer("may", 0.6)),
    workload("memory", "KiB", Target::Figure(13.5)),
    // Go's compiler makes other code of the arithmetic.
    Workload { without: &["Go"], ..workload("compute", "ms", Target::Peer("std", 1.02)) },
    workload("echo100", "ns", Target::Best(1.0)),
    workload("echo5000", "ns", Target::Best(1.0)),
    workload("http", "ns", Target::Best(1.0)),
];

pub const NAMES: [&str; 5] = ["fescue", "std", "may", "tokio", "Go"];

#[derive(Clone, Copy)]
pub struct Sample {
    pub median: f64,
    /// Half the range, as a share of the median.
    spread: f64,
}

impl Sample {
    pub fn of(mut figures: Vec<f64>) -> Sample {
        figures.sort_by(f64::total_cmp);
        let median = figures[figures.len() / 2];
        Sample { median, spread: (figures[figures.len() - 1] - figures[0]) / 2.0 / median }
    }
}

pub struct Row {
    pub workload: &'static Workload,
    pub workers: usize,
    /// `None` for a contestant that failed.
    pub samples: Vec<(&'static str, Option<Sample>)>,
}

impl Row {
    fn entry(&self, name: &str) -> Option<Option<Sample>> {
        self.samples.iter().find(|(who, _)| *who == name).map(|entry| entry.1)
    }

    pub fn median(&self, name: &str) -> Option<f64> {
        Some(self.entry(name)??.median)
    }

    pub fn best_peer(&self) -> Option<(&'static str, f64)> {
        let peers = NAMES[1..].iter().filter_map(|&name| Some((name, self.median(name)?)));
        peers.min_by(|a, b| a.1.total_cmp(&b.1))
    }

    pub fn ratio(&self) -> Option<f64> {
        Some(self.median("fescue")? / self.best_peer()?.1)
    }

    fn verdict(&self) -> String {
        let (limit, wording) = match self.workload.target {
            Target::Best(factor) => {
                (self.best_peer().map(|best| best.1 * factor), format!("{factor}"))
            }
            Target::Peer(name, factor) => {
                (self.median(name).map(|peer| peer * factor), format!("{factor} × {name}"))
            }
            Target::Figure(figure) => (Some(figure), format!("{figure} {}", self.workload.unit)),
        };
        match self.median("fescue").zip(limit) {
            Some((own, limit)) if own <= limit => format!("{wording}: met"),
            Some(_) => format!("{wording}: **missed**"),
            None => wording,
        }
    }
}

/// Three significant digits, or all before the point.
pub fn rounded(figure: f64) -> String {
    format!("{figure:.*}", if figure < 10.0 { 2 } else { usize::from(figure < 100.0) })
}

pub fn table(rows: &[Row]) -> String {
    let mut text =
        format!("| Workload | Workers | {} | Ratio to best peer | Target |\n", NAMES.join(" | "));
    text += "|---|--:|--:|--:|--:|--:|--:|--:|---|\n";
    for row in rows {
        let cell = |name: &str| match row.entry(name) {
            Some(Some(Sample { median, spread })) => {
                format!("{} ±{:.0}%", rounded(median), spread * 100.0)
            }
            Some(None) => "fails".into(),
            None => String::new(),
        };
        let ratio = row.ratio().map(|ratio| format!("{ratio:.2}")).unwrap_or_default();
        let Workload { name, unit, .. } = row.workload;
        let _ = writeln!(
            text,
            "| {name} ({unit}) | {} | {} | {ratio} | {} |",
            row.workers,
            NAMES.map(cell).join(" | "),
            row.verdict()
        );
    }
    text
}
