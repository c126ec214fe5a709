//! The panic hook through which a green thread's name, or an exploration, gets to see a panic.

use std::panic::{self, PanicHookInfo};
use std::sync::Once;

use crate::task::step::{self, ExploreHook};
use crate::task::{Task, with_own_task};
use crate::{scheduler, sys};

/// Chains a panic hook that prints a green thread's name, which std cannot be told, and that keeps
/// quiet about the panics of an exploration, which reports them itself.
///
/// It is put in place when first needed, so other programs keep their hook as it is.
pub(crate) fn hook_panics() {
    static INSTALLED: Once = Once::new();
    // The hook cannot be changed during a panic.
    if std::thread::panicking() {
        return;
    }
    INSTALLED.call_once(|| {
        let previous = panic::take_hook();
        panic::set_hook(Box::new(move |info| {
            let note = |hook: &dyn ExploreHook| {
                let site = info.location().map(|site| format!(" at {site}")).unwrap_or_default();
                hook.note_panic(format!(
                    "{site}:\n{}",
                    info.payload_as_str().unwrap_or("(no message)")
                ));
            };
            if step::with(note).is_some() {
                return;
            } else if scheduler::is_green() {
                with_own_task(|task| print_name(task, info));
            }
            previous(info);
        }));
    });
}

fn print_name(task: &Task, info: &PanicHookInfo<'_>) {
    if let Some((name, location)) = task.name().zip(info.location()) {
        let line = format!("\ngreen thread '{}' panicked at {location}", name.escape_debug());
        // std's own message follows, and begins with the line break that ends this one.
        sys::write_to_stderr(line.as_bytes());
    }
}
