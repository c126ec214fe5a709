//! Reads what the contestants print, and makes the tables. Less is better for every probe.

use std::fmt::Write;

pub const THREAD_COUNTS: [usize; 2] = [20, 200];
pub const WORKER_COUNTS: [usize; 2] = [1, 2];

const PROBES: [&str; 4] = ["timer", "socket", "wake", "spawn"];
const PROGRESS: [&str; 2] = ["begun", "steps/s"];

pub struct Run {
    pub contestant: &'static str,
    pub shape: &'static str,
    pub threads: usize,
    pub workers: usize,
    /// `None` if it failed.
    pub output: Option<String>,
}

impl Run {
    fn figure(&self, name: &str) -> Option<&str> {
        self.output.as_ref()?.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(' '))
    }

    /// The greatest percentile, which is a lower bound if any of them is.
    fn worst(&self) -> Option<String> {
        let figures = PROBES.iter().filter_map(|probe| self.figure(probe)?.split(' ').next());
        let sign = if figures.clone().any(|figure| figure.starts_with('>')) { ">" } else { "" };
        let micros: u64 = figures.filter_map(|f| f.trim_start_matches('>').parse().ok()).max()?;
        Some(format!("{sign}{micros}"))
    }
}

/// One table for each number of workers.
pub fn summary(runs: &[Run], shapes: &[&str], contestants: &[&str]) -> String {
    let [few, many] = THREAD_COUNTS;
    let mut text = format!(
        "The worst probe's 90th percentile in µs, beside {few} / {many} busy threads. `>` marks a \
         lower bound.\nGo has only the timer and socket probes.\n"
    );
    for workers in WORKER_COUNTS {
        let (plural, names) = (if workers == 1 { "" } else { "s" }, contestants.join(" | "));
        let _ = writeln!(text, "\n| {workers} worker{plural} | {names} |");
        let _ = writeln!(text, "|---|{}", "--:|".repeat(contestants.len()));
        for &shape in shapes {
            let cell = |&contestant: &&str| {
                let worst = |threads: usize| {
                    let key = (contestant, shape, threads, workers);
                    let run =
                        runs.iter().find(|r| (r.contestant, r.shape, r.threads, r.workers) == key);
                    run.and_then(Run::worst).unwrap_or_else(|| "fails".into())
                };
                THREAD_COUNTS.map(worst).join(" / ")
            };
            let cells: Vec<String> = contestants.iter().map(cell).collect();
            let _ = writeln!(text, "| {shape} | {} |", cells.join(" | "));
        }
    }
    text
}

/// One row for each run.
pub fn detail(runs: &[Run]) -> String {
    let columns = [&PROBES[..], &PROGRESS].concat();
    let mut text = format!(
        "Each probe's 90th percentile of n samples, the busy threads that had begun after the \
         warm-up,\nand their steps during the probes.\n\n\
         | Shape | Workers | Threads | Contestant | {} |\n|---|--:|--:|---|{}\n",
        columns.join(" | "),
        "--:|".repeat(columns.len())
    );
    for run @ Run { contestant, shape, threads, workers, output } in runs {
        let missing = if output.is_some() { "" } else { "fails" };
        let cells: Vec<&str> =
            columns.iter().map(|name| run.figure(name).unwrap_or(missing)).collect();
        let cells = cells.join(" | ");
        let _ = writeln!(text, "| {shape} | {workers} | {threads} | {contestant} | {cells} |");
    }
    text
}
