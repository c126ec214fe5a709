//! Alternate signal stacks that have room for nested handlers on any processor.
//!
//! std gives each of its threads `max(SIGSTKSZ, AT_MINSIGSTKSZ)` bytes, which is sure to hold only
//! one of the kernel's frames. So a test sends an `SA_ONSTACK` signal only to a worker, or to a
//! thread that has called [`install`].

use std::ptr::null_mut;

/// How many handlers may be under way on one thread.
const NESTING: usize = 4;

/// For the stack frames of one unoptimised handler, with the hooks that it calls.
const HANDLER_BYTES: usize = 16 << 10;

/// What a stack is filled with, so that its used part shows.
const UNTOUCHED: u8 = 0xa5;

/// A stack that is never freed, since a signal may arrive until its thread has gone.
pub struct SignalStack(*const [u8]);

/// Replaces the alternate stack of the calling OS thread.
pub fn install() -> SignalStack {
    assert!(!fescue::thread::is_green(), "a worker's alternate stack is the runtime's");
    let kernel_frame = unsafe { libc::getauxval(libc::AT_MINSIGSTKSZ) } as usize;
    let bytes =
        vec![UNTOUCHED; NESTING * (kernel_frame.max(libc::SIGSTKSZ) + HANDLER_BYTES)].leak();
    let stack =
        libc::stack_t { ss_size: bytes.len(), ss_flags: 0, ss_sp: bytes.as_mut_ptr().cast() };
    assert_eq!(unsafe { libc::sigaltstack(&stack, null_mut()) }, 0);
    SignalStack(std::ptr::slice_from_raw_parts(stack.ss_sp.cast(), stack.ss_size))
}

impl SignalStack {
    /// The most bytes that have been in use at once.
    pub fn peak_use(&self) -> usize {
        unsafe { &*self.0 }.iter().skip_while(|&&byte| byte == UNTOUCHED).count()
    }
}
