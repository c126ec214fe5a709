//! Finds the lock and the user's line behind a wait that came through the futex hook, in a backtrace.

#![forbid(unsafe_code)]

use std::sync::Arc;

/// The modules that such waits come from, and what each is called. One may be built on a later one.
const KINDS: [(&str, &str); 7] = [
    ("barrier", "Barrier"),
    ("mpmc", "channel"),
    ("condvar", "Condvar"),
    ("rwlock", "RwLock"),
    ("once", "Once"),
    ("mutex", "Mutex"),
    ("thread", "park"),
];

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) struct ForeignWait {
    /// Such as "std's Mutex".
    pub(super) noun: Arc<str>,
    /// A file and line, or without debug information a function.
    pub(super) caller: Arc<str>,
}

struct Frame<'a> {
    function: &'a str,
    place: Option<&'a str>,
}

impl Frame<'_> {
    fn is_in_library(&self) -> bool {
        let function = self.function.trim_start_matches('<');
        match self.place {
            Some(place) => {
                ["/rustc/", "library/std/", "library/core/", "/parking_lot", "/lock_api"]
                    .iter()
                    .any(|part| place.contains(part))
            }
            None => ["std::", "core::", "parking_lot", "lock_api::"]
                .iter()
                .any(|start| function.starts_with(start)),
        }
    }

    fn mentions(&self, word: &str) -> bool {
        self.function.contains(word) || self.place.is_some_and(|place| place.contains(word))
    }
}

impl ForeignWait {
    /// `backtrace` has a line for each function, and an indented one for its place.
    pub(super) fn find(backtrace: &str) -> Option<ForeignWait> {
        let mut frames: Vec<Frame<'_>> = Vec::new();
        for line in backtrace.lines() {
            match line.strip_prefix("    at ") {
                Some(place) => frames.last_mut()?.place = Some(place),
                None => frames.push(Frame { function: line, place: None }),
            }
        }
        let below_hook =
            &frames[frames.iter().position(|frame| frame.function == "syscall")? + 1..];
        let (inside, outside) =
            below_hook.split_at(below_hook.iter().position(|frame| !frame.is_in_library())?);
        let has = |word: &str| inside.iter().any(|frame| frame.mentions(word));
        let library = if has("parking_lot") { "parking_lot" } else { "std" };
        let kind = KINDS.iter().find(|(word, _)| has(word));
        Some(ForeignWait {
            noun: kind.map_or("futex".into(), |(_, kind)| format!("{library}'s {kind}").into()),
            caller: outside[0]
                .place
                .map_or(outside[0].function, |place| place.trim_start_matches("./"))
                .into(),
        })
    }
}
