//! libc++ notes the kernel's id of the thread that initialises a local static, and aborts if it meets
//! that id there again. Two green threads on one worker would, so it is told their made-up ids.

use std::arch::global_asm;
use std::ops::ControlFlow::{Break, Continue};

use libc::c_long;

use crate::sys::modules::{Module, find_module};
use crate::sys::unwind::{self, Frame};
use crate::{scheduler, tls};

// Only assembly can refer to a symbol that may not be there.
global_asm!(
    ".weak __cxa_guard_acquire",
    ".pushsection .data.rel.ro",
    ".balign 8",
    ".globl fescue_guard_acquire",
    ".hidden fescue_guard_acquire",
    "fescue_guard_acquire: .dc.a __cxa_guard_acquire",
    ".popsection",
);

unsafe extern "C" {
    /// The address of the guard's function if it is linked in, or zero.
    safe static fescue_guard_acquire: usize;
}

/// The hook's frames, unoptimised, and then its caller's.
const FRAMES: usize = 8;

/// For `syscall(SYS_gettid)`: the id to return, if the caller is that guard on a green thread.
#[inline(never)]
pub(super) fn id_for_guard() -> Option<c_long> {
    let is_libcxx = |module: &Module<'_>| {
        module
            .path
            .to_bytes()
            .rsplit(|&byte| byte == b'/')
            .next()
            .is_some_and(|name| name.starts_with(b"libc++"))
    };
    let has_libcxx = || {
        find_module(|module| if is_libcxx(&module) { Break(()) } else { Continue(()) }).is_some()
    };
    if !scheduler::can_switch() || (fescue_guard_acquire == 0 && !has_libcxx()) {
        return None;
    }
    let is_in_guard = |frame: Frame| {
        let holds = |module: Module<'_>| {
            if module.code().contains(&frame.address) {
                Break(is_libcxx(&module))
            } else {
                Continue(())
            }
        };
        (fescue_guard_acquire != 0 && unwind::function_at(frame.address) == fescue_guard_acquire)
            || find_module(holds) == Some(true)
    };
    let (hook, mut is_caller, mut seen, mut answer) =
        (libc::syscall as *const () as usize, false, 0, false);
    unwind::walk(&mut |frame| {
        seen += 1;
        if is_caller {
            answer = is_in_guard(frame);
            return Break(());
        }
        is_caller = unwind::function_at(frame.address) == hook;
        if seen < FRAMES { Continue(()) } else { Break(()) }
    });
    answer.then(|| tls::own_id().into())
}
