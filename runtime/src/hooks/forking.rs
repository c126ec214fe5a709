//! The hook that keeps a fork from coming while std starts or ends a named thread of fescue's.
//!
//! std holds a lock of the whole process there, and the child could then start no thread.

use std::cell::Cell;
use std::mem::ManuallyDrop;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{RwLock, RwLockReadGuard};

use libc::pid_t;

use crate::sys::keeping_errno;
use crate::sys::process::{PerProcess, Process};
use crate::task::Local;

static GATE: PerProcess<RwLock<()>> = PerProcess::new(RwLock::default);
static IS_USED: AtomicBool = AtomicBool::new(false);

thread_local! {
    /// It has no destructor to register.
    static HELD: Cell<Option<ManuallyDrop<RwLockReadGuard<'static, ()>>>> = const { Cell::new(None) };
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

fn is_used(_: usize) -> bool {
    IS_USED.load(SeqCst) && Local::get().may_switch()
}

hooks! {
    only_if is_used;

    fn fork() -> pid_t {
        let (parent, closed) = (Process::current(), ManuallyDrop::new(GATE.write()));
        // SAFETY: the caller keeps libc's contract.
        let child = unsafe { fork::next() };
        if parent.is_current() {
            keeping_errno(|| drop(ManuallyDrop::into_inner(closed)));
        }
        child
    }
}
