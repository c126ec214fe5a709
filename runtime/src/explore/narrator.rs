//! Puts a story into words: who did what, at which line.
//!
//! No address appears in them, so the same schedule reads the same in every process.

use std::collections::HashMap;
use std::fmt::Write;

use super::execution::End;
use super::story::{Deed, Line, Step, Story};
use crate::task::step::{Outcome, Value};
use crate::task::wait_reason::{Site, WaitClass, WaitSnapshot};

/// A longer story loses its middle. The end of a livelock says the same over and over.
const OPENING_ROWS: usize = 12;
const CLOSING_ROWS: usize = 48;
const CLOSING_ROWS_OF_A_LIVELOCK: usize = 8;

pub(super) struct Narrator<'a> {
    story: &'a Story,
    /// How many threads have appeared. A later one may reuse the address of an earlier.
    introduced: usize,
    /// Objects are numbered as they appear.
    objects: HashMap<&'static str, HashMap<usize, usize>>,
}

struct Row {
    thread: usize,
    deed: String,
    site: String,
}

fn place(site: Option<Site>) -> String {
    site.map(|site| format!("{}:{}", site.file(), site.line())).unwrap_or_default()
}

impl Narrator<'_> {
    pub(super) fn new(story: &Story) -> Narrator<'_> {
        Narrator { story, introduced: 1, objects: HashMap::new() }
    }

    pub(super) fn name(&self, thread: usize) -> String {
        match self.story.cast.get(thread).and_then(|one| one.name.as_ref()) {
            Some(name) => name.escape_debug().to_string(),
            None if thread == 0 => "main".into(),
            None => format!("thread {thread}"),
        }
    }

    /// With a space before it, unless it is empty. An object with no noun is a thread.
    fn object(&mut self, noun: &'static str, address: usize) -> String {
        match (noun, address) {
            ("", 0) => String::new(),
            ("", _) => (self.story.cast.iter().take(self.introduced))
                .rposition(|one| one.task == address)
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
            Outcome::Values(found, left) if found == left => self.value(found),
            Outcome::Values(found, left) => {
                format!("{} -> {}", self.value(found), self.value(left))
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
        format!("{verb}{}", self.object(step.action.noun, step.object))
    }

    fn deed(&mut self, deed: Deed) -> String {
        match deed {
            Deed::Does(step, None) => self.step(step.action.verb, step),
            Deed::Does(step, Some(outcome)) => {
                format!("{}: {}", self.step(step.action.verb, step), self.outcome(outcome))
            }
            Deed::WaitsTo(step, verb) => self.step(verb, step),
            Deed::Waits(Some(reading)) => self.wait(reading),
            Deed::Waits(None) => "waits".into(),
            Deed::Spawns(child) => {
                self.introduced = child + 1;
                format!("spawns {}", self.name(child))
            }
            Deed::Wakes => "wakes".into(),
            Deed::WakesSpuriously => "wakes spuriously".into(),
            Deed::TimesOut => "times out".into(),
            Deed::IsPreempted => "is preempted".into(),
            Deed::Panics => "panics".into(),
            Deed::Ends => "ends".into(),
        }
    }

    /// For a thread that is left waiting at the end of the story.
    pub(super) fn stuck(&mut self, thread: usize, reading: Option<WaitSnapshot>) -> String {
        let deed = self.deed(self.story.describe_wait(thread, reading));
        match reading.and_then(|reading| reading.site) {
            None => format!("{} {deed}", self.name(thread)),
            site => format!("{} {deed} at {}", self.name(thread), place(site)),
        }
    }

    /// A row for each line, except that a run of equal lines shares one.
    fn rows(&mut self, lines: &[Line]) -> Vec<Row> {
        let word = |line: &Line| (line.thread, self.deed(line.deed), line.site);
        let worded: Vec<(usize, String, Option<Site>)> = lines.iter().map(word).collect();
        let row = |run: &[(usize, String, Option<Site>)]| -> Row {
            let (thread, deed, site) = &run[0];
            let deed = match run.len() {
                1 => deed.clone(),
                times => format!("{deed} ({times} times)"),
            };
            Row { thread: *thread, deed, site: place(*site) }
        };
        worded.chunk_by(PartialEq::eq).map(row).collect()
    }

    /// The thread's name stands only where another thread takes over.
    pub(super) fn tell(&mut self, end: &End) -> String {
        // What follows the fatal panic is only its unwinding.
        let is_fatal = |line: &Line| matches!((line.deed, end), (Deed::Panics, End::Panic(thread, _)) if *thread == line.thread);
        let lines = &self.story.lines;
        let length = lines.iter().rposition(is_fatal).map_or(lines.len(), |last| last + 1);
        let mut rows = self.rows(&lines[..length]);
        let closing =
            if matches!(end, End::Livelock) { CLOSING_ROWS_OF_A_LIVELOCK } else { CLOSING_ROWS };
        let middle = OPENING_ROWS..rows.len().saturating_sub(closing);
        let left_out = if middle.len() > 1 { rows.drain(middle).count() } else { 0 };
        let names: Vec<String> = rows.iter().map(|row| self.name(row.thread)).collect();
        let width = |text: &String| text.chars().count();
        let name_width = names.iter().map(width).max().unwrap_or(0);
        let deed_width = rows.iter().map(|row| width(&row.deed)).max().unwrap_or(0);
        let (mut text, mut speaker) = (String::new(), None);
        for (index, Row { thread, deed, site }) in rows.iter().enumerate() {
            if index == OPENING_ROWS && left_out > 0 {
                let _ = writeln!(text, "  ... {left_out} more lines ...");
                speaker = None;
            }
            let is_new = speaker.replace(*thread) != Some(*thread);
            let name = if is_new { &names[index] } else { "" };
            let row = format!("  {name:name_width$}  {deed:deed_width$}  {site}");
            let _ = writeln!(text, "{}", row.trim_end());
        }
        text
    }
}
