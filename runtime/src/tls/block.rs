//! Makes a thread block, and readies a used one for its next thread.
//!
//! A block is never freed: it stays in glibc's list, and nothing that glibc exports would free the
//! `malloc` cache in it. That cache is all that one thread inherits from the last.

use std::io;
use std::ops::Range;
use std::sync::atomic::{AtomicU32, Ordering};

use super::glibc::{glibc, write};
use super::modules::Segment;
use super::thread_list;
use crate::arch;

/// Recursive mutexes tell threads apart by id, so each block has one above any that the kernel gives.
const FIRST_MADE_UP_ID: u32 = 1 << 22;

/// The offset of `cpu_id` in the rseq area, and the value that makes `sched_getcpu` ask the kernel.
const RSEQ_CPU_ID: isize = 4;
const RSEQ_UNREGISTERED: i32 = -2;

#[derive(Clone, Copy)]
pub(crate) struct ThreadBlock(usize);

impl ThreadBlock {
    /// Builds a block at the top of `memory`; the rest is taken to be its stack. Allocates.
    ///
    /// # Safety
    /// The top `Glibc::room_for_block` bytes of `memory` must be zero, and serve nothing else
    /// for ever, even if this fails.
    pub(crate) unsafe fn new(memory: Range<usize>) -> io::Result<ThreadBlock> {
        static NEXT_ID: AtomicU32 = AtomicU32::new(FIRST_MADE_UP_ID);
        let glibc = glibc();
        let block = glibc.layout.place_below(memory.end);
        let pthread = glibc.layout.pthread(block);
        // SAFETY: the self-check found each offset within a block, and this one is ours alone.
        unsafe {
            arch::init_block_header(block);
            write(pthread + glibc.fields.tid, NEXT_ID.fetch_add(1, Ordering::Relaxed));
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

    /// Gives the executable's thread-locals their initial values. Does not allocate.
    ///
    /// # Safety
    /// No thread may be using the block.
    #[inline]
    pub(crate) unsafe fn reset_executable(self) {
        let Segment { offset, size, image, image_size } = glibc().modules.executable;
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
