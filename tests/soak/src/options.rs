//! The command line.

use std::hash::{BuildHasher, RandomState};

pub const USAGE: &str = "usage: soak [--seed NUMBER] [--seconds NUMBER] [--workers NUMBER]
The defaults are a random seed, 20 seconds and 2 workers.";

pub struct Options {
    pub seed: u64,
    pub seconds: u64,
    pub workers: usize,
}

impl Options {
    pub fn parse(mut arguments: impl Iterator<Item = String>) -> Option<Options> {
        let seed = RandomState::new().hash_one(());
        let mut options = Options { seed, seconds: 20, workers: 2 };
        while let Some(flag) = arguments.next() {
            let value = arguments.next()?;
            match flag.as_str() {
                "--seed" => options.seed = value.parse().ok()?,
                "--seconds" => options.seconds = value.parse().ok()?,
                "--workers" => options.workers = value.parse().ok()?,
                _ => return None,
            }
        }
        Some(options)
    }
}
