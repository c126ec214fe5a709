//! What the kernel keeps for an OS thread, and its end.

use libc::c_int;

use crate::arch::syscall;

/// The kernel's id of the calling OS thread. libc's wrapper may go through the `syscall` hook.
pub(crate) fn thread_id() -> c_int {
    // SAFETY: the call takes no arguments.
    unsafe { syscall(libc::SYS_gettid, []) as c_int }
}

/// Stops the kernel from rounding this OS thread's sleeps up, by 50 µs unless told otherwise.
pub(crate) fn reduce_timer_slack() {
    const SLACK_NANOS: libc::c_ulong = 1_000;
    // If a sandbox refuses, timers are only a little later.
    let _ = nix::sys::prctl::set_timerslack(SLACK_NANOS);
}

/// Tells the kernel that this OS thread runs only briefly. From Linux 6.12, it then gets a processor
/// when it wakes, and not when a busy worker's own slice is over.
pub(crate) fn request_short_kernel_slice() {
    const SHORTEST_SLICE_NANOS: u64 = 100_000;
    // SAFETY: all zeros is valid, and the kernel reads or writes only that one struct.
    unsafe {
        let mut own: libc::sched_attr = std::mem::zeroed();
        let is_known =
            syscall(libc::SYS_sched_getattr, [0, &raw mut own as usize, size_of_val(&own)]) == 0;
        if is_known && own.sched_policy == libc::SCHED_OTHER as u32 {
            own.sched_runtime = SHORTEST_SLICE_NANOS;
            syscall(libc::SYS_sched_setattr, [0, &raw const own as usize]);
        }
    }
}

/// Whether a process that the calling OS thread started has yet to be reaped.
pub(crate) fn has_children() -> bool {
    let options = libc::WEXITED | libc::WNOHANG | libc::WNOWAIT | libc::__WNOTHREAD | libc::__WALL;
    // SAFETY: the call is given no pointers, and leaves every child as it is.
    unsafe { syscall(libc::SYS_waitid, [libc::P_ALL as usize, 0, 0, options as usize]) == 0 }
}

/// Gives the calling OS thread a table of descriptors to itself, with copies of only those in `kept`.
/// What it opens then takes no number from the program. If a sandbox refuses, it goes on sharing.
pub(crate) fn keep_only_descriptors(kept: &mut [c_int]) {
    const UNSHARE: usize = 1 << 1;
    // SAFETY: the first call makes the table ours alone, and the others are made only if it has.
    let close = |first: c_int, last: c_int, flags: usize| unsafe {
        first > last || syscall(libc::SYS_close_range, [first as usize, last as usize, flags]) == 0
    };
    kept.sort_unstable();
    if close(kept.last().map_or(0, |last| last + 1), c_int::MAX, UNSHARE) {
        kept.iter().fold(0, |first, &next| {
            close(first, next - 1, 0);
            next + 1
        });
    }
}

pub(crate) fn exit_os_thread() -> ! {
    loop {
        // SAFETY: the thread's memory stays as it is, so nothing that borrows from it dangles.
        unsafe { syscall(libc::SYS_exit, [0]) };
    }
}

fn membarrier(command: usize) -> bool {
    // SAFETY: the call takes no pointers.
    unsafe { syscall(libc::SYS_membarrier, [command, 0, 0]) == 0 }
}

/// Asks for [`barrier_on_all_threads`]. That takes milliseconds once the process has a second thread.
pub(crate) fn prepare_barrier() -> bool {
    const REGISTER: usize = 1 << 4;
    membarrier(REGISTER)
}

/// Makes every running thread of the process pass a memory barrier. False if the kernel will not.
pub(crate) fn barrier_on_all_threads() -> bool {
    const BARRIER: usize = 1 << 3;
    membarrier(BARRIER) || (prepare_barrier() && membarrier(BARRIER))
}

/// Has the kernel run an OS thread of this process only when no other wants the processor.
pub(crate) fn run_only_when_idle(os_thread: c_int) {
    let priority: c_int = 0;
    // SAFETY: the kernel only reads the priority.
    unsafe {
        syscall(
            libc::SYS_sched_setscheduler,
            [os_thread as usize, libc::SCHED_IDLE as usize, &raw const priority as usize],
        )
    };
}
