//! The fork handlers that keep a fork from coming while std starts or ends a named thread of fescue's.
//!
//! std holds a lock of the whole process there, and the child could then start no thread.

use std::cell::Cell;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Condvar, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use crate::sys::process::PerProcess;
use crate::task::Local;

/// After this either side goes ahead, as on OS threads. Another fork handler may hold a lock that those
/// inside need, or wait for one that is outside.
const LONGEST_WAIT: Duration = Duration::from_secs(1);

#[derive(Default)]
struct Counts {
    inside: usize,
    forks: usize,
}

static GATE: PerProcess<(Mutex<Counts>, Condvar)> = PerProcess::new(Default::default);
static IS_USED: AtomicBool = AtomicBool::new(false);

thread_local! {
    static IS_INSIDE: Cell<bool> = const { Cell::new(false) };
    static HAS_CLOSED: Cell<bool> = const { Cell::new(false) };
    static HAS_FORKED: Cell<bool> = const { Cell::new(false) };
}

fn counts() -> MutexGuard<'static, Counts> {
    GATE.0.lock().unwrap_or_else(PoisonError::into_inner)
}

/// For whoever is about to launch a thread that will call [`hold_off_forks`].
pub(crate) fn prepare_gate() {
    if !IS_USED.load(SeqCst) {
        drop(counts());
        IS_USED.store(true, SeqCst);
    }
}

/// Until [`allow_forks`].
pub(crate) fn hold_off_forks() {
    let open = GATE.1.wait_timeout_while(counts(), LONGEST_WAIT, |counts| counts.forks > 0);
    open.unwrap_or_else(PoisonError::into_inner).0.inside += 1;
    IS_INSIDE.set(true);
}

pub(crate) fn allow_forks() {
    if IS_INSIDE.take() {
        let mut counts = counts();
        counts.inside -= 1;
        if counts.forks > 0 {
            GATE.1.notify_all();
        }
    }
}

/// Whether the calling thread has forked since it last asked.
#[inline]
pub(super) fn take_has_forked() -> bool {
    HAS_FORKED.take()
}

/// Called once, when the program is loaded. The gate then closes after the program's own handlers, which
/// may wait for threads, and before the allocator's, whose locks those threads need.
pub(super) fn install_handlers() {
    extern "C" fn before() {
        HAS_CLOSED.set(IS_USED.load(SeqCst) && Local::get().may_switch());
        if HAS_CLOSED.get() {
            let mut counts = counts();
            counts.forks += 1;
            drop(GATE.1.wait_timeout_while(counts, LONGEST_WAIT, |counts| counts.inside > 0));
        }
    }
    extern "C" fn in_parent() {
        if HAS_CLOSED.take() {
            counts().forks -= 1;
            GATE.1.notify_all();
        }
        HAS_FORKED.set(true);
    }
    // Most allocators install their handlers at their first use.
    drop(std::hint::black_box(Box::new(0u8)));
    // SAFETY: both handlers may run on any thread.
    unsafe { libc::pthread_atfork(Some(before), Some(in_parent), None) };
}
