//! The frame in which the kernel saves a thread's registers for a signal handler.
//!
//! ```text
//!   high ┌──────────────────────────┐
//!        │ more records, if need be │ ◄─ the `extra` record points here
//!        │ records                  │ each with a magic number and a size: NEON, SVE, SME, …
//!        │ x0 to x30, sp, pc, flags │
//!        │ signal mask and stack    │ ◄─ the context that a handler gets
//!        │ siginfo                  │
//!   low  └──────────────────────────┘ ◄─ sp at `rt_sigreturn`
//! ```

use std::mem::offset_of;

use libc::{mcontext_t, siginfo_t, ucontext_t};

// Offsets from the frame's start.
pub(super) const CONTEXT: usize = size_of::<siginfo_t>();
pub(super) const ALTERNATE_STACK: usize = CONTEXT + offset_of!(ucontext_t, uc_stack);
pub(super) const MASK: usize = CONTEXT + offset_of!(ucontext_t, uc_sigmask);
pub(super) const X0: usize =
    CONTEXT + offset_of!(ucontext_t, uc_mcontext) + offset_of!(mcontext_t, regs);
pub(super) const PC: usize = X0 + 32 * 8;
const RECORDS: usize = (PC + 2 * 8).next_multiple_of(16);
const USUAL_SIZE: usize = CONTEXT + size_of::<ucontext_t>();

const EXTRA: u32 = 0x4558_5401;
const SVE: u32 = 0x5356_4501;
const TPIDR2: u32 = 0x5450_4902;
const ZA: u32 = 0x5436_6345;

#[repr(C)]
#[derive(Clone, Copy)]
struct Record {
    magic: u32,
    size: u32,
    /// The address of the others, in `EXTRA`. The vector length and then flags, in `SVE`.
    first_word: usize,
}

const STREAMING_MODE: usize = 1 << 16;

/// The most that a frame takes with the calling thread's vector length, and without SME's state.
pub(super) fn largest_size() -> usize {
    const PR_SVE_GET_VL: usize = 51;
    // SAFETY: the call takes no pointer.
    let answer = unsafe { super::syscall(libc::SYS_prctl, [PR_SVE_GET_VL]) };
    let vector = answer.max(0) as usize & 0xffff;
    // 32 vectors and 17 predicates. The usual room holds them and all other records up to this length.
    USUAL_SIZE + if vector > 64 { (32 * vector + 17 * vector / 8).next_multiple_of(16) } else { 0 }
}

pub(super) struct SignalFrame {
    start: usize,
    pub(super) size: usize,
    /// The offset of the `EXTRA` record's pointer, if there is one.
    pointer: Option<usize>,
    pub(super) uses_matrix: bool,
}

impl SignalFrame {
    /// # Safety
    /// `context` must be the address that the kernel passed to the running handler, which the result must not outlive.
    pub(super) unsafe fn around(context: usize) -> SignalFrame {
        let start = context - CONTEXT;
        let mut frame = SignalFrame { start, size: USUAL_SIZE, pointer: None, uses_matrix: false };
        let mut offset = RECORDS;
        loop {
            // SAFETY: each record takes at least that much, and one of size zero ends them.
            let record = unsafe { ((start + offset) as *const Record).read() };
            frame.uses_matrix |= match record.magic {
                SVE => record.first_word & STREAMING_MODE != 0,
                ZA => record.size as usize > size_of::<Record>(),
                TPIDR2 => record.first_word != 0,
                _ => false,
            };
            if record.magic == EXTRA {
                frame.pointer = Some(offset + offset_of!(Record, first_word));
                offset = record.first_word - start;
            } else if record.size == 0 {
                return SignalFrame { size: USUAL_SIZE.max(offset + size_of::<Record>()), ..frame };
            } else {
                offset += record.size as usize;
            }
        }
    }

    /// # Safety
    /// `copy` must be aligned to 16 bytes, and the caller's to write for the frame's size.
    pub(super) unsafe fn copy_to(&self, copy: usize) {
        // SAFETY: the frame is readable, and the pointer lies within it.
        unsafe {
            (copy as *mut u8).copy_from_nonoverlapping(self.start as *const u8, self.size);
            if let Some(pointer) = self.pointer.map(|offset| (copy + offset) as *mut usize) {
                *pointer = *pointer - self.start + copy;
            }
        }
    }
}
