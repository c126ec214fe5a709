//! Writes events in the Chrome trace format, which Perfetto opens: a track for each worker.
//!
//! The file is a JSON array. Viewers accept one without its closing bracket, so the trace of a
//! process that crashed can still be opened.

use std::collections::HashSet;
use std::fmt::{self, Write as _};
use std::io::{self, BufWriter, Write};
use std::path::{Path, PathBuf};
use std::time::Duration;

use super::recording::{Event, Turn, TurnBuilder};
use super::trace_file;
use crate::metrics::EventKind;
use crate::sys::own_file::OwnFile;

/// For what is still buffered, and the last events.
const ROOM_TO_END: u64 = 32 << 10;

pub(super) struct ChromeTrace {
    pub(super) path: PathBuf,
    file: BufWriter<OwnFile>,
    limit: u64,
    turns: TurnBuilder,
    tracks: HashSet<usize>,
}

/// Text as a JSON string.
struct Quoted<'a>(&'a str);

impl fmt::Display for Quoted<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_char('"')?;
        self.0.chars().try_for_each(|c| match c {
            _ if c.is_control() || "\"\\<>&".contains(c) => write!(f, "\\u{:04x}", u32::from(c)),
            _ => f.write_char(c),
        })?;
        f.write_char('"')
    }
}

/// A time as microseconds, exact to the nanosecond.
struct Micros(Duration);

impl fmt::Display for Micros {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}.{:03}", self.0.as_micros(), self.0.subsec_nanos() % 1000)
    }
}

impl ChromeTrace {
    pub(super) fn create(path: &Path, limit: u64) -> io::Result<ChromeTrace> {
        let (path, file) = trace_file::create(path)?;
        let mut file = BufWriter::new(OwnFile::new(file)?);
        write!(file, r#"[{{"ph":"M","name":"process_name","pid":1,"args":{{"name":"fescue"}}}}"#)?;
        file.flush()?;
        Ok(ChromeTrace { path, limit, file, turns: TurnBuilder::default(), tracks: HashSet::new() })
    }

    pub(super) fn write(&mut self, event: &Event, name: Option<&str>) -> io::Result<()> {
        if self.file.get_ref().written + ROOM_TO_END >= self.limit {
            self.begin("i", "the trace is cut short here", 0)?;
            write!(self.file, r#""ts":{},"s":"g"}}"#, Micros(event.time))?;
            self.finish()?;
            let message = format!(
                "it has reached {} MiB, and later events are left out; raise FESCUE_TRACE_MIB",
                self.limit >> 20
            );
            return Err(io::Error::new(io::ErrorKind::FileTooLarge, message));
        }
        let track = event.worker.map_or(0, |worker| worker + 1);
        if self.tracks.insert(track) {
            let title = event.worker.map_or("other OS threads".into(), |w| format!("worker {w}"));
            self.begin("M", "thread_name", track)?;
            write!(self.file, r#""args":{{"name":"{title}"}}}}"#)?;
        }
        let (number, word) = (event.thread.number(), event.kind.word());
        if let Some(Turn { start, end, .. }) = self.turns.feed(event) {
            self.begin("X", name.unwrap_or(&format!("thread {number}")), track)?;
            write!(self.file, r#""ts":{},"dur":{},"#, Micros(start), Micros(end - start))?;
            let reason = Quoted(event.kind.reason().unwrap_or_default());
            write!(
                self.file,
                r#""args":{{"thread":{number},"ended by":"{word}","reason":{reason}}}}}"#
            )
        } else if matches!(
            event.kind,
            EventKind::Spawn { .. } | EventKind::Unpark { .. } | EventKind::Steal
        ) {
            let by = event.kind.cause().map_or("null".into(), |by| by.to_string());
            self.begin("i", word, track)?;
            write!(
                self.file,
                r#""ts":{},"s":"t","args":{{"thread":{number},"by":{by}}}}}"#,
                Micros(event.time)
            )
        } else {
            Ok(())
        }
    }

    fn begin(&mut self, phase: &str, name: &str, track: usize) -> io::Result<()> {
        write!(
            self.file,
            ",\n{{\"ph\":\"{phase}\",\"name\":{},\"pid\":1,\"tid\":{track},",
            Quoted(name)
        )
    }

    pub(super) fn note_dropped(&mut self, count: u64, time: Duration) -> io::Result<()> {
        self.begin("i", "events dropped", 0)?;
        write!(self.file, r#""ts":{},"s":"g","args":{{"count":{count}}}}}"#, Micros(time))
    }

    pub(super) fn flush(&mut self) -> io::Result<()> {
        self.file.flush()
    }

    pub(super) fn finish(&mut self) -> io::Result<()> {
        writeln!(self.file, "]").and_then(|()| self.flush())
    }
}
