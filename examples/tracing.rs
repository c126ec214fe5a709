//! Prints the scheduler's events, and a span of the program's own, through tracing-subscriber.

use std::io;
use std::time::Duration;

use fescue::thread::{self, Builder};
use fescue::{Runtime, inspect};
use tracing::{Level, info, info_span};

/// The span stays with its green thread, while the other uses the same worker.
fn job(number: u32) {
    let _span = info_span!("job", number).entered();
    info!("begins");
    thread::sleep(Duration::from_millis(1));
    info!("ends");
}

fn two_jobs() -> io::Result<()> {
    thread::scope(|scope| {
        for (number, name) in [(1, "first"), (2, "second")] {
            Builder::new().name(name.into()).spawn_scoped(scope, move || job(number))?;
        }
        Ok(())
    })
}

fn main() -> io::Result<()> {
    // A runtime asks as it starts whether anybody wants its events, so this comes first.
    tracing_subscriber::fmt().with_max_level(Level::TRACE).without_time().with_ansi(false).init();
    let runtime = Runtime::builder().workers(1).build()?;
    // The scheduler's events are buffered. The end of a recording delivers them, before `main` ends.
    inspect::record(|| runtime.run(two_jobs)).0
}
