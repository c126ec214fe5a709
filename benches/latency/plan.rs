//! What every Rust contestant shares: the shapes, their sizes, and how a run is asked for.
//!
//! A contestant is started as `PROGRAM --compete SHAPE THREADS WORKERS`. It prints one figure on
//! each line, after the figure's name. The Go program repeats these sizes.

use std::time::Duration;

pub const SHAPES: [&str; 8] =
    ["spinners", "yielders", "pairs", "pipelines", "barriers", "trees", "chains", "nappers"];

/// The work between two yields, and between two steps of a spinner.
pub const YIELDER_MICROS: u64 = 10;
/// The work of a pipeline's stage, a barrier's round, a tree's node and a chain's link.
pub const STEP_MICROS: u64 = 3;
pub const NAPPER_MICROS: u64 = 300;
pub const NAP: Duration = Duration::from_micros(1);
pub const STAGES: usize = 5;
/// Small, so that the stages often block.
pub const CHANNEL_SLOTS: usize = 4;
/// The threads of one tree. Pairs and pipelines divide it, so any multiple suits every shape.
pub const TREE_SIZE: usize = 10;

pub struct Arguments {
    pub shape: &'static str,
    pub threads: usize,
    pub workers: usize,
}

impl Arguments {
    /// Ends the process with the usage if the command line is wrong.
    pub fn of_process() -> Arguments {
        let words: Vec<String> = std::env::args().filter(|word| word != "--bench").collect();
        Arguments::parse(&words).unwrap_or_else(|| {
            eprintln!("usage: PROGRAM --compete SHAPE THREADS WORKERS");
            eprintln!("THREADS is a multiple of {TREE_SIZE}; the shapes are {}", SHAPES.join(" "));
            std::process::exit(2)
        })
    }

    fn parse(words: &[String]) -> Option<Arguments> {
        let [.., shape, threads, workers] = words else { return None };
        let positive = |word: &str| word.parse::<usize>().ok().filter(|&number| number > 0);
        Some(Arguments {
            shape: SHAPES.into_iter().find(|name| name == shape)?,
            threads: positive(threads).filter(|threads| threads.is_multiple_of(TREE_SIZE))?,
            workers: positive(workers)?,
        })
    }
}
