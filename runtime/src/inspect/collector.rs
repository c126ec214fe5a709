//! Drains the workers' trace buffers into the sinks: a trace file, `tracing`, and recordings.
//!
//! Events are buffered, and an OS thread collects them, only while there is a sink.

use std::collections::HashMap;
use std::io;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use super::chrome::ChromeTrace;
use super::recording::{Event, Recording};
use super::{snapshots, trace_file};
use crate::metrics::{self, Counter, EventKind, TraceEvent};
use crate::sys::process::PerProcess;
use crate::sys::{self, Nanos};
use crate::task::{Task, ThreadId};
use crate::tuning::TRACE_INTERVAL;

/// The target of the events that `tracing` gets.
const TARGET: &str = "fescue::scheduler";

type Names = HashMap<ThreadId, Box<str>>;

/// The names of the live threads. It has its own lock, so that `spawn` never waits for a sink. Lock
/// it after `SINKS`, never before.
static NAMES: PerProcess<Mutex<Names>> = PerProcess::new(Mutex::default);

static SINKS: PerProcess<Mutex<Sinks>> = PerProcess::new(Mutex::default);

/// Not in `SINKS`, so that a forked child leaves its parent's file alone.
static HAS_OPENED_FILE: AtomicBool = AtomicBool::new(false);

#[derive(Default)]
struct Sinks {
    /// With the time at which it began.
    file: Option<(Nanos, ChromeTrace)>,
    has_subscriber: bool,
    /// By serial number, with the time at which each began.
    recordings: HashMap<u64, (Nanos, Recording)>,
    last_serial: u64,
    has_collector: bool,
    dropped: u64,
    /// Threads that were seen to exit. Another trace buffer may still hold earlier events of theirs.
    exited: Vec<ThreadId>,
    /// Swapped for each trace buffer's contents in turn, so that their memory is reused.
    empty_buffer: Vec<TraceEvent>,
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

#[cold]
pub(crate) fn remember_name(task: &Task) {
    if let Some(name) = task.name() {
        lock(&NAMES).insert(task.id(), name.into());
    }
}

/// For a runtime that starts: opens the file that `FESCUE_TRACE` names, and sees whether a
/// subscriber wants scheduler events.
pub(crate) fn trace_if_asked() -> io::Result<()> {
    let path = trace_file::wanted();
    let has_subscriber = tracing::enabled!(target: TARGET, tracing::Level::TRACE);
    if path.is_none() && !has_subscriber {
        return Ok(());
    }
    let mut sinks = lock(&SINKS);
    if let Some(path) = path
        && !HAS_OPENED_FILE.load(Relaxed)
    {
        let file = ChromeTrace::create(&path, trace_file::limit()?).map_err(|error| {
            let message =
                format!("FESCUE_TRACE is {path:?}, which cannot be written: {error}; name another file, or unset it");
            io::Error::new(error.kind(), message)
        })?;
        sinks.file = Some((sys::now(), file));
        HAS_OPENED_FILE.store(true, Relaxed);
        finish_file_at_exit();
    }
    sinks.has_subscriber |= has_subscriber;
    sinks.update();
    Ok(())
}

fn finish_file_at_exit() {
    extern "C" fn finish() {
        let mut sinks = lock(&SINKS);
        // The exiting thread's thread-locals, which a subscriber may need, are gone.
        sinks.has_subscriber = false;
        sinks.collect();
        sinks.use_file(|_, file| file.finish());
        sinks.file = None;
    }
    sys::at_exit(finish);
}

/// A recording under way.
pub(super) struct ActiveRecording(u64);

impl ActiveRecording {
    pub(super) fn start() -> ActiveRecording {
        let mut sinks = lock(&SINKS);
        sinks.last_serial += 1;
        let serial = sinks.last_serial;
        sinks.recordings.insert(serial, (sys::now(), Recording::default()));
        sinks.update();
        ActiveRecording(serial)
    }

    pub(super) fn stop(self) -> Recording {
        let mut sinks = lock(&SINKS);
        sinks.collect();
        let mut recording = sinks.recordings.remove(&self.0).unwrap_or_default().1;
        drop(sinks);
        recording.events.sort_by_key(|event| event.time);
        recording
    }
}

impl Drop for ActiveRecording {
    fn drop(&mut self) {
        let mut sinks = lock(&SINKS);
        sinks.recordings.remove(&self.0);
        sinks.update();
    }
}

fn collect_while_wanted() {
    loop {
        std::thread::sleep(Duration::from_nanos(TRACE_INTERVAL));
        let mut sinks = lock(&SINKS);
        if !metrics::is_tracing() {
            sinks.has_collector = false;
            return;
        }
        sinks.collect();
    }
}

impl Sinks {
    /// Turns tracing on if there is a sink, and off if there is none.
    fn update(&mut self) {
        let is_wanted = self.file.is_some() || self.has_subscriber || !self.recordings.is_empty();
        if is_wanted == metrics::is_tracing() {
            return;
        }
        lock(&NAMES).clear();
        metrics::set_tracing(is_wanted);
        (self.dropped, self.empty_buffer) = (metrics::total(Counter::DroppedEvents), Vec::new());
        if is_wanted {
            snapshots::all_threads()
                .filter_map(|snapshot| snapshot.task)
                .for_each(|task| remember_name(&task));
            // Without a collector the trace buffers just fill up, and the loss is counted.
            self.has_collector = self.has_collector
                || crate::scheduler::start_background_thread("fescue-trace", collect_while_wanted)
                    .is_ok();
        }
    }

    fn collect(&mut self) {
        if !metrics::is_tracing() {
            return;
        }
        let mut events = Vec::new();
        for (worker, worker_metrics) in metrics::all() {
            self.empty_buffer =
                worker_metrics.trace.collect(std::mem::take(&mut self.empty_buffer));
            events.extend(self.empty_buffer.drain(..).map(|event| (worker, event)));
        }
        events.sort_by_key(|(_, event)| event.at);
        let exited = std::mem::take(&mut self.exited);
        for (worker, event) in events {
            self.deliver(worker, event);
        }
        exited.iter().for_each(|thread| drop(lock(&NAMES).remove(thread)));
        let dropped = metrics::total(Counter::DroppedEvents) - self.dropped;
        if dropped > 0 {
            self.dropped += dropped;
            self.recordings.values_mut().for_each(|(_, all)| all.dropped += dropped);
            self.use_file(|began, file| {
                file.note_dropped(dropped, Duration::from_nanos(sys::now() - began))
            });
            if self.has_subscriber {
                sys::ignoring_panic(|| {
                    tracing::warn!(target: TARGET, dropped, "events came faster than they could be collected");
                });
            }
        }
        self.use_file(|_, file| file.flush());
    }

    fn deliver(&mut self, worker: Option<usize>, TraceEvent { at, thread, kind }: TraceEvent) {
        let name = lock(&NAMES).get(&thread).cloned();
        let since = |began: Nanos| {
            Some(Event { time: Duration::from_nanos(at.checked_sub(began)?), worker, thread, kind })
        };
        for (began, recording) in self.recordings.values_mut() {
            recording.events.extend(since(*began));
            if let Some(name) = &name {
                recording.names.entry(thread).or_insert_with(|| name.clone());
            }
        }
        self.use_file(|began, file| {
            since(began).map_or(Ok(()), |event| file.write(&event, name.as_deref()))
        });
        if self.has_subscriber {
            let (name, by, reason) = (name.as_deref(), kind.cause(), kind.reason());
            sys::ignoring_panic(|| {
                tracing::trace!(target: TARGET, at_ns = at, worker, thread = thread.number(), name, by, reason, "{}", kind.word());
            });
        }
        if kind == EventKind::Exit && name.is_some() {
            self.exited.push(thread);
        }
    }

    /// Gives the file up, with a message, if it can no longer be written.
    fn use_file(&mut self, write: impl FnOnce(Nanos, &mut ChromeTrace) -> io::Result<()>) {
        if let Some((began, file)) = &mut self.file
            && let Err(error) = write(*began, file)
        {
            let path = &file.path;
            let has_remedy =
                error.kind() == io::ErrorKind::FileTooLarge && error.raw_os_error().is_none();
            let remedy = if has_remedy {
                ""
            } else {
                "; free some space, or set FESCUE_TRACE to another file"
            };
            sys::write_to_stderr(
                format!("fescue: the trace in {path:?} ends here: {error}{remedy}\n").as_bytes(),
            );
            self.file = None;
        }
    }
}
