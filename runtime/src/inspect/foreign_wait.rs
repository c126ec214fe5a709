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

const OWN_THREADS: &str = "src/thread/packet.rs";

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

    /// Whether its module or file, or a folder of that, has the name.
    fn is_in(&self, name: &str) -> bool {
        let parts = self
            .function
            .split("::")
            .chain(self.place.into_iter().flat_map(|place| place.split(['/', '.'])));
        parts.map(|part| part.trim_start_matches(['<', '&']).trim_start_matches("raw_")).any(
            |part| {
                part == name
                    || part.strip_prefix(name).is_some_and(|rest| rest.starts_with(['-', '_']))
            },
        )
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
        // std's function was the thread's whole closure, so the user has no line here.
        let is_ours = outside[0].function.contains("fescue_runtime::")
            || outside[0].place.is_some_and(|place| place.contains(OWN_THREADS));
        let has = |word: &str| inside.iter().any(|frame| frame.is_in(word));
        let library = if has("parking_lot") { "parking_lot" } else { "std" };
        let kind = KINDS.iter().find(|(word, _)| has(word));
        Some(ForeignWait {
            noun: kind.map_or("futex".into(), |(_, kind)| format!("{library}'s {kind}").into()),
            caller: match outside[0].place {
                _ if is_ours => "the thread's start",
                Some(place) => place.trim_start_matches("./"),
                None => outside[0].function,
            }
            .into(),
        })
    }
}
