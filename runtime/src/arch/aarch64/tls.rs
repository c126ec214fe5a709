//! The thread pointer, and the layout of glibc's thread block around it.
//!
//! ```text
//!   high ┌──────────────────────────┐
//!        │ libraries' locals        │
//!        │ executable's locals      │
//!        │ header, fixed by the ABI │ ◄─ thread pointer (`tpidr_el0`)
//!        │ struct pthread           │ ◄─ `pthread_t`
//!   low  └──────────────────────────┘
//! ```

use std::arch::asm;

/// What glibc registers restartable sequences with.
pub(crate) const RSEQ_SIGNATURE: usize = 0xd428_bc00;

/// The sizes that glibc reports for a thread block.
#[derive(Clone, Copy)]
pub(crate) struct BlockLayout {
    /// All that lies above the thread pointer.
    above: usize,
    align: usize,
    pthread_size: usize,
}

impl BlockLayout {
    /// `above` and `align` are from `_dl_get_tls_static_info`. `None` if they make no sense.
    pub(crate) fn new(above: usize, align: usize, pthread_size: usize) -> Option<BlockLayout> {
        (align.is_power_of_two() && pthread_size.is_multiple_of(16)).then_some(BlockLayout {
            above,
            align: align.max(16),
            pthread_size,
        })
    }

    /// The bytes that a block may need, alignment included.
    pub(crate) fn room(self) -> usize {
        self.pthread_size + self.above + self.align
    }

    pub(crate) fn pthread_size(self) -> usize {
        self.pthread_size
    }

    /// The thread pointer of a block that lies as close below `end` as it can.
    pub(crate) fn place_below(self, end: usize) -> usize {
        (end - self.above) & !(self.align - 1)
    }

    /// The highest address below the block that a stack can start from.
    #[inline]
    pub(crate) fn stack_top(self, thread_pointer: usize) -> usize {
        self.pthread(thread_pointer)
    }

    /// The address of the block's `struct pthread`, which is its thread's `pthread_t`.
    #[inline]
    pub(crate) fn pthread(self, thread_pointer: usize) -> usize {
        thread_pointer - self.pthread_size
    }
}

/// Tells the loader that there are other threads, by the first field of `struct pthread`. The guard
/// values are global here, and the loader fills in the header.
///
/// # Safety
/// `new` must come from [`BlockLayout::place_below`], in memory that is the caller's alone.
pub(crate) unsafe fn init_block_header(layout: BlockLayout, new: usize) {
    // SAFETY: the self-check has seen that field in a real thread.
    unsafe { (layout.pthread(new) as *mut i32).write(1) };
}

/// Whether the calling thread's block looks like one that [`init_block_header`] makes.
pub(crate) fn has_block_header(layout: BlockLayout) -> bool {
    let pthread = layout.pthread(thread_pointer());
    // SAFETY: the call has no contract, and the field is read only if that is the thread's own block.
    unsafe { libc::pthread_self() as usize == pthread && (pthread as *const i32).read() == 1 }
}

/// The address of the calling thread's block.
#[inline]
pub(crate) fn thread_pointer() -> usize {
    let pointer: usize;
    // SAFETY: the register is only read.
    unsafe {
        asm!("mrs {}, tpidr_el0", out(reg) pointer, options(nomem, nostack, preserves_flags))
    };
    pointer
}

/// # Safety
/// `pointer` must be a thread block that is not in use, and the calling function must restore its
/// own before it touches a thread-local.
#[inline]
pub(crate) unsafe fn set_thread_pointer(pointer: usize) {
    // SAFETY: a program may always write the register.
    unsafe { asm!("msr tpidr_el0, {}", in(reg) pointer, options(nostack, preserves_flags)) };
}
