//! The hooks that let only a few green threads start a process at once.
//!
//! The caller sleeps in the kernel while its child computes, and so needs a spare. One for each of a
//! crowd would make nothing faster, and each would have to outlast its child.

use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use libc::{c_char, c_int, pid_t, posix_spawn_file_actions_t, posix_spawnattr_t};

use crate::park::raw;
use crate::scheduler;
use crate::sys::process::PerProcess;
use crate::sys::{keeping_errno, processors};
use crate::task::step::is_exploring;
use crate::task::wait_reason::{IO, with_wait_reason};
use crate::tuning::{STARTS_PER_PROCESSOR, STARTS_STALLED_AFTER};

type Strings = *const *mut c_char;

static BEGUN: PerProcess<AtomicU32> = PerProcess::new(AtomicU32::default);
/// What the threads beyond those few wait on.
static ENDED: PerProcess<AtomicU32> = PerProcess::new(AtomicU32::default);

fn in_turn(start: impl FnOnce() -> c_int) -> c_int {
    if !scheduler::can_switch() || is_exploring() {
        return start();
    }
    keeping_errno(wait_for_turn);
    let result = scheduler::blocking(start);
    ENDED.fetch_add(1, SeqCst);
    raw::wake(&*ENDED, 1);
    result
}

fn wait_for_turn() {
    let most = processors() as u32 * STARTS_PER_PROCESSOR;
    loop {
        let ended = ENDED.load(SeqCst);
        let begin =
            |begun: u32| (begun.wrapping_sub(ended) < most).then_some(begun.wrapping_add(1));
        if BEGUN.fetch_update(SeqCst, SeqCst, begin).is_ok() {
            return;
        }
        let wait = || raw::wait_timeout(&ENDED, ended, Duration::from_nanos(STARTS_STALLED_AFTER));
        // Those that have begun may wait for this very thread, as in opening a named pipe.
        if !with_wait_reason(&IO, 0, None, None, wait) && ENDED.load(SeqCst) == ended {
            BEGUN.fetch_add(1, SeqCst);
            return;
        }
    }
}

hooks! {
    on_workers;

    fn posix_spawn(id: *mut pid_t, path: *const c_char, actions: *const posix_spawn_file_actions_t, attributes: *const posix_spawnattr_t, arguments: Strings, environment: Strings) -> c_int {
        // SAFETY: libc's function gets its caller's arguments unchanged.
        in_turn(|| unsafe { posix_spawn::next(id, path, actions, attributes, arguments, environment) })
    }

    fn posix_spawnp(id: *mut pid_t, file: *const c_char, actions: *const posix_spawn_file_actions_t, attributes: *const posix_spawnattr_t, arguments: Strings, environment: Strings) -> c_int {
        // SAFETY: libc's function gets its caller's arguments unchanged.
        in_turn(|| unsafe { posix_spawnp::next(id, file, actions, attributes, arguments, environment) })
    }
}
