//! fescue beside std threads, may, tokio and Go: `cargo bench --bench compare [-- WORKLOAD...]`.
//!
//! It builds the peers, runs every contestant as a process of its own, and writes a table and a
//! chart to `target/tmp`. This program is also fescue's contestant.

mod chart;
mod contestant;
mod entrants;
mod open_loop;
mod plan;
mod results;
mod run;

use std::io::{self, IsTerminal};
use std::path::Path;
use std::process::ExitCode;

use contestant::{Contestant, Peers};
use results::{Row, Sample, WORKLOADS, Workload};

const ROUNDS: usize = 5;
const PEERS: Peers =
    Peers { names: &results::PEERS, prefix: "on-", go_files: &["main.go", "everyday.go"] };
/// The argument that has fescue's contestant use std's locks and channels.
const STD_SYNC: &str = "--std-sync";

fn main() -> io::Result<ExitCode> {
    let words: Vec<String> = std::env::args().skip(1).filter(|word| word != "--bench").collect();
    if words.first().is_some_and(|word| word == contestant::COMPETE) {
        return entrants::compete(words.iter().any(|word| word == STD_SYNC));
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
    for (index, workload) in chosen.iter().enumerate() {
        let progress = format!("[{}/{}]", index + 1, chosen.len());
        let [one, two] = [1, 2].map(|workers| measure(workload, workers, &contestants, &progress));
        rows.extend(one.into_iter().zip(two).flat_map(<[Row; 2]>::from));
    }
    let table = results::table(&rows);
    let files = ["compare.md", "compare.svg"].map(|name| scratch.join(name));
    std::fs::write(&files[0], &table)?;
    std::fs::write(&files[1], chart::draw(&rows))?;
    println!("\n{table}\nwritten to {} and {}", files[0].display(), files[1].display());
    Ok(ExitCode::SUCCESS)
}

/// The contestants take turns within each round, so that a slow spell of the machine hits all alike.
/// fescue is the first of them. Returns a row for each way in which it is run.
fn measure(
    workload: &Workload,
    workers: usize,
    contestants: &[Contestant],
    progress: &str,
) -> Vec<Row> {
    let Workload { name, unit, has_sync, without } = *workload;
    let labels: Vec<String> = match has_sync {
        true => vec![format!("{name}, std::sync"), format!("{name}, fescue::sync")],
        false => vec![name.into()],
    };
    let ported = has_sync.then(|| (&contestants[0], vec![STD_SYNC, name]));
    let others = contestants.iter().filter(|one| !without.contains(&one.name));
    let entries: Vec<(&Contestant, Vec<&str>)> =
        ported.into_iter().chain(others.map(|one| (one, vec![name]))).collect();
    let mut figures: Vec<Option<Vec<f64>>> = vec![Some(Vec::new()); entries.len()];
    let end = if io::stderr().is_terminal() { "\x1b[K\r" } else { "\n" };
    for round in 1..=ROUNDS {
        eprint!("{progress} {name} on {workers}, round {round} of {ROUNDS}{end}");
        for ((contestant, arguments), figures) in entries.iter().zip(&mut figures) {
            let Some(all) = figures else { continue };
            match run::once(contestant, arguments, workers) {
                Ok(figure) => all.push(figure),
                Err(error) => {
                    eprintln!("\n{} fails {name}: {error}", contestant.name);
                    *figures = None;
                }
            }
        }
    }
    let samples = figures.into_iter().map(|figures| figures.map(Sample::of));
    let mut own: Vec<(&str, Option<Sample>)> =
        entries.iter().map(|entry| entry.0.name).zip(samples).collect();
    let peers = own.split_off(labels.len());
    let row = |(label, (_, own))| Row { label, unit, workers, own, peers: peers.clone() };
    labels.into_iter().zip(own).map(row).collect()
}
