//! The fork handlers that keep a fork from coming while std starts or ends a named thread of fescue's.
//!
//! std holds a lock of the whole process there, and the child could then start no thread.

use std::cell::Cell;
use std::mem::ManuallyDrop;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{RwLock, RwLockReadGuard, RwLockWriteGuard};

use crate::sys::process::PerProcess;
use crate::task::Local;

static GATE: PerProcess<RwLock<()>> = PerProcess::new(RwLock::default);
static IS_USED: AtomicBool = AtomicBool::new(false);

thread_local! {
    // None has a destructor to register.
    static HELD: Cell<Option<ManuallyDrop<RwLockReadGuard<'static, ()>>>> = const { Cell::new(None) };
    static CLOSED: Cell<Option<ManuallyDrop<RwLockWriteGuard<'static, ()>>>> = const { Cell::new(None) };
    static HAS_FORKED: Cell<bool> = const { Cell::new(false) };
}

/// For whoever is about to launch a thread that will call [`hold_off_forks`].
pub(crate) fn prepare_gate() {
    if !IS_USED.load(SeqCst) {
        let _made: &RwLock<()> = &GATE;
        IS_USED.store(true, SeqCst);
    }
}

/// Until [`allow_forks`].
pub(crate) fn hold_off_forks() {
    HELD.set(GATE.read().ok().map(ManuallyDrop::new));
}

pub(crate) fn allow_forks() {
    drop(HELD.take().map(ManuallyDrop::into_inner));
}

/// Whether the calling thread has forked since it last asked.
pub(super) fn take_has_forked() -> bool {
    HAS_FORKED.take()
}

/// Called once, when the program is loaded. The gate then closes after the program's own handlers, which
/// may wait for threads, and before the allocator's, whose locks those threads need.
pub(super) fn install_handlers() {
    extern "C" fn before() {
        let must_close = IS_USED.load(SeqCst) && Local::get().may_switch();
        CLOSED.set(must_close.then(|| GATE.write().ok().map(ManuallyDrop::new)).flatten());
    }
    extern "C" fn in_parent() {
        drop(CLOSED.take().map(ManuallyDrop::into_inner));
        HAS_FORKED.set(true);
    }
    // An allocator installs its handlers at its first use.
    drop(std::hint::black_box(Box::new(0u8)));
    // SAFETY: both handlers may run on any thread.
    unsafe { libc::pthread_atfork(Some(before), Some(in_parent), None) };
}
