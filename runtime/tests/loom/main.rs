//! Model-checks the runtime's lock-free protocols.
//!
//! The files below are the runtime's own, compiled against loom's atomics.

#![cfg(green)]
#![allow(dead_code)]

#[path = "../../src/tls/chunk_bits.rs"]
mod chunk_bits;
#[path = "../../src/sync/deferred.rs"]
mod deferred;
#[path = "../../src/sync/event_state.rs"]
mod event_state;
#[path = "../../src/scheduler/idle.rs"]
mod idle;
#[path = "../../src/scheduler/monitor/inbox.rs"]
mod inbox;
#[path = "../../src/thread/join_state.rs"]
mod join_state;
#[path = "../../src/hooks/kernel_waiters.rs"]
mod kernel_waiters;
#[path = "../../src/scheduler/poller/owner.rs"]
mod poller_owner;
#[path = "../../src/scheduler/preempt/state.rs"]
mod preempt_state;
#[path = "../../src/scheduler/queue/ring.rs"]
mod ring;
#[path = "../../src/scheduler/timer/shared.rs"]
mod shared_wheel;
#[path = "../../src/task/suspension.rs"]
mod suspension;
#[path = "../../src/task/cancel/tree.rs"]
mod tree;
#[path = "../../src/scheduler/worker_table.rs"]
mod worker_table;

mod cancellation;
mod events;
mod futexes;
mod inspection;
mod joining;
mod monitor;
mod preemption;
mod queues;
mod sleeping;
mod thread_ids;

mod sync {
    pub mod atomic {
        pub use loom::sync::atomic::*;

        macro_rules! const_fn {
            ($($function:tt)*) => { $($function)* };
        }
        pub(crate) use const_fn;

        loom::lazy_static! {
            static ref BARRIER: AtomicUsize = AtomicUsize::new(0);
        }

        /// loom has no `membarrier`. That orders its caller against each compiler fence, one way or the
        /// other, and so do updates of one word. Call it before any spawn too, since making the word orders.
        pub fn barrier_on_all_threads() {
            BARRIER.fetch_add(1, Ordering::AcqRel);
        }

        pub fn compiler_fence(_: Ordering) {
            barrier_on_all_threads();
        }

        pub fn wait_until(mut done: impl FnMut() -> bool) {
            while !done() {
                loom::thread::yield_now();
            }
        }

        pub struct PreemptionOff;

        pub struct SpinLock<T>(loom::sync::Mutex<T>);

        impl<T> SpinLock<T> {
            pub fn new(value: T) -> Self {
                SpinLock(loom::sync::Mutex::new(value))
            }

            pub fn lock(&self, _: &PreemptionOff) -> loom::sync::MutexGuard<'_, T> {
                self.0.lock().unwrap()
            }
        }
    }
}

use std::rc::Rc;

use loom::cell::Cell;
use loom::thread::JoinHandle;

const NEVER: u64 = u64::MAX;

/// loom itself is the watchdog here: it fails a model that deadlocks or takes too many steps.
fn check(preemptions: usize, model: impl Fn() + Send + Sync + 'static) {
    let mut builder = loom::model::Builder::new();
    builder.preemption_bound = Some(preemptions);
    builder.check(model);
}

/// Runs `body` on a new thread of the model. All of those share one OS thread, so `Rc` will do.
fn spawn<S: 'static, T: 'static>(
    shared: &Rc<S>,
    body: impl FnOnce(&S) -> T + 'static,
) -> JoinHandle<T> {
    let shared = Rc::clone(shared);
    loom::thread::spawn(move || body(&shared))
}

/// Stands for a thread's stack: loom fails the model if two accesses are not ordered.
#[derive(Default)]
struct Stack(Cell<usize>);

impl Stack {
    fn touch(&self) {
        self.0.set(self.0.get() + 1);
    }
}
