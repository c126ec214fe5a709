//! The alternate stack of a worker or of the main thread, on which the runtime's signal handlers run.

use std::cell::Cell;
use std::io;
use std::mem::ManuallyDrop;
use std::ptr;

use memmap2::MmapRaw;

use super::guard::{self, protect};
use super::slab::{self, out_of_space};
use crate::arch::thread_pointer;
use crate::sys::memory::page_size;
use crate::sys::signals::room_for_frames;

/// For the program's handlers that ours pass a signal on to. It is what wasmtime, the most demanding,
/// asks for. The kernel's frames come on top.
const ROOM_FOR_HANDLERS: usize = 256 * 1024;

thread_local!(static IN_USE: Cell<Option<libc::stack_t>> = const { Cell::new(None) });

/// A guard, and the stack above it.
pub(crate) struct SignalStack(MmapRaw);

impl SignalStack {
    pub(crate) fn new() -> io::Result<SignalStack> {
        let size = (ROOM_FOR_HANDLERS + room_for_frames()).next_multiple_of(page_size());
        let memory: MmapRaw =
            slab::map(guard::size() + size).map_err(|error| out_of_space(&error, size))?.into();
        // SAFETY: it is the start of a fresh mapping, whose contents are never borrowed.
        let is_guarded = unsafe { protect(memory.as_mut_ptr() as usize, guard::size()) };
        is_guarded
            .then_some(SignalStack(memory))
            .ok_or_else(|| out_of_space(&io::ErrorKind::OutOfMemory.into(), 0))
    }

    fn description(&self) -> libc::stack_t {
        let ss_sp = self.0.as_mut_ptr().wrapping_add(guard::size()).cast();
        libc::stack_t { ss_sp, ss_flags: 0, ss_size: self.0.len() - guard::size() }
    }

    /// Gives the main thread one for good, unless it has one. Otherwise std would, and unmaps that when any
    /// thread exits the process. A signal that the runtime shares with the program may still come then.
    pub(crate) fn provide_for_main() {
        let mut present = libc::stack_t { ss_sp: ptr::null_mut(), ss_flags: 0, ss_size: 0 };
        // SAFETY: the first call writes one description, and the stack of the second is never unmapped.
        unsafe {
            libc::sigaltstack(ptr::null(), &mut present);
            if present.ss_flags & libc::SS_DISABLE != 0
                && let Ok(stack) = SignalStack::new()
            {
                libc::sigaltstack(&ManuallyDrop::new(stack).description(), ptr::null_mut());
            }
        }
    }

    /// Runs `work` with this as the calling OS thread's alternate stack.
    pub(crate) fn use_during(self, work: impl FnOnce()) {
        struct Restore(libc::stack_t);
        impl Drop for Restore {
            fn drop(&mut self) {
                // SAFETY: this is the stack that the thread had before.
                unsafe { libc::sigaltstack(&self.0, ptr::null_mut()) };
            }
        }
        let ours = self.description();
        let mut before = Restore(ours);
        // SAFETY: `before` is dropped first, so the former stack is back when ours is unmapped.
        unsafe { libc::sigaltstack(&ours, &mut before.0) };
        IN_USE.set(Some(ours));
        work();
    }

    /// The stack of the thread with that thread pointer, without a system call.
    ///
    /// # Safety
    /// That thread must be inside [`SignalStack::use_during`].
    pub(crate) unsafe fn of(theirs: usize) -> Option<libc::stack_t> {
        let place =
            IN_USE.with(Cell::as_ptr).addr().wrapping_sub(thread_pointer()).wrapping_add(theirs);
        // SAFETY: it lies at the same offset in every block, and that thread has written it for good.
        unsafe { *(place as *const Option<libc::stack_t>) }
    }
}
