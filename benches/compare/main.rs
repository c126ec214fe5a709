//! fescue beside std threads, may, tokio and Go: `cargo bench --bench compare [-- WORKLOAD...]`.
//!
//! It builds the peers, runs every contestant as a process of its own, and writes a table and a
//! chart to `target/tmp`. This program is also fescue's contestant.

mod chart;
mod contestant;
mod plan;
mod results;
mod run;
mod workloads;

mod api {
    pub use fescue::sync::{Condvar, Mutex, MutexGuard, mpsc};
    pub use fescue::thread::{JoinHandle, sleep, spawn, yield_now};
    pub use std::net::{TcpListener, TcpStream};

    pub const SLOWDOWN: usize = 1;
}

use std::io::{self, IsTerminal};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use contestant::{Contestant, Peers};
use results::{Row, Sample, WORKLOADS, Workload};

const ROUNDS: usize = 5;
const PEERS: Peers =
    Peers { names: &["std", "may", "tokio", "Go"], prefix: "on-", go_files: &["main.go"] };

fn main() -> io::Result<ExitCode> {
    let words: Vec<String> = std::env::args().skip(1).filter(|word| word != "--bench").collect();
    if words.first().is_some_and(|word| word == contestant::COMPETE) {
        let (workload, workers) = plan::arguments();
        println!(
            "{}",
            fescue::Runtime::builder().workers(workers).build()?.run(|| {
                assert!(fescue::thread::is_green());
                workloads::run(&workload)
            })
        );
        return Ok(ExitCode::SUCCESS);
    }
    let is_chosen =
        |workload: &&Workload| words.is_empty() || words.iter().any(|word| word == workload.name);
    let chosen: Vec<&Workload> = WORKLOADS.iter().filter(is_chosen).collect();
    if chosen.len() < words.len() {
        eprintln!(
            "name any of these workloads, or none for all: {}",
            WORKLOADS.map(|w| w.name).join(" ")
        );
        return Ok(ExitCode::FAILURE);
    }
    let scratch = Path::new(env!("CARGO_TARGET_TMPDIR"));
    let contestants = contestant::prepare_all(&PEERS, scratch)?;
    let mut rows: Vec<Row> = Vec::new();
    for workload in &chosen {
        for workers in [1, 2] {
            let progress = format!("[{}/{}]", rows.len() + 1, 2 * chosen.len());
            rows.push(measure(workload, workers, &contestants, &progress));
        }
    }
    let table = results::table(&rows);
    let files = ["compare.md", "compare.svg"].map(|name| scratch.join(name));
    std::fs::write(&files[0], &table)?;
    std::fs::write(&files[1], chart::draw(&rows))?;
    println!("\n{table}\nwritten to {} and {}", files[0].display(), files[1].display());
    Ok(ExitCode::SUCCESS)
}

/// The contestants take turns within each round, so that a slow spell of the machine hits all alike.
fn measure(
    workload: &'static Workload,
    workers: usize,
    contestants: &[Contestant],
    progress: &str,
) -> Row {
    let entered: Vec<&Contestant> =
        contestants.iter().filter(|one| !workload.without.contains(&one.name)).collect();
    let mut figures = vec![Some(Vec::new()); entered.len()];
    let end = if io::stderr().is_terminal() { "\x1b[K\r" } else { "\n" };
    for round in 1..=ROUNDS {
        eprint!("{progress} {} on {workers}, round {round} of {ROUNDS}{end}", workload.name);
        for (contestant, figures) in entered.iter().zip(&mut figures) {
            match figures
                .as_mut()
                .map(|all| run::once(contestant, workload.name, workers).map(|f| all.push(f)))
            {
                Some(Err(error)) => {
                    eprintln!("\n{} fails {}: {error}", contestant.name, workload.name);
                    *figures = None;
                }
                None | Some(Ok(())) => {}
            }
        }
    }
    let sample =
        |(one, figures): (&&Contestant, Option<Vec<f64>>)| (one.name, figures.map(Sample::of));
    Row { workload, workers, samples: entered.iter().zip(figures).map(sample).collect() }
}
