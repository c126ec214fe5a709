//! The context switch.
//!
//! | Register | Across a switch |
//! |---|---|
//! | `sp`, `pc` | saved in the [`Context`] |
//! | `x19`, `x29` | saved there too, since the compiler does not let assembly clobber them |
//! | `fpcr`, `fpsr` | saved there; loaded only if they differ, since loading is slow |
//! | `por_el0` | the same, once the program has protection keys |
//! | `tpidr_el0` | fixed for the life of a thread, so only loaded |
//! | ZA, if a caller has left it dormant | stored in that caller's buffer and turned off, as any callee may |
//! | all others | declared clobbered, so the compiler saves just those that are live |
//!
//! Nothing is pushed, so the unwind information of the enclosing function stays true.

use std::arch::{asm, naked_asm};
use std::cell::Cell;
use std::ffi::CStr;
use std::mem::offset_of;
use std::sync::atomic::{AtomicUsize, Ordering};

use super::features;
use super::tls::thread_pointer;
use crate::arch::Registers;

/// Where a thread that is not running will go on.
///
/// Its methods only store numbers. [`switch`] acts on them, so its contract says what they must be.
/// It moves neighbouring fields in pairs.
#[repr(C)]
pub(crate) struct Context {
    sp: Cell<usize>,
    pc: Cell<usize>,
    x19: Cell<usize>,
    x29: Cell<usize>,
    /// `fpcr` and `fpsr`.
    floating_point: Cell<[u32; 2]>,
    /// Zero until the thread has been given its stack.
    thread_pointer: AtomicUsize,
    rights: Cell<usize>,
}

impl Context {
    /// Offsets for a debugger. The registers have gdb's names.
    pub(crate) const THREAD_POINTER: (&CStr, usize) =
        (c"@tpidr", offset_of!(Context, thread_pointer));
    pub(crate) const REGISTERS: [(&CStr, usize); 4] = [
        (c"$pc", offset_of!(Context, pc)),
        (c"$sp", offset_of!(Context, sp)),
        (c"$x29", offset_of!(Context, x29)),
        (c"$x19", offset_of!(Context, x19)),
    ];

    #[inline]
    pub(crate) const fn empty() -> Context {
        Context {
            sp: Cell::new(0),
            pc: Cell::new(0),
            x19: Cell::new(0),
            x29: Cell::new(0),
            floating_point: Cell::new([0; 2]),
            thread_pointer: AtomicUsize::new(0),
            rights: Cell::new(features::DEFAULT_RIGHTS),
        }
    }

    /// A context into which the calling OS thread can be saved.
    pub(crate) fn of_this_thread() -> Context {
        Context { thread_pointer: AtomicUsize::new(thread_pointer()), ..Context::empty() }
    }

    /// Makes the thread begin in `main`, with the caller's floating-point state and keys as an OS thread would.
    #[inline]
    pub(crate) fn begin_in(&self, main: unsafe extern "C" fn() -> !) {
        let (mode, flags): (u32, u32);
        // SAFETY: both registers are only read.
        unsafe {
            asm!("mrs {:x}, fpcr", "mrs {:x}, fpsr", out(reg) mode, out(reg) flags, options(nomem, nostack, preserves_flags));
        }
        self.floating_point.set([mode, flags]);
        self.rights.set(features::current_rights());
        self.pc.set(outermost_frame as *const () as usize);
        self.x19.set(main as usize);
    }

    /// Gives a thread that has not begun its stack, whose top is 16-byte aligned, and its block.
    #[inline]
    pub(crate) fn set_stack(&self, stack_top: usize, thread_pointer: usize) {
        self.sp.set(stack_top);
        self.thread_pointer.store(thread_pointer, Ordering::Release);
    }

    #[inline]
    pub(crate) fn thread_pointer(&self) -> usize {
        self.thread_pointer.load(Ordering::Acquire)
    }

    /// Meaningful only while the thread is switched out.
    pub(crate) fn registers(&self) -> Registers {
        let [stack, instruction, base, frame] =
            [&self.sp, &self.pc, &self.x19, &self.x29].map(Cell::get);
        Registers { stack, instruction, base, frame }
    }
}

/// The first frame on every green stack. It has no caller, and tells unwinders so.
///
/// On entry `sp` is the top of the stack, `x19` is the thread's main function, and `x29` is zero.
#[unsafe(naked)]
unsafe extern "C" fn outermost_frame() -> ! {
    naked_asm!(
        ".cfi_startproc",
        ".cfi_undefined x30",
        "hint #34",
        "blr x19",
        "brk #1",
        ".cfi_endproc"
    )
}

/// Commits the lazy save of ZA that `x9`, from `tpidr2_el0`, asks for. Changes only `x9`, `x10` and `x12`.
#[unsafe(naked)]
unsafe extern "C" fn save_matrix() {
    naked_asm!(
        ".cfi_startproc",
        ".arch_extension sme",
        // The request holds a buffer, and how many rows to store there.
        "ldrh w10, [x9, #8]",
        "ldr x9, [x9]",
        "cbz x9, 3f",
        "mov w12, #0",
        "2:",
        "cmp w12, w10",
        "b.hs 3f",
        "str za[w12, 0], [x9]",
        "addsvl x9, x9, #1",
        "add w12, w12, #1",
        "b 2b",
        "3:",
        // This tells the caller to load them again.
        "msr tpidr2_el0, xzr",
        "smstop za",
        "ret",
        ".cfi_endproc",
    )
}

/// Saves the running thread in `from` and continues `to`. Returns when `from` is continued, which
/// may be on another OS thread, but is always under the same thread pointer.
///
/// # Safety
/// `from` must be the running thread's context. `to` must have been saved by a switch and not
/// changed since, or else have had `begin_in`, and `set_stack` with a stack and a thread block of
/// its own. No other OS thread may use its stack. Nobody may continue `from` before `to` runs.
#[inline(always)]
pub(crate) unsafe fn switch(from: *const Context, to: *const Context) {
    // SAFETY: to the compiler this is a call that comes back with the registers of the table above.
    unsafe {
        asm!(
            "mov x9, sp",
            "adr x10, 7f",
            "stp x9, x10, [x0, #{sp}]",
            "stp x19, x29, [x0, #{x19}]",
            "mrs x9, fpcr",
            "mrs x10, fpsr",
            "stp w9, w10, [x0, #{floating_point}]",
            "ldp w11, w12, [x1, #{floating_point}]",
            "cmp w9, w11",
            "b.eq 2f",
            "msr fpcr, x11",
            "2:",
            "cmp w10, w12",
            "b.eq 3f",
            "msr fpsr, x12",
            "3:",
            "tbz w2, #{matrix}, 4f",
            "mrs x9, S3_3_C13_C0_5",
            "cbz x9, 4f",
            "bl {save_matrix}",
            "4:",
            "tbz w2, #{keys}, 5f",
            "mrs x9, S3_3_C10_C2_4",
            "str x9, [x0, #{rights}]",
            "ldr x10, [x1, #{rights}]",
            "cmp x9, x10",
            "b.eq 5f",
            "msr S3_3_C10_C2_4, x10",
            "5:",
            // That takes effect now. So does code that `to` has written on another processor.
            "isb",
            "ldr x9, [x1, #{tp}]",
            "msr tpidr_el0, x9",
            // The registers now describe neither thread, so a profiler's unwinder must stop here.
            ".cfi_remember_state",
            ".cfi_undefined x30",
            "ldp x19, x29, [x1, #{x19}]",
            "ldp x9, x16, [x1, #{sp}]",
            "mov sp, x9",
            // Through this register, a jump may land where a call may.
            "br x16",
            ".cfi_restore_state",
            // An unwinder takes the saved pc for a return address, and looks just before it.
            "brk #1",
            "7:",
            "hint #38",
            sp = const offset_of!(Context, sp),
            x19 = const offset_of!(Context, x19),
            floating_point = const offset_of!(Context, floating_point),
            tp = const offset_of!(Context, thread_pointer),
            rights = const offset_of!(Context, rights),
            matrix = const features::MATRIX,
            keys = const features::KEYS,
            save_matrix = sym save_matrix,
            in("x0") from,
            in("x1") to,
            in("w2") u32::from(features::SWITCHED.load(Ordering::Relaxed)),
            out("x20") _, out("x21") _, out("x22") _, out("x23") _, out("x24") _,
            out("x25") _, out("x26") _, out("x27") _, out("x28") _,
            clobber_abi("C"),
        );
    }
}
