//! How fescue's costs grow, and what its promise costs: `cargo bench --bench scale [-- SECTION...]`.
//!
//! Each row is measured in a fresh process, since pooled stacks would flatter the next.

mod growth;
mod promise;
mod spread;

use std::env;
use std::io;
use std::process::{Command, ExitCode};
use std::time::Instant;

const ROW: &str = "--row";

struct Section {
    name: &'static str,
    heading: &'static str,
    cases: &'static [&'static str],
    /// Returns the cells after the first.
    measure: fn(&str) -> Vec<String>,
}

const SECTIONS: [Section; 7] = [
    growth::GROWTH,
    growth::CHURN,
    growth::BURST,
    spread::SPREAD,
    promise::LIBRARIES,
    promise::HOOKS,
    promise::START,
];

fn nanos_each(operations: usize, work: impl FnOnce()) -> f64 {
    let start = Instant::now();
    work();
    start.elapsed().as_nanos() as f64 / operations as f64
}

fn median_of_five(mut measure: impl FnMut() -> f64) -> f64 {
    let mut figures: [f64; 5] = std::array::from_fn(|_: usize| measure());
    figures.sort_by(f64::total_cmp);
    figures[2]
}

/// The median of each, taken by turns so that a slow spell of the machine hits both alike.
fn medians_by_turns(mut measures: [&mut dyn FnMut() -> f64; 2]) -> [f64; 2] {
    const ROUNDS: usize = 11;
    let rounds: [[f64; 2]; ROUNDS] =
        std::array::from_fn(|_: usize| measures.each_mut().map(|measure| measure()));
    [0, 1].map(|which| {
        let mut figures: [f64; ROUNDS] = rounds.map(|round| round[which]);
        figures.sort_by(f64::total_cmp);
        figures[ROUNDS / 2]
    })
}

fn main() -> io::Result<ExitCode> {
    let words: Vec<String> = env::args().skip(1).filter(|word| word != "--bench").collect();
    let named = |name: &String| SECTIONS.iter().find(|section| section.name == name);
    if let [flag, name, case] = &words[..]
        && flag == ROW
        && let Some(section) = named(name)
    {
        println!("| {case} | {} |", (section.measure)(case).join(" | "));
        return Ok(ExitCode::SUCCESS);
    }
    let Some(chosen) = words.iter().map(named).collect::<Option<Vec<&Section>>>() else {
        eprintln!(
            "name any of these sections, or none for all: {}",
            SECTIONS.map(|s| s.name).join(" ")
        );
        return Ok(ExitCode::FAILURE);
    };
    for section in if chosen.is_empty() { SECTIONS.iter().collect() } else { chosen } {
        println!(
            "\n| {} |\n|---|{}",
            section.heading,
            "--:|".repeat(section.heading.matches('|').count())
        );
        for case in section.cases {
            if !Command::new(env::current_exe()?)
                .args([ROW, section.name, case])
                .status()?
                .success()
            {
                return Ok(ExitCode::FAILURE);
            }
        }
    }
    Ok(ExitCode::SUCCESS)
}
