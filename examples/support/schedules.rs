//! Puts a program through the explorer, and prints the interleaving that breaks it.

use fescue::explore::{Exhaustive, Explorer, Failure, FailureKind, Random, Report};

use super::chart::{grouped, table};
use super::output::{Style, paint, say};
use super::{NAME, check_claim, counted};

/// The demo's own text, from which a failure's steps are quoted.
const SOURCE: &str = include_str!(concat!("../", env!("CARGO_CRATE_NAME"), ".rs"));

/// Drawn from the seed, after the explorer's own orderly search.
const RANDOM_SCHEDULES: u64 = 200;

const LONGEST_QUOTE: usize = 64;
const THREAD_STYLES: [Style; 4] = [Style::Cyan, Style::Yellow, Style::Magenta, Style::Green];

/// How a broken program is expected to fail. Failing in another way shows nothing.
pub enum Flaw<'a> {
    /// An assertion fails with these words.
    Says(&'a str),
    /// These threads, at least, are left waiting for ever.
    Strands(&'a [&'a str]),
}

impl Flaw<'_> {
    fn explains(&self, failure: &Failure) -> bool {
        let mentions = |words: &&str| failure.message().contains(words);
        match self {
            Flaw::Says(words) => failure.kind() == FailureKind::Panic && mentions(words),
            Flaw::Strands(threads) => {
                failure.kind() == FailureKind::Deadlock && threads.iter().all(mentions)
            }
        }
    }
}

pub trait Program: Fn() + Clone + Send + Sync + 'static {}
impl<F: Fn() + Clone + Send + Sync + 'static> Program for F {}

/// The one search that broken and mended programs both face.
#[derive(Clone, Copy)]
pub struct Schedules {
    seed: u64,
    most_preemptions: Option<usize>,
}

impl Schedules {
    pub fn new(seed: usize) -> Schedules {
        super::needs_green_threads();
        Schedules { seed: seed as u64, most_preemptions: None }
    }

    /// A shorter search, for a demo with many small programs.
    pub fn up_to(self, preemptions: usize) -> Schedules {
        Schedules { most_preemptions: Some(preemptions), ..self }
    }

    pub fn search(self, program: impl Program) -> Result<Report, Failure> {
        let orderly = match self.most_preemptions {
            Some(bound) => Explorer::new().strategy(Exhaustive::up_to(bound)),
            None => Explorer::new(),
        };
        let report = orderly.run(program.clone())?;
        Explorer::new().strategy(Random::new(self.seed, RANDOM_SCHEDULES)).run(program)?;
        Ok(report)
    }

    /// Checks the claim that some schedule brings out `flaw`.
    pub fn breaks(self, claim: &str, flaw: Flaw<'_>, program: impl Program) {
        match self.search(program) {
            Ok(report) => check_claim(false, format!("{claim}: {report}")),
            Err(failure) => {
                print_failure(&failure);
                let (tried, forced) = (
                    grouped(failure.schedules() as usize),
                    counted(failure.preemptions(), "preemption"),
                );
                check_claim(
                    flaw.explains(&failure),
                    format!("{claim} (schedule {tried}, {forced})"),
                );
            }
        }
    }

    /// Checks the claim that no schedule fails.
    pub fn holds(self, claim: &str, program: impl Program) {
        match self.search(program) {
            Ok(report) => check_claim(true, format!("{claim}: {report}")),
            Err(failure) => refute(claim, &failure),
        }
    }

    /// Tries `count` random schedules, and is silent unless one fails. For a program too large to search in order.
    pub fn sample(self, count: u64, claim: &str, program: impl Program) {
        let explorer = Explorer::new().strategy(Random::new(self.seed, count));
        if let Err(failure) = explorer.run(program) {
            refute(claim, &failure);
        }
    }
}

fn refute(claim: &str, failure: &Failure) {
    print_failure(failure);
    check_claim(false, claim);
}

/// The line of the demo that a place such as `examples/race.rs:12` stands for.
fn quote(place: &str) -> Option<String> {
    let number: usize = place.rsplit_once(&format!("{NAME}.rs:"))?.1.parse().ok()?;
    let code = SOURCE.lines().nth(number.checked_sub(1)?)?.trim();
    let cut = if code.chars().count() > LONGEST_QUOTE { "…" } else { "" };
    Some(format!("{} {code:.LONGEST_QUOTE$}{cut}", paint(Style::Faint, format!("│{number:>4} "))))
}

/// Whether a step only starts or joins the threads, or is an inner part of a plain `park`.
fn is_incidental(thread: &str, action: &str, code: &str) -> bool {
    (thread == "main" && action != "panics")
        || (action.contains("setpark") && !code.contains("setpark"))
}

/// Prints the failing schedule, with the code beside each step.
fn print_failure(failure: &Failure) {
    let mut rows: Vec<[String; 3]> = Vec::new();
    let mut threads: Vec<&str> = Vec::new();
    let (mut thread_name, mut last_shown) = ("", "");
    for row in failure.story().lines() {
        let mut cells: Vec<&str> =
            row.split("  ").map(str::trim).filter(|cell| !cell.is_empty()).collect();
        if !row.starts_with("   ") && cells.len() > 1 {
            thread_name = cells.remove(0);
        }
        let (action, place): (&str, &str) = (cells[0], cells.get(1).unwrap_or(&""));
        let code = quote(place).unwrap_or_default();
        if is_incidental(thread_name, action, &code) {
            continue;
        }
        if !threads.contains(&thread_name) {
            threads.push(thread_name);
        }
        let number = threads.iter().take_while(|name| **name != thread_name).count();
        let style = THREAD_STYLES[number % THREAD_STYLES.len()];
        let name = if thread_name == last_shown { "" } else { thread_name };
        last_shown = thread_name;
        rows.push([paint(style, name), paint(style, action), code]);
    }
    table([""; 3], rows);
    let is_news = |row: &&str| !row.contains("its scope") && !row.contains(" panicked at ");
    for row in failure.message().lines().filter(is_news) {
        say!("  {}", paint(Style::Red, row));
    }
    say!("");
}
