//! Collects what the process logs through `tracing`.

use std::io::{self, Write};
use std::sync::Mutex;

static TEXT: Mutex<String> = Mutex::new(String::new());

pub struct Collector;

impl Write for Collector {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        TEXT.lock().unwrap().push_str(str::from_utf8(bytes).unwrap());
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Sets the subscriber of the whole process.
pub fn collect() {
    tracing_subscriber::fmt().without_time().with_ansi(false).with_writer(|| Collector).init();
}

pub fn lines_with(part: &str) -> Vec<String> {
    TEXT.lock().unwrap().lines().filter(|line| line.contains(part)).map(String::from).collect()
}
