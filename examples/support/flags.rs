//! The command line. Every flag is a whole number with a default and a range.

use std::ffi::OsString;
use std::num::NonZero;
use std::ops::RangeInclusive;
use std::process::exit;

use super::{NAME, output};

const MOST_WORKERS: usize = 64;

pub struct Flag {
    name: &'static str,
    meaning: &'static str,
    default: usize,
    range: RangeInclusive<usize>,
}

impl Flag {
    pub fn new(
        name: &'static str,
        meaning: &'static str,
        default: usize,
        range: RangeInclusive<usize>,
    ) -> Flag {
        Flag { name, meaning, default, range }
    }

    pub fn workers(default: usize) -> Flag {
        Flag::new("--workers", "workers for the real runs", default, 1..=MOST_WORKERS)
    }

    /// One worker for each core, but enough to contend and few enough to read a chart of.
    pub fn several_workers() -> Flag {
        Flag::workers(std::thread::available_parallelism().map_or(2, NonZero::get).clamp(2, 4))
    }

    pub fn seed() -> Flag {
        Flag::new("--seed", "the seed of all that is drawn at random", 1, 0..=u32::MAX as usize)
    }

    fn accepts(&self) -> String {
        format!("from {} to {}", self.range.start(), self.range.end())
    }

    fn parse(&self, text: Option<&str>) -> Result<usize, String> {
        let (name, accepts) = (self.name, self.accepts());
        let text = text.ok_or(format!("{name} needs a whole number {accepts}"))?;
        let value: Option<usize> = text.parse().ok().filter(|n| self.range.contains(n));
        value.ok_or(format!("{name} is {text:?}, but accepts a whole number {accepts}"))
    }
}

fn usage(purpose: &str, flags: &[Flag]) -> String {
    let mut text = format!("usage: {NAME} [FLAG NUMBER]...\n\n{purpose}\n\n");
    for flag @ Flag { name, meaning, default, .. } in flags {
        text += &format!("  {name:14}  {meaning}, {} (default {default})\n", flag.accepts());
    }
    text + "  --help          print this"
}

/// Ends the process on `--help`, and with status 2 on anything that it cannot accept.
pub fn read<const N: usize>(purpose: &str, flags: &[Flag; N]) -> [usize; N] {
    let words: Vec<String> =
        std::env::args_os().skip(1).map(|word| word.to_string_lossy().into()).collect();
    if words.iter().any(|word| word == "--help" || word == "-h") {
        output::line(usage(purpose, flags));
        exit(0);
    }
    parse(&words, flags).unwrap_or_else(|complaint| {
        output::complain(format!("{complaint}\n\n{}", usage(purpose, flags)));
        exit(2)
    })
}

fn parse<const N: usize>(words: &[String], flags: &[Flag; N]) -> Result<[usize; N], String> {
    let mut values = flags.each_ref().map(|flag| flag.default);
    let mut words = words.iter();
    while let Some(word) = words.next() {
        let (name, value): (&str, Option<&str>) = match word.split_once('=') {
            Some((name, value)) => (name, Some(value)),
            None => (word, words.next().map(String::as_str)),
        };
        let index = flags.iter().position(|flag| flag.name == name);
        let index = index.ok_or(format!("{name:?} is not one of its flags"))?;
        values[index] = flags[index].parse(value)?;
    }
    Ok(values)
}
