//! What glibc would do on a real thread just before and just after its function runs.

use std::ptr;

use super::glibc::{Glibc, KEYS_PER_LEVEL, Key, KeyValue, glibc, read, write};

/// POSIX's `PTHREAD_DESTRUCTOR_ITERATIONS`: a destructor may set its key again every time.
const DESTRUCTOR_ROUNDS: usize = 4;

const GLOBAL_LOCALE: libc::locale_t = usize::MAX as libc::locale_t;

/// Offsets in `struct __res_state`, which is part of the ABI.
const RESOLVER_OPTIONS: usize = 8;
const RESOLVER_SERVER_COUNT: usize = 16;

/// Resets what the block's last thread may have left in libc's thread-locals.
#[inline]
pub(crate) fn begin_thread() {
    // SAFETY: both touch only this thread's state. The first also sets up the `ctype` tables.
    unsafe {
        libc::uselocale(GLOBAL_LOCALE);
        *libc::__errno_location() = 0;
    }
}

/// Runs the destructors of the calling thread's thread-locals.
///
/// # Safety
/// The thread's closure must have returned.
pub(crate) unsafe fn run_destructors() {
    // SAFETY: nothing borrows a thread-local now.
    unsafe { (glibc().call_tls_dtors)() }
}

/// Runs the destructors of the calling green thread's thread-locals and keys.
///
/// # Safety
/// The thread must run no user code afterwards, and must not allocate or free: the allocator's
/// state for it would come back to life.
pub(crate) unsafe fn end_thread() {
    let (glibc, pthread) = (glibc(), glibc().own_pthread());
    let keys_used = pthread + glibc.fields.specific_used;
    // SAFETY: the thread is ending, and all of this is its own state.
    unsafe {
        (glibc.call_tls_dtors)();
        // The first call hands out a pending message, and the second frees it.
        while !libc::dlerror().is_null() {}
        close_resolver(glibc, pthread + glibc.observed.resolver);
        let mut rounds = 0;
        while read::<bool>(keys_used) {
            write(keys_used, false);
            clear_keys(glibc, pthread, rounds < DESTRUCTOR_ROUNDS);
            // One that a key's destructor registered must not be left to the next thread.
            (glibc.call_tls_dtors)();
            rounds += 1;
        }
    }
}

/// # Safety
/// `state` must be the calling thread's resolver state.
unsafe fn close_resolver(glibc: &Glibc, state: usize) {
    // SAFETY: only a state that was initialised has servers; closing another would close descriptor 0.
    unsafe {
        if read::<i32>(state + RESOLVER_SERVER_COUNT) != 0 {
            (glibc.close_resolver)(state);
            write::<i32>(state + RESOLVER_SERVER_COUNT, 0);
            write::<u64>(state + RESOLVER_OPTIONS, 0);
        }
    }
}

/// # Safety
/// `pthread` must be the calling thread's, and that thread must be ending.
unsafe fn clear_keys(glibc: &Glibc, pthread: usize, run_destructors: bool) {
    for level in 0..KEYS_PER_LEVEL {
        // SAFETY: the self-check confirmed the two levels, and the array of keys that they index.
        unsafe {
            let values: *mut KeyValue =
                read(pthread + glibc.fields.specific + level * size_of::<usize>());
            if values.is_null() {
                continue;
            }
            for index in 0..KEYS_PER_LEVEL {
                let entry = values.add(index);
                let value = ptr::replace(&raw mut (*entry).value, ptr::null_mut());
                if value.is_null() || !run_destructors {
                    continue;
                }
                let key = (glibc.keys as *const Key).add(level * KEYS_PER_LEVEL + index).read();
                // Another sequence number means that the key was deleted since the value was set.
                if let Some(destructor) = key.destructor
                    && key.sequence == (*entry).sequence
                {
                    destructor(value);
                }
            }
        }
    }
}
