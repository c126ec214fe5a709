//! Makes a thread block, and readies a used one for its next thread.
//!
//! Its `malloc` cache is all that one thread inherits from the last.

use std::io;
use std::ops::Range;

use super::glibc::{checked_glibc, glibc, read, write};
use super::modules::Segment;
use super::thread_list;
use crate::arch;

/// The id of a block that has had no thread. It is no kernel's, and zero would mean that it has ended.
const NO_ID: u32 = 1 << 22;

/// The offset of `cpu_id` in the rseq area, and the value that makes `sched_getcpu` ask the kernel.
pub(super) const RSEQ_CPU_ID: isize = 4;
pub(super) const RSEQ_UNREGISTERED: i32 = -2;

#[derive(Clone, Copy)]
pub(crate) struct ThreadBlock(usize);

impl ThreadBlock {
    /// Builds a block at the top of `memory`; the rest is taken to be its stack. Allocates.
    ///
    /// # Safety
    /// The top `Glibc::room_for_block` bytes of `memory` must be zero, and serve nothing else
    /// until the block is released; for ever if this fails.
    pub(crate) unsafe fn new(memory: Range<usize>) -> io::Result<ThreadBlock> {
        let glibc = glibc();
        let block = glibc.layout.place_below(memory.end);
        let pthread = glibc.layout.pthread(block);
        // SAFETY: the self-check found each offset within a block, and this one is ours alone.
        unsafe {
            arch::init_block_header(glibc.layout, block);
            write(pthread + glibc.fields.tid, NO_ID);
            write(pthread + glibc.fields.specific, pthread + glibc.observed.first_keys);
            write(pthread + glibc.observed.stack_bounds, [memory.start, memory.len()]);
            // An empty robust list points at itself.
            let head = pthread + glibc.observed.robust_list;
            write(head - size_of::<usize>(), [head, head, glibc.observed.robust_futex_offset]);
            // Listed first, so that a library opened meanwhile is not missed by both steps.
            thread_list::insert(pthread);
            ThreadBlock(block).allocate_thread_locals()?;
            let resolver_pointer = block.wrapping_add_signed(glibc.fields.resolver_pointer);
            write(resolver_pointer, pthread + glibc.observed.resolver);
            if let Some(rseq) = glibc.fields.rseq {
                write(block.wrapping_add_signed(rseq + RSEQ_CPU_ID), RSEQ_UNREGISTERED);
            }
        }
        Ok(ThreadBlock(block))
    }

    #[inline]
    pub(crate) fn thread_pointer(self) -> usize {
        self.0
    }

    /// The highest address below the block that a stack can start from.
    #[inline]
    pub(crate) fn stack_top(self) -> usize {
        glibc().layout.stack_top(self.0)
    }

    pub(crate) fn pthread(self) -> libc::pthread_t {
        glibc().layout.pthread(self.0) as libc::pthread_t
    }

    /// Gives the next thread `id`, and initial values to the thread-locals of the modules that the program
    /// started with, but for libc. Does not allocate.
    ///
    /// # Safety
    /// No thread may be using the block.
    #[inline]
    pub(crate) unsafe fn begin(self, id: u32) {
        let glibc = glibc();
        // SAFETY: the block is ours, and those modules are never unloaded.
        unsafe {
            write(glibc.layout.pthread(self.0) + glibc.fields.tid, id);
            self.reset(glibc.modules.executable);
            glibc.modules.libraries.iter().for_each(|&segment| self.reset(segment));
        }
    }

    /// # Safety
    /// No thread may be using the block, and the segment's module must be loaded.
    #[inline]
    unsafe fn reset(self, Segment { offset, size, image, image_size }: Segment) {
        let start = self.0.wrapping_add_signed(offset) as *mut u8;
        // SAFETY: the loader described both the image and its place in every block.
        unsafe {
            start.copy_from_nonoverlapping(image as *const u8, image_size);
            start.add(image_size).write_bytes(0, size - image_size);
        }
    }

    /// Has the loader start the thread-locals of every module but libc afresh. Allocates.
    ///
    /// # Safety
    /// No thread may be using the block, nor ever again if this fails.
    pub(crate) unsafe fn reset_all_modules(self) -> io::Result<()> {
        let Segment { offset, size, .. } = glibc().modules.libc;
        let libc_part = self.0.wrapping_add_signed(offset) as *mut u8;
        // SAFETY: the block is ours, and `false` keeps the loader from freeing the block itself.
        unsafe {
            let kept = std::slice::from_raw_parts(libc_part, size).to_vec();
            (glibc().deallocate_tls)(self.0, false);
            self.allocate_thread_locals()?;
            libc_part.copy_from_nonoverlapping(kept.as_ptr(), size);
        }
        Ok(())
    }

    /// # Safety
    /// The block must be the caller's, and have no vector of dynamic thread-locals.
    unsafe fn allocate_thread_locals(self) -> io::Result<()> {
        // SAFETY: the block is ours, and has no vector for the call to leak.
        match unsafe { (glibc().allocate_tls)(self.0) } {
            0 => Err(io::Error::new(
                io::ErrorKind::OutOfMemory,
                "no memory is left for a green thread's thread-locals; run fewer threads at once",
            )),
            _ => Ok(()),
        }
    }
}

/// The id by which glibc knows the calling thread.
pub(crate) fn own_id() -> u32 {
    // SAFETY: the field is in our own block.
    unsafe { read(glibc().own_pthread() + glibc().fields.tid) }
}

/// Runs `call` as the thread whose block is at `thread_pointer`.
///
/// # Safety
/// That thread must not be running, and no signal handler of the program's may run meanwhile.
pub(crate) unsafe fn under_thread_pointer(thread_pointer: usize, call: &mut dyn FnMut()) {
    let own = arch::thread_pointer();
    // SAFETY: the block is idle. `call` is opaque here, so it has no address of a thread-local of ours.
    unsafe {
        arch::set_thread_pointer(thread_pointer);
        std::hint::black_box(call)();
        arch::set_thread_pointer(own);
    }
}

/// If `thread` is green, the address in its block of what lies at `own` in the caller's.
///
/// # Safety
/// `thread` must not have ended, or be joinable still.
pub(crate) unsafe fn in_green_thread(thread: libc::pthread_t, own: usize) -> Option<usize> {
    let glibc = checked_glibc()?;
    // SAFETY: the field is in that thread's block. The kernel clears it when an OS thread ends.
    let id = unsafe { ((thread as usize + glibc.fields.tid) as *const i32).read_volatile() };
    (id >= NO_ID as i32)
        .then(|| own.wrapping_sub(glibc.own_pthread()).wrapping_add(thread as usize))
}

/// Whether `address` lies in the calling thread's copy of the executable's thread-locals.
pub(crate) fn is_own_in_executable(address: usize) -> bool {
    let Segment { offset, size, .. } = glibc().modules.executable;
    address.wrapping_sub(arch::thread_pointer().wrapping_add_signed(offset)) < size
}
