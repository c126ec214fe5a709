//! The thread pointer, and the layout of glibc's thread block around it.
//!
//! ```text
//!   high ┌──────────────────────────┐
//!        │ rest of struct pthread   │
//!        │ header, fixed by the ABI │ ◄─ thread pointer (fs base), and `pthread_t`
//!        │ executable's locals      │
//!        │ libraries' locals        │
//!   low  └──────────────────────────┘
//! ```

use std::arch::asm;

/// What glibc registers restartable sequences with.
pub(crate) const RSEQ_SIGNATURE: usize = 0x5305_3053;

// Offsets in the header.
const TCB: usize = 0x00;
const SELF: usize = 0x10;
const MULTIPLE_THREADS: usize = 0x18;
const STACK_GUARD: usize = 0x28;
const POINTER_GUARD: usize = 0x30;
const FEATURES: usize = 0x48;

/// The bit of `FEATURES` that says a shadow stack is on.
const SHADOW_STACK: u32 = 1 << 1;

/// The sizes that glibc reports for a thread block.
#[derive(Clone, Copy)]
pub(crate) struct BlockLayout {
    /// The static thread-locals and `struct pthread` together.
    size: usize,
    align: usize,
    pthread_size: usize,
}

impl BlockLayout {
    /// `size` and `align` are from `_dl_get_tls_static_info`. `None` if they make no sense.
    pub(crate) fn new(size: usize, align: usize, pthread_size: usize) -> Option<BlockLayout> {
        (pthread_size < size && align.is_power_of_two()).then_some(BlockLayout {
            size,
            align,
            pthread_size,
        })
    }

    /// The bytes that a block may need, alignment included.
    pub(crate) fn room(self) -> usize {
        self.size + self.align
    }

    pub(crate) fn pthread_size(self) -> usize {
        self.pthread_size
    }

    /// The thread pointer of a block that lies as close below `end` as it can.
    pub(crate) fn place_below(self, end: usize) -> usize {
        (end - self.pthread_size) & !(self.align - 1)
    }

    /// The highest address below the block that a stack can start from.
    #[inline]
    pub(crate) fn stack_top(self, thread_pointer: usize) -> usize {
        (thread_pointer + self.pthread_size - self.size) & !15
    }

    /// The address of the block's `struct pthread`, which is its thread's `pthread_t`.
    #[inline]
    pub(crate) fn pthread(self, thread_pointer: usize) -> usize {
        thread_pointer
    }
}

/// # Safety
/// `thread_pointer` must be that of a block, and a `T` must lie at `offset` in its header.
unsafe fn field<T>(thread_pointer: usize, offset: usize) -> T {
    // SAFETY: a block's header is mapped, and its fields are aligned.
    unsafe { ((thread_pointer + offset) as *const T).read() }
}

/// Fills in the header of a new block, with the calling thread's guard values.
///
/// # Safety
/// `new` must come from [`BlockLayout::place_below`], in memory that is the caller's alone.
pub(crate) unsafe fn init_block_header(_: BlockLayout, new: usize) {
    let own = thread_pointer();
    // SAFETY: the ABI fixes each offset and type; we read our own header and write the caller's.
    unsafe {
        ((new + TCB) as *mut usize).write(new);
        ((new + SELF) as *mut usize).write(new);
        ((new + MULTIPLE_THREADS) as *mut i32).write(1);
        ((new + STACK_GUARD) as *mut usize).write(field(own, STACK_GUARD));
        ((new + POINTER_GUARD) as *mut usize).write(field(own, POINTER_GUARD));
        ((new + FEATURES) as *mut u32).write(field(own, FEATURES));
    }
}

/// Whether the calling thread's header looks like one that [`init_block_header`] makes.
pub(crate) fn has_block_header(_: BlockLayout) -> bool {
    // SAFETY: it is the calling thread's own block, and the field is a pointer.
    unsafe { field::<usize>(thread_pointer(), SELF) == thread_pointer() }
}

pub(super) fn has_shadow_stack() -> bool {
    // SAFETY: it is the calling thread's own block, and the field has 32 bits.
    unsafe { field::<u32>(thread_pointer(), FEATURES) & SHADOW_STACK != 0 }
}

/// The address of the calling thread's block.
#[inline]
pub(crate) fn thread_pointer() -> usize {
    let pointer: usize;
    // SAFETY: the x86-64 ABI has the first word of every thread block point at itself.
    unsafe { asm!("mov {}, fs:0", out(reg) pointer, options(nostack, readonly, preserves_flags)) };
    pointer
}

/// # Safety
/// `pointer` must be a thread block that is not in use, and the calling function must restore its
/// own before it touches a thread-local.
#[inline]
pub(crate) unsafe fn set_thread_pointer(pointer: usize) {
    // SAFETY: the self-check has seen that the kernel allows the instruction.
    unsafe { asm!("wrfsbase {}", in(reg) pointer, options(nostack, preserves_flags)) };
}
