//! A runtime's settings: their defaults, their limits, and the environment variables behind them.

use std::env;
use std::io;
use std::ops::RangeInclusive;
#[cfg(green)]
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use crate::sys::{self, Nanos, processors};
use crate::tuning::DEFAULT_SLICE;

/// Anything larger is a mistake, such as a negative number cast to a size.
pub(crate) const LARGEST_STACK: u64 = 64 << 30;

/// std's default.
const STACK_SIZE: usize = 2 << 20;

/// A number that a builder method or an environment variable sets.
struct Setting {
    method: &'static str,
    variable: &'static str,
    unit: &'static str,
    accepts: RangeInclusive<u64>,
}

const WORKERS: Setting =
    Setting { method: "workers", variable: "FESCUE_WORKERS", unit: "workers", accepts: 1..=4096 };

/// Below the least, a worker would do little but handle preemption signals. The most is an hour.
const SLICE: Setting = Setting {
    method: "slice",
    variable: "FESCUE_SLICE_US",
    unit: "microseconds",
    accepts: 20..=3_600_000_000,
};

const MAX_SPARES: Setting = Setting {
    method: "max_spares",
    variable: "FESCUE_MAX_SPARES",
    unit: "spare workers",
    accepts: 0..=32_768,
};

/// What the user has asked for in code. The rest comes from the environment.
#[derive(Clone, Debug, Default)]
pub(crate) struct Options {
    pub(crate) workers: Option<usize>,
    pub(crate) slice: Option<Duration>,
    pub(crate) stack_size: Option<usize>,
    pub(crate) max_spares: Option<usize>,
    pub(crate) cooperative: bool,
    pub(crate) prefers_green: bool,
    #[cfg_attr(not(green), allow(dead_code))]
    pub(crate) signal: Option<i32>,
}

// The OS-thread back end checks them all, and uses only the stack size.
#[cfg_attr(not(green), allow(dead_code))]
pub(crate) struct Config {
    pub(crate) workers: usize,
    pub(crate) slice: Nanos,
    pub(crate) stack_size: usize,
    pub(crate) max_spares: Option<usize>,
    pub(crate) preemption: bool,
    /// Zero until the process's preemption signal has been chosen.
    pub(crate) signal: i32,
}

#[cfg(green)]
impl Config {
    /// The unit in which woken threads and all others take turns.
    pub(crate) fn quantum(&self) -> Nanos {
        self.slice / crate::tuning::QUANTA_PER_SLICE
    }

    /// The longest that an awake worker goes unwatched by the monitor.
    pub(crate) fn scan_period(&self) -> Nanos {
        self.slice.min(crate::tuning::LONGEST_SCAN_PERIOD)
    }
}

impl Options {
    pub(crate) fn resolve(&self) -> io::Result<Config> {
        let widen = |count: usize| count as u64;
        let micros = |slice: Duration| sys::nanos(slice) / 1_000;
        let cores = widen(processors()).min(*WORKERS.accepts.end());
        // As in std, a value that is no number is ignored.
        let min_stack = || env::var("RUST_MIN_STACK").ok()?.parse().ok();
        Ok(Config {
            workers: WORKERS.resolve(self.workers.map(widen))?.unwrap_or(cores) as usize,
            slice: SLICE
                .resolve(self.slice.map(micros))?
                .map_or(DEFAULT_SLICE, |micros| micros * 1_000),
            stack_size: check_stack_size(self.stack_size.or_else(min_stack).unwrap_or(STACK_SIZE))?,
            max_spares: MAX_SPARES.resolve(self.max_spares.map(widen))?.map(|cap| cap as usize),
            preemption: !self.cooperative,
            signal: 0,
        })
    }
}

impl Setting {
    fn resolve(&self, requested: Option<u64>) -> io::Result<Option<u64>> {
        let accepted = |value: &u64| self.accepts.contains(value);
        let accepts = || {
            format!(
                "a whole number of {} from {} to {}",
                self.unit,
                self.accepts.start(),
                self.accepts.end()
            )
        };
        match requested {
            Some(value) if accepted(&value) => Ok(Some(value)),
            Some(value) => Err(invalid(format!(
                "RuntimeBuilder::{} was given {value} {}, but accepts {}",
                self.method,
                self.unit,
                accepts()
            ))),
            None => {
                let parse = |text: &str| text.parse().ok().filter(accepted);
                variable(self.variable, accepts, parse)
            }
        }
    }
}

#[cfg(green)]
static IO_HOOKS: AtomicBool = AtomicBool::new(true);

/// Reads `FESCUE_IO_HOOKS`, which holds for the whole process.
#[cfg(green)]
pub(crate) fn read_io_hooks() -> io::Result<()> {
    let parse = |text: &str| match text.to_ascii_lowercase().as_str() {
        "on" => Some(true),
        "off" => Some(false),
        _ => None,
    };
    IO_HOOKS
        .store(variable("FESCUE_IO_HOOKS", || "on or off".into(), parse)?.unwrap_or(true), Relaxed);
    Ok(())
}

#[cfg(green)]
#[inline]
pub(crate) fn has_io_hooks() -> bool {
    IO_HOOKS.load(Relaxed)
}

/// The value of the environment variable `name`, unless it is unset or blank.
pub(crate) fn variable<T>(
    name: &str,
    accepts: impl FnOnce() -> String,
    parse: impl FnOnce(&str) -> Option<T>,
) -> io::Result<Option<T>> {
    let value = env::var_os(name).unwrap_or_default();
    match value.to_string_lossy().trim() {
        "" => Ok(None),
        text => parse(text)
            .map(Some)
            .ok_or_else(|| invalid(format!("{name} is {text:?}, but accepts {}", accepts()))),
    }
}

pub(crate) fn invalid(message: String) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidInput, message)
}

#[inline]
pub(crate) fn check_stack_size(size: usize) -> io::Result<usize> {
    if size as u64 <= LARGEST_STACK {
        return Ok(size);
    }
    Err(invalid(format!(
        "a stack size of {size} bytes is too large; ask for at most {} GiB, with stack_size or \
         RUST_MIN_STACK",
        LARGEST_STACK >> 30
    )))
}
