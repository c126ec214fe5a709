//! How long a thread that becomes ready waits beside busy threads, on fescue, std threads, tokio
//! and Go: `cargo bench --bench latency [-- SHAPE...]`.
//!
//! It builds the peers, runs every contestant as a process of its own, and writes the tables to
//! `target/tmp`. This program is also fescue's contestant, so one run is
//! `cargo bench --bench latency -- --compete SHAPE THREADS WORKERS`.

#[path = "../compare/contestant.rs"]
mod contestant;
mod plan;
mod probes;
mod results;
mod threads;
mod trial;
mod work;

mod api {
    pub use fescue::Runtime;
    pub use fescue::thread::{sleep, spawn, yield_now};
}

use std::io::{self, IsTerminal};
use std::path::Path;
use std::process::ExitCode;

use contestant::{Contestant, Peers};
use plan::{Arguments, SHAPES};
use results::{Run, THREAD_COUNTS, WORKER_COUNTS};

const PEERS: Peers = Peers {
    names: &["std", "tokio", "Go"],
    prefix: "latency-on-",
    go_files: &["latency/main.go", "latency/probes.go", "latency/shapes.go"],
};

fn main() -> io::Result<ExitCode> {
    let words: Vec<String> = std::env::args().skip(1).filter(|word| word != "--bench").collect();
    if words.first().is_some_and(|word| word == contestant::COMPETE) {
        let arguments = Arguments::of_process();
        let runtime = fescue::Runtime::builder().workers(arguments.workers).build()?;
        assert!(runtime.run(fescue::thread::is_green));
        trial::run(&runtime, &arguments);
    }
    if !words.iter().all(|word| SHAPES.contains(&word.as_str())) {
        eprintln!("name any of these shapes, or none for all: {}", SHAPES.join(" "));
        return Ok(ExitCode::FAILURE);
    }
    let is_chosen = |shape: &&str| words.is_empty() || words.iter().any(|word| word == shape);
    let shapes: Vec<&str> = SHAPES.into_iter().filter(is_chosen).collect();
    let scratch = Path::new(env!("CARGO_TARGET_TMPDIR"));
    let contestants = contestant::prepare_all(&PEERS, scratch)?;
    let end = if io::stderr().is_terminal() { "\x1b[K\r" } else { "\n" };
    let mut runs: Vec<Run> = Vec::new();
    for (index, shape) in shapes.iter().enumerate() {
        for workers in WORKER_COUNTS {
            for threads in THREAD_COUNTS {
                eprint!(
                    "[{}/{}] {threads} threads of {shape} on {workers}{end}",
                    index + 1,
                    shapes.len()
                );
                runs.extend(contestants.iter().map(|one| measure(one, shape, threads, workers)));
            }
        }
    }
    let names: Vec<&str> = contestants.iter().map(|one| one.name).collect();
    let (summary, detail) = (results::summary(&runs, &shapes, &names), results::detail(&runs));
    let files = ["latency.md", "latency-detail.md"].map(|name| scratch.join(name));
    std::fs::write(&files[0], &summary)?;
    std::fs::write(&files[1], &detail)?;
    println!("\n{detail}\n{summary}\nwritten to {} and {}", files[0].display(), files[1].display());
    Ok(ExitCode::SUCCESS)
}

fn measure(one: &Contestant, shape: &'static str, threads: usize, workers: usize) -> Run {
    let mut command = one.command(&[shape, &threads.to_string()], workers, None);
    let output = contestant::succeed(&mut command)
        .inspect_err(|error| eprintln!("\n{} fails {shape}: {error}", one.name))
        .ok();
    Run { contestant: one.name, shape, threads, workers, output }
}
