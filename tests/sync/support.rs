//! Puts threads into a known order without looking at a clock.

use std::panic::{self, AssertUnwindSafe};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use fescue::sync::Arc;
use fescue::thread::{self, Builder, Priority, Scope, ScopedJoinHandle};

pub use testkit::cooperatively;

/// A timeout that is expected to run out.
pub const BRIEF: Duration = Duration::from_millis(2);

/// Within `cooperatively`, spawns `body` and returns once it has blocked, yielded or finished.
pub fn start<'scope, T: Send + 'scope>(
    scope: &'scope Scope<'scope, '_>,
    priority: Priority,
    body: impl FnOnce() -> T + Send + 'scope,
) -> ScopedJoinHandle<'scope, T> {
    let started = Arc::new(AtomicBool::new(false));
    let flag = Arc::clone(&started);
    let handle = Builder::new().priority(priority).spawn_scoped(scope, move || {
        flag.store(true, SeqCst);
        body()
    });
    until(|| started.load(SeqCst));
    handle.unwrap()
}

/// Lets other threads run, less urgent ones too, until `done`.
pub fn until(mut done: impl FnMut() -> bool) {
    while !done() {
        thread::sleep(Duration::from_micros(50));
    }
}

/// Unwinds while holding `guard`, without printing anything.
pub fn panic_holding<G>(guard: G) {
    let unwound = panic::catch_unwind(AssertUnwindSafe(move || {
        let _guard = guard;
        panic::resume_unwind(Box::new(()));
    }));
    assert!(unwound.is_err());
}

/// The order in which things happened.
pub struct Events<T>(std::sync::Mutex<Vec<T>>);

impl<T: Clone> Events<T> {
    pub fn new() -> Self {
        Self(std::sync::Mutex::default())
    }

    pub fn record(&self, event: T) {
        self.0.lock().unwrap().push(event);
    }

    pub fn so_far(&self) -> Vec<T> {
        self.0.lock().unwrap().clone()
    }
}

/// Priorities in an order of arrival, and the indices in the order of service that they call for.
pub const ARRIVALS: [Priority; 5] =
    [Priority::Low, Priority::Normal, Priority::High, Priority::Normal, Priority::High];
pub const BY_URGENCY: [usize; 5] = [2, 4, 1, 3, 0];
