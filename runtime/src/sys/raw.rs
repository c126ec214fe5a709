//! System calls made by instruction, since libc's `syscall` is one of our own hooks.

use std::arch::asm;

use libc::{c_int, c_long};

/// Makes system call `number`, and returns its result or the negated error number.
///
/// # Safety
/// The arguments must be valid for that call.
#[inline]
pub(crate) unsafe fn syscall<const N: usize>(number: c_long, arguments: [usize; N]) -> c_long {
    let mut all: [usize; 6] = [0; 6];
    all[..N].copy_from_slice(&arguments);
    let result: c_long;
    // SAFETY: these are the kernel's argument and scratch registers; the caller vouches for the call.
    unsafe {
        asm!(
            "syscall",
            inlateout("rax") number => result,
            in("rdi") all[0], in("rsi") all[1], in("rdx") all[2],
            in("r10") all[3], in("r8") all[4], in("r9") all[5],
            lateout("rcx") _, lateout("r11") _,
            options(nostack),
        );
    }
    result
}

/// The result by which a raw call reports `error`.
pub(crate) const fn failure(error: c_int) -> c_long {
    -(error as c_long)
}

pub(crate) fn thread_id() -> c_int {
    // SAFETY: the call takes no arguments.
    unsafe { syscall(libc::SYS_gettid, []) as c_int }
}

pub(crate) fn process_id() -> c_int {
    // SAFETY: the call takes no arguments.
    unsafe { syscall(libc::SYS_getpid, []) as c_int }
}

/// Stops the kernel from rounding this OS thread's sleeps up, by 50 µs unless told otherwise.
pub(crate) fn sharpen_timers() {
    const SLACK_NANOS: usize = 1_000;
    // SAFETY: the call takes no pointers.
    unsafe { syscall(libc::SYS_prctl, [libc::PR_SET_TIMERSLACK as usize, SLACK_NANOS]) };
}

/// Tells the kernel that this OS thread runs only briefly. From Linux 6.12, it then gets a processor
/// when it wakes, and not when a busy worker's own slice is over.
pub(crate) fn ask_to_run_promptly() {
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

/// Takes no lock, so that a stuck thread cannot hold it up.
pub(crate) fn write_to_stderr(mut text: &[u8]) {
    while !text.is_empty() {
        // SAFETY: the kernel only reads `text`.
        match unsafe { syscall(libc::SYS_write, [2, text.as_ptr() as usize, text.len()]) } {
            written @ 1.. => text = &text[written as usize..],
            error if error == failure(libc::EINTR) => {}
            _ => return,
        }
    }
}

pub(crate) fn exit_os_thread() -> ! {
    loop {
        // SAFETY: the thread's memory stays as it is, so nothing that borrows from it dangles.
        unsafe { syscall(libc::SYS_exit, [0]) };
    }
}

/// Makes every running thread of the process pass a memory barrier. False if the kernel will not.
pub(crate) fn barrier_on_all_threads() -> bool {
    const BARRIER: usize = 1 << 3;
    const REGISTER: usize = 1 << 4;
    // SAFETY: the call takes no pointers.
    let ask = |command: usize| unsafe { syscall(libc::SYS_membarrier, [command]) == 0 };
    ask(BARRIER) || (ask(REGISTER) && ask(BARRIER))
}
