//! The panic hook through which an exploration gets to see a panic.

use std::panic;
use std::sync::Once;

use crate::task::step::{self, ExploreHook};

/// Chains a panic hook that keeps quiet about the panics of an exploration, which reports them itself.
///
/// It is put in place when first needed, so other programs keep their hook as it is.
pub(super) fn hook_panics() {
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
            if step::with(note).is_none() {
                previous(info);
            }
        }));
    });
}
