//! The part of a signal handler's context that every processor has. Each port adds its registers.

use std::ffi::c_void;

/// The registers of the code that a signal interrupted.
pub(crate) struct Interrupted<'a>(pub(super) &'a mut libc::ucontext_t);

impl Interrupted<'_> {
    /// # Safety
    /// `context` must be what the kernel passed to the running handler, which the result must not
    /// outlive.
    pub(crate) unsafe fn new(context: *mut c_void) -> Self {
        // SAFETY: the kernel passes a `ucontext_t`, which is the handler's to change.
        Interrupted(unsafe { &mut *context.cast() })
    }

    /// Where the kernel saved the registers, which is on the stack that the handler runs on.
    pub(crate) fn address(&self) -> usize {
        std::ptr::from_ref(self.0).expose_provenance()
    }

    pub(crate) fn signal_mask(&self) -> &libc::sigset_t {
        &self.0.uc_sigmask
    }

    pub(crate) fn alternate_stack(&self) -> libc::stack_t {
        self.0.uc_stack
    }
}
