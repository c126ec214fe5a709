//! Checks the protocols in `src/raw` under loom, by compiling them against a model of the shim.

#[allow(dead_code)]
#[path = "../src/raw/mod.rs"]
mod raw;
#[path = "model/shim.rs"]
mod shim;
#[path = "../src/tuning.rs"]
mod tuning;

#[path = "model/channel.rs"]
mod channel;
#[path = "model/condvar.rs"]
mod condvar;
#[path = "model/mutex.rs"]
mod mutex;
#[path = "model/rwlock.rs"]
mod rwlock;
#[path = "model/semaphore.rs"]
mod semaphore;
#[path = "model/uncontended.rs"]
mod uncontended;

use std::rc::Rc;
use std::sync::Arc;

use loom::thread::JoinHandle;

use crate::shim::Mode;

/// Runs `test` under every schedule with up to `preemptions` forced switches, and then again with
/// waiters that spin. Each spin adds points to switch at, so that run is allowed one switch fewer.
fn check(preemptions: usize, test: impl Fn() + Send + Sync + 'static) {
    let test = Arc::new(test);
    let runs = [(Mode::Parking, preemptions), (Mode::Spinning, preemptions.saturating_sub(1))];
    for (mode, preemptions) in runs {
        let test = Arc::clone(&test);
        testkit::watchdog(|| {
            let mut model = loom::model::Builder::new();
            model.preemption_bound = Some(preemptions);
            model.check(move || {
                shim::reset(mode);
                test();
            });
        });
    }
}

/// Runs `body` on a new thread of the model. All of those share one OS thread, so `Rc` will do.
fn spawn<S: 'static, T: 'static>(
    shared: &Rc<S>,
    body: impl FnOnce(&S) -> T + 'static,
) -> JoinHandle<T> {
    let shared = Rc::clone(shared);
    loom::thread::spawn(move || body(&shared))
}

/// Data on which loom reports any two accesses that nothing orders, unless both are reads.
#[derive(Default)]
struct Counter(loom::cell::Cell<u32>);

impl Counter {
    fn get(&self) -> u32 {
        self.0.get()
    }

    fn increment(&self) {
        self.0.set(self.0.get() + 1);
    }
}
