//! What a logger writes, kept in memory so that it can be checked.

use std::io::{self, Write};
use std::sync::Mutex;

static WRITTEN: Mutex<Vec<u8>> = Mutex::new(Vec::new());

pub struct Transcript;

impl Transcript {
    /// Asserts that exactly these lines were written, in any order and with any padding.
    pub fn assert_lines(expected: impl Iterator<Item = String>) {
        let written = String::from_utf8(WRITTEN.lock().unwrap().clone()).unwrap();
        let unpadded = |line: &str| line.split_whitespace().collect::<Vec<_>>().join(" ");
        let mut written: Vec<String> = written.lines().map(unpadded).collect();
        let mut expected: Vec<String> = expected.collect();
        written.sort_unstable();
        expected.sort_unstable();
        for (written, expected) in written.iter().zip(&expected) {
            assert_eq!(written, expected);
        }
        assert_eq!(written.len(), expected.len());
    }
}

impl Write for Transcript {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        WRITTEN.lock().unwrap().write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
