//! Makes the kernel refuse a call, as an old one or a sandbox does.

use libc::{BPF_ABS, BPF_JEQ, BPF_JMP, BPF_LD, BPF_RET, BPF_W, sock_filter, sock_fprog};

const MADV_GUARD_INSTALL: u32 = 102;

/// Offsets in `struct seccomp_data`.
const CALL_NUMBER: u32 = 0;
const THIRD_ARGUMENT: u32 = 32;

/// From now on, guard markers fail as before Linux 6.13, in this thread and in all that it starts.
pub fn pretend_old_kernel() {
    refuse(libc::SYS_madvise, MADV_GUARD_INSTALL, libc::EINVAL);
}

/// The same for system call `number` with that third argument, which fails with `error`.
pub fn refuse(number: libc::c_long, third_argument: u32, error: libc::c_int) {
    let step = |code: u32, k: u32, skip_if_not: u8| sock_filter {
        code: code as u16,
        jt: 0,
        jf: skip_if_not,
        k,
    };
    let mut steps = [
        step(BPF_LD | BPF_W | BPF_ABS, CALL_NUMBER, 0),
        step(BPF_JMP | BPF_JEQ, number as u32, 3),
        step(BPF_LD | BPF_W | BPF_ABS, THIRD_ARGUMENT, 0),
        step(BPF_JMP | BPF_JEQ, third_argument, 1),
        step(BPF_RET, libc::SECCOMP_RET_ERRNO | error as u32, 0),
        step(BPF_RET, libc::SECCOMP_RET_ALLOW, 0),
    ];
    let filter = sock_fprog { len: steps.len() as u16, filter: steps.as_mut_ptr() };
    // SAFETY: the kernel only reads the filter.
    unsafe {
        assert_eq!(libc::prctl(libc::PR_SET_NO_NEW_PRIVS, 1usize, 0usize, 0usize, 0usize), 0);
        assert_eq!(
            libc::prctl(libc::PR_SET_SECCOMP, libc::SECCOMP_MODE_FILTER as usize, &filter),
            0
        );
    }
}
