//! Ways to put threads in a known state without relying on the clock.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::time::Duration;

use fescue::sync::locks::BinarySemaphore;
use fescue::thread::{self, Priority, Scope};

pub use testkit::cooperatively;

/// A timeout that is meant to expire.
pub const BRIEF: Duration = Duration::from_millis(1);

/// Within `cooperatively`, starts `body` and returns once it has blocked.
pub fn run_until_blocked<'s>(
    scope: &'s Scope<'s, '_>,
    priority: Priority,
    body: impl FnOnce() + Send + 's,
) {
    let started = Arc::new(BinarySemaphore::new(false));
    let starting = started.clone();
    let builder = thread::Builder::new().priority(priority);
    let spawned = builder.spawn_scoped(scope, move || {
        starting.post();
        body();
    });
    spawned.unwrap();
    started.wait();
}

pub fn yield_until(mut done: impl FnMut() -> bool) {
    while !done() {
        thread::yield_now();
    }
}

/// Runs `body(0)` to `body(threads - 1)` at once.
pub fn together(threads: usize, body: impl Fn(usize) + Sync) {
    thread::scope(|s| {
        for i in 0..threads {
            let body = &body;
            s.spawn(move || body(i));
        }
    });
}

#[track_caller]
pub fn assert_panics<T>(expected: &str, body: impl FnOnce() -> T) {
    let payload = catch_unwind(AssertUnwindSafe(body)).err().expect("it did not panic");
    let message = payload.downcast_ref::<String>().map(String::as_str);
    let message = message.or(payload.downcast_ref::<&str>().copied()).unwrap();
    assert!(message.contains(expected), "it panicked with {message:?}");
}

/// Unwinds with the message "on purpose", without printing it.
pub fn panic_quietly() {
    std::panic::resume_unwind(Box::new("on purpose"));
}
