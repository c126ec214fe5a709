//! Runs a row's process, counts its OS threads, and kills it if it hangs.
//!
//! It watches from outside, so it adds nothing to the count and works when the runtime is stuck.

use std::io::{self, BufRead, BufReader};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};
use std::{fs, thread};

use crate::rows::Outcome;

/// Many times what the slowest row takes on a busy machine.
const PATIENCE: Duration = Duration::from_secs(120);

/// Far less than the time for which an idle spare stays, so that each one is counted.
const SAMPLE_INTERVAL: Duration = Duration::from_millis(1);

/// Gives `converse` the first line that the program prints, and then closes the program's input.
/// `converse` returns the description of what was run.
pub fn run(
    mut command: Command,
    converse: impl FnOnce(String) -> io::Result<String>,
) -> Result<Outcome, String> {
    let spawned = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn();
    let mut child = spawned.map_err(|error| format!("{command:?} did not start: {error}"))?;
    let (input, output) = (child.stdin.take(), child.stdout.take().unwrap());
    let watcher = thread::spawn(move || watch(child));
    let first_line = BufReader::new(output).lines().next();
    let description = first_line.unwrap_or(Err(io::ErrorKind::UnexpectedEof.into()));
    let description = description.and_then(converse);
    drop(input);
    let os_threads = watcher.join().unwrap()?;
    Ok(Outcome { description: description.map_err(|error| error.to_string())?, os_threads })
}

/// Waits for the child to succeed, and returns the most OS threads that it had.
fn watch(mut child: Child) -> Result<usize, String> {
    let start = Instant::now();
    let mut peak = 0;
    loop {
        peak = peak.max(os_threads_of(&child));
        match child.try_wait().unwrap() {
            Some(status) if status.success() => return Ok(peak),
            Some(status) => return Err(format!("it ended with {status}")),
            None if start.elapsed() > PATIENCE => {
                child.kill().and_then(|()| child.wait()).unwrap();
                return Err(format!("it was killed after {PATIENCE:?}, at {peak} OS threads"));
            }
            None => thread::sleep(SAMPLE_INTERVAL),
        }
    }
}

fn os_threads_of(child: &Child) -> usize {
    let status = fs::read_to_string(format!("/proc/{}/status", child.id())).unwrap();
    let count = status.lines().find_map(|line| line.strip_prefix("Threads:")).unwrap();
    count.trim().parse().unwrap()
}
