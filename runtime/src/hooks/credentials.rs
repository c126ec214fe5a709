//! The hooks for `setuid` and its kin, which glibc has every other thread repeat.
//!
//! To glibc, the worker under a green thread is another thread, so it would make the call twice, and a
//! second `setuid` can do more than the first. So they run under the worker's own thread pointer.

use libc::{c_int, gid_t, size_t, uid_t};
use nix::errno::Errno;

use super::fail;
use crate::scheduler::{self, PreemptSignalBlock};
use crate::sys::signals;
use crate::tls;

fn as_worker(call: &dyn Fn() -> c_int) -> c_int {
    let pinned = PreemptSignalBlock::before_exec();
    let Some(worker) = scheduler::worker_thread_pointer().filter(|_| pinned.is_some()) else {
        return call();
    };
    let (mask, mut outcome) = (signals::set_mask(signals::ALL), (0, 0));
    // SAFETY: the worker's block is idle while a green thread runs on it, and no handler runs here.
    unsafe { tls::under_thread_pointer(worker, &mut || outcome = (call(), Errno::last_raw())) };
    signals::set_mask(mask);
    if outcome.0 == 0 { 0 } else { fail(outcome.1) }
}

macro_rules! as_worker {
    ($(fn $name:ident($($argument:ident: $type:ty),*);)*) => {
        hooks! {on_workers; $(
            fn $name($($argument: $type),*) -> c_int {
                // SAFETY: libc's function gets its caller's arguments unchanged.
                as_worker(&|| unsafe { $name::next($($argument),*) })
            }
        )*}
    };
}

as_worker! {
    fn setuid(user: uid_t);
    fn setgid(group: gid_t);
    fn seteuid(user: uid_t);
    fn setegid(group: gid_t);
    fn setreuid(real: uid_t, effective: uid_t);
    fn setregid(real: gid_t, effective: gid_t);
    fn setresuid(real: uid_t, effective: uid_t, saved: uid_t);
    fn setresgid(real: gid_t, effective: gid_t, saved: gid_t);
    fn setgroups(count: size_t, groups: *const gid_t);
}
