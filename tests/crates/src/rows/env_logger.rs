//! env_logger, which formats each record in a thread-local buffer.

use std::io::Write;
use std::thread;

use env_logger::{Builder, Target};

use super::{Check, Row};
use crate::crowd::{self, THREADS, name_of};
use crate::transcript::Transcript;

pub const ROW: Row =
    Row { name: "env_logger", crates: &["env_logger"], check: Check::Adopted(check), limit: None };

/// Enough that each thread uses its buffer again.
const RECORDS: usize = 10;

fn check() -> String {
    Builder::new()
        .parse_filters("info")
        .target(Target::Pipe(Box::new(Transcript)))
        .format(|line, record| {
            write!(line, "{} ", thread::current().name().unwrap())?;
            // Other threads now run on this worker, and would spoil a buffer that they shared.
            thread::yield_now();
            writeln!(line, "{}", record.args())
        })
        .init();
    crowd::run(|number| {
        for record in 0..RECORDS {
            log::info!("{number}.{record}");
            log::debug!("filtered out");
        }
    });
    Transcript::assert_lines((0..THREADS).flat_map(|number| {
        (0..RECORDS).map(move |record| format!("{} {number}.{record}", name_of(number)))
    }));
    format!("Each thread logs {RECORDS} records. Each line is whole, and has its own thread's name")
}
