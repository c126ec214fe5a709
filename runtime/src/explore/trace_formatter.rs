//! Formats the trace of a failed schedule: which thread did what, at which line.
//!
//! No address appears in the text, so the same schedule reads the same in every process.

#![forbid(unsafe_code)]

use std::collections::HashMap;
use std::fmt::Write;

use super::execution::End;
use super::trace::{Action, Step, Trace, TraceEntry};
use crate::task::step::{Outcome, Value};
use crate::task::wait_reason::{Site, WaitClass, WaitSnapshot};

/// A longer trace loses its middle. A livelock's end repeats itself, so less of it is shown.
const HEAD_ROWS: usize = 12;
const TAIL_ROWS: usize = 48;
const LIVELOCK_TAIL_ROWS: usize = 8;

pub(super) struct TraceFormatter<'a> {
    trace: &'a Trace,
    /// How many threads have appeared. A later one may reuse the address of an earlier.
    threads_seen: usize,
    /// Objects are numbered as they appear.
    objects: HashMap<&'static str, HashMap<usize, usize>>,
}

struct Row {
    thread: usize,
    action: String,
    site: String,
}

fn location(site: Option<Site>) -> String {
    site.map(|site| format!("{}:{}", site.file(), site.line())).unwrap_or_default()
}

impl TraceFormatter<'_> {
    pub(super) fn new(trace: &Trace) -> TraceFormatter<'_> {
        TraceFormatter { trace, threads_seen: 1, objects: HashMap::new() }
    }

    pub(super) fn name(&self, thread: usize) -> String {
        match self.trace.threads.get(thread).and_then(|traced| traced.name.as_ref()) {
            Some(name) => name.escape_debug().to_string(),
            None if thread == 0 => "main".into(),
            None => format!("thread {thread}"),
        }
    }

    /// With a space before it, unless it is empty. An object with no noun is a thread.
    fn object(&mut self, noun: &'static str, address: usize) -> String {
        match (noun, address) {
            ("", 0) => String::new(),
            ("", _) => (self.trace.threads.iter().take(self.threads_seen))
                .rposition(|traced| traced.task == address)
                .map_or(" a thread".into(), |thread| format!(" {}", self.name(thread))),
            (_, 0) => format!(" '{}'", noun.escape_debug()),
            _ => {
                let known = self.objects.entry(noun).or_default();
                let next = known.len() + 1;
                format!(" {noun} #{}", known.entry(address).or_insert(next))
            }
        }
    }

    fn value(&mut self, value: Value) -> String {
        match value {
            Value::Number(number) => number.to_string(),
            Value::Flag(flag) => flag.to_string(),
            Value::Pointer(0) => "null".into(),
            Value::Pointer(address) => self.object("pointer", address).trim_start().into(),
        }
    }

    fn outcome(&mut self, outcome: Outcome) -> String {
        match outcome {
            Outcome::Values(before, after) if before == after => self.value(before),
            Outcome::Values(before, after) => {
                format!("{} -> {}", self.value(before), self.value(after))
            }
            Outcome::Succeeded(true) => "succeeds".into(),
            Outcome::Succeeded(false) => "fails".into(),
        }
    }

    fn wait(&mut self, WaitSnapshot { noun, class, object, .. }: WaitSnapshot) -> String {
        match class {
            WaitClass::Scope => "waits for its scope's threads".into(),
            WaitClass::Foreign => {
                format!("waits for{}", self.object("std or foreign lock", object))
            }
            _ if noun == "sleep" => "sleeps".into(),
            _ if object == 0 => format!("waits in {}", noun.escape_debug()),
            _ => format!("waits for{}", self.object(noun, object)),
        }
    }

    fn step(&mut self, verb: &str, step: Step) -> String {
        format!("{verb}{}", self.object(step.kind.noun, step.object))
    }

    fn action(&mut self, action: Action) -> String {
        match action {
            Action::Does(step, None) => self.step(step.kind.verb, step),
            Action::Does(step, Some(outcome)) => {
                format!("{}: {}", self.step(step.kind.verb, step), self.outcome(outcome))
            }
            Action::WaitsTo(step, verb) => self.step(verb, step),
            Action::Waits(Some(reason)) => self.wait(reason),
            Action::Waits(None) => "waits".into(),
            Action::Spawns(child) => {
                self.threads_seen = child + 1;
                format!("spawns {}", self.name(child))
            }
            Action::Wakes => "wakes".into(),
            Action::WakesSpuriously => "wakes spuriously".into(),
            Action::TimesOut => "times out".into(),
            Action::IsPreempted => "is preempted".into(),
            Action::Panics => "panics".into(),
            Action::Ends => "ends".into(),
        }
    }

    /// For a thread that is left waiting at the end of the trace.
    pub(super) fn blocked(&mut self, thread: usize, reason: Option<WaitSnapshot>) -> String {
        let action = self.action(self.trace.describe_wait(thread, reason));
        match reason.and_then(|reason| reason.site) {
            None => format!("{} {action}", self.name(thread)),
            site => format!("{} {action} at {}", self.name(thread), location(site)),
        }
    }

    /// A row for each entry, except that consecutive equal entries share one.
    fn rows(&mut self, entries: &[TraceEntry]) -> Vec<Row> {
        let describe = |entry: &TraceEntry| (entry.thread, self.action(entry.action), entry.site);
        let described: Vec<_> = entries.iter().map(describe).collect();
        let row = |equal: &[(usize, String, Option<Site>)]| {
            let (thread, action, site) = &equal[0];
            let action = match equal.len() {
                1 => action.clone(),
                times => format!("{action} ({times} times)"),
            };
            Row { thread: *thread, action, site: location(*site) }
        };
        described.chunk_by(PartialEq::eq).map(row).collect()
    }

    /// The thread's name stands only where another thread takes over.
    pub(super) fn format(&mut self, end: &End) -> String {
        // What follows the fatal panic is only its unwinding.
        let is_fatal = |entry: &TraceEntry| matches!((entry.action, end), (Action::Panics, End::Panic(thread, _)) if *thread == entry.thread);
        let entries = &self.trace.entries;
        let length = entries.iter().rposition(is_fatal).map_or(entries.len(), |last| last + 1);
        let mut rows = self.rows(&entries[..length]);
        let tail = if matches!(end, End::Livelock) { LIVELOCK_TAIL_ROWS } else { TAIL_ROWS };
        let middle = HEAD_ROWS..rows.len().saturating_sub(tail);
        let left_out = if middle.len() > 1 { rows.drain(middle).count() } else { 0 };
        let names: Vec<String> = rows.iter().map(|row| self.name(row.thread)).collect();
        let width = |text: &String| text.chars().count();
        let name_width = names.iter().map(width).max().unwrap_or(0);
        let action_width = rows.iter().map(|row| width(&row.action)).max().unwrap_or(0);
        let (mut text, mut last_thread) = (String::new(), None);
        for (index, Row { thread, action, site }) in rows.iter().enumerate() {
            if index == HEAD_ROWS && left_out > 0 {
                let _ = writeln!(text, "  ... {left_out} more lines ...");
                last_thread = None;
            }
            let is_new = last_thread.replace(*thread) != Some(*thread);
            let name = if is_new { &names[index] } else { "" };
            let row = format!("  {name:name_width$}  {action:action_width$}  {site}");
            let _ = writeln!(text, "{}", row.trim_end());
        }
        text
    }
}
