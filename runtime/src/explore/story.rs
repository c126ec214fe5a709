//! Tells what happened in a schedule: who did what, at which line.

use std::collections::HashMap;
use std::fmt::Write;

use crate::director::{Action, Value};
use crate::label::{Nature, Reading, Site};

/// A longer story loses its middle.
const OPENING_LINES: usize = 10;
const CLOSING_LINES: usize = 40;

#[derive(Clone, Copy)]
pub(super) enum Deed {
    /// With what it found in an atomic, and what it left there.
    Does(&'static Action, usize, Option<(Value, Value)>),
    Spawns(usize),
    Waits(Option<Reading>),
    TimesOut,
    WakesSpuriously,
    IsPreempted,
    Ends,
}

#[derive(Clone, Copy)]
pub(super) struct Line {
    pub(super) thread: usize,
    pub(super) deed: Deed,
    pub(super) site: Option<Site>,
}

/// What a story calls its threads, and the tasks by which a join knows them.
pub(super) type Cast = [(String, usize)];

pub(super) struct Narrator<'a> {
    cast: &'a Cast,
    /// Objects are numbered as they appear, since their addresses differ from run to run.
    objects: HashMap<&'static str, Vec<usize>>,
}

impl Narrator<'_> {
    pub(super) fn new(cast: &Cast) -> Narrator<'_> {
        Narrator { cast, objects: HashMap::new() }
    }

    fn object(&mut self, noun: &'static str, address: usize) -> String {
        if let Some((name, _)) = self.cast.iter().find(|(_, task): &&(String, usize)| {
            noun.is_empty() && *task == address && address != 0
        }) {
            return format!(" {name}");
        } else if noun.is_empty() {
            return String::new();
        }
        let known: &mut Vec<usize> = self.objects.entry(noun).or_default();
        let index: usize =
            known.iter().position(|&other: &usize| other == address).unwrap_or_else(|| {
                known.push(address);
                known.len() - 1
            });
        format!(" {noun} #{}", index + 1)
    }

    fn value(&mut self, value: Value) -> String {
        match value {
            Value::Number(number) => number.to_string(),
            Value::Flag(flag) => flag.to_string(),
            Value::Pointer(0) => "null".into(),
            Value::Pointer(address) => self.object("pointer", address).trim_start().into(),
        }
    }

    pub(super) fn wait(&mut self, wait: Option<Reading>) -> String {
        match wait {
            None => "waits".into(),
            Some(Reading { nature: Nature::Join, object, .. }) => {
                format!("waits for{} to end", self.object("", object))
            }
            Some(Reading { nature: Nature::Scope, .. }) => {
                "waits for the threads of its scope".into()
            }
            Some(Reading { noun, object: 0, .. }) => format!("waits in {noun}"),
            Some(Reading { noun, object, .. }) => format!("waits for{}", self.object(noun, object)),
        }
    }

    fn deed(&mut self, deed: Deed) -> String {
        match deed {
            Deed::Does(action, object, outcome) => {
                let values: String = match outcome {
                    Some((found, left)) if found == left => format!(": {}", self.value(found)),
                    Some((found, left)) => {
                        format!(": {} -> {}", self.value(found), self.value(left))
                    }
                    None => String::new(),
                };
                format!("{}{}{values}", action.verb, self.object(action.noun, object))
            }
            Deed::Spawns(child) => format!("spawns {}", self.cast[child].0),
            Deed::Waits(wait) => self.wait(wait),
            Deed::TimesOut => "wakes, as its time is up".into(),
            Deed::WakesSpuriously => "wakes spuriously".into(),
            Deed::IsPreempted => "is preempted".into(),
            Deed::Ends => "ends".into(),
        }
    }

    /// One row for each line, with the thread's name where another thread takes over.
    pub(super) fn tell(&mut self, lines: &[Line]) -> String {
        let deeds: Vec<String> = lines.iter().map(|line: &Line| self.deed(line.deed)).collect();
        let middle: std::ops::Range<usize> =
            OPENING_LINES..lines.len().saturating_sub(CLOSING_LINES);
        let widest = |texts: &mut dyn Iterator<Item = &String>| {
            texts.map(|t: &String| t.chars().count()).max().unwrap_or(0)
        };
        let name_width: usize =
            widest(&mut self.cast.iter().map(|(name, _): &(String, usize)| name));
        let deed_width: usize = widest(&mut deeds.iter());
        let (mut text, mut speaker): (String, Option<usize>) = (String::new(), None);
        for (index, (line, deed)) in lines.iter().zip(&deeds).enumerate() {
            if index == middle.start && !middle.is_empty() {
                let _ = writeln!(text, "  ... {} more steps ...", middle.len());
                speaker = None;
            }
            if !middle.contains(&index) {
                let is_new: bool = speaker.replace(line.thread) != Some(line.thread);
                let name: &str = if is_new { &self.cast[line.thread].0 } else { "" };
                let site: String = line
                    .site
                    .map(|s: Site| format!("{}:{}", s.file(), s.line()))
                    .unwrap_or_default();
                let _ = writeln!(
                    text,
                    "{}",
                    format!("  {name:name_width$}  {deed:deed_width$}  {site}").trim_end()
                );
            }
        }
        text
    }
}
