//! The context switch.
//!
//! | Register | Across a switch |
//! |---|---|
//! | `rsp`, `rip` | saved in the [`Context`] |
//! | `rbx`, `rbp` | saved there too, since the compiler does not let assembly clobber them |
//! | `mxcsr`, x87 control word and flags | saved there; loaded only if they differ, since loading is slow |
//! | `pkru` | the same, once the program has protection keys |
//! | `fs` base | fixed for the life of a thread, so only loaded |
//! | all others | declared clobbered, so the compiler saves just those that are live |
//!
//! Nothing is pushed, so the unwind information of the enclosing function stays true.

use std::arch::{asm, naked_asm};
use std::cell::Cell;
use std::mem::offset_of;
use std::sync::atomic::{AtomicUsize, Ordering};

use super::protection_keys;
use super::tls::thread_pointer;
use crate::arch::Registers;

/// Where a thread that is not running will go on.
///
/// Its methods only store numbers. [`switch`] acts on them, so its contract says what they must be.
#[repr(C)]
pub(crate) struct Context {
    rsp: Cell<usize>,
    rip: Cell<usize>,
    rbx: Cell<usize>,
    rbp: Cell<usize>,
    /// Zero until the thread has been given its stack.
    thread_pointer: AtomicUsize,
    mxcsr: Cell<u32>,
    /// The control word, and the status word with its low byte of flags.
    x87: [Cell<u16>; 2],
    pkru: Cell<u32>,
}

impl Context {
    /// Offsets for a debugger. The registers have gdb's names.
    pub(crate) const THREAD_POINTER: (&std::ffi::CStr, usize) =
        (c"@fs_base", offset_of!(Context, thread_pointer));
    pub(crate) const REGISTERS: [(&std::ffi::CStr, usize); 4] = [
        (c"$rip", offset_of!(Context, rip)),
        (c"$rsp", offset_of!(Context, rsp)),
        (c"$rbp", offset_of!(Context, rbp)),
        (c"$rbx", offset_of!(Context, rbx)),
    ];

    #[inline]
    pub(crate) const fn empty() -> Context {
        Context {
            rsp: Cell::new(0),
            rip: Cell::new(0),
            rbx: Cell::new(0),
            rbp: Cell::new(0),
            thread_pointer: AtomicUsize::new(0),
            mxcsr: Cell::new(0),
            x87: [Cell::new(0), Cell::new(0)],
            pkru: Cell::new(protection_keys::DEFAULT),
        }
    }

    /// A context into which the calling OS thread can be saved.
    pub(crate) fn of_this_thread() -> Context {
        let context = Context::empty();
        context.thread_pointer.store(thread_pointer(), Ordering::Relaxed);
        context
    }

    /// Makes the thread begin in `main`, with the caller's floating-point state and keys as an OS thread would.
    #[inline]
    pub(crate) fn begin_in(&self, main: unsafe extern "C" fn() -> !) {
        self.rip.set(outermost_frame as *const () as usize);
        self.rbx.set(main as usize);
        self.pkru.set(protection_keys::current());
        // SAFETY: each instruction writes one of our own cells, at its size.
        unsafe {
            asm!(
                "stmxcsr [{}]",
                "fnstcw [{}]",
                "fnstsw [{}]",
                in(reg) self.mxcsr.as_ptr(),
                in(reg) self.x87[0].as_ptr(),
                in(reg) self.x87[1].as_ptr(),
                options(nostack, preserves_flags),
            );
        }
    }

    /// Gives a thread that has not begun its stack, whose top is 16-byte aligned, and its block.
    #[inline]
    pub(crate) fn set_stack(&self, stack_top: usize, thread_pointer: usize) {
        self.rsp.set(stack_top);
        self.thread_pointer.store(thread_pointer, Ordering::Release);
    }

    #[inline]
    pub(crate) fn thread_pointer(&self) -> usize {
        self.thread_pointer.load(Ordering::Acquire)
    }

    /// Meaningful only while the thread is switched out.
    pub(crate) fn registers(&self) -> Registers {
        Registers {
            stack: self.rsp.get(),
            instruction: self.rip.get(),
            base: self.rbx.get(),
            frame: self.rbp.get(),
        }
    }
}

/// The first frame on every green stack. It has no caller, and tells unwinders so.
///
/// On entry `rsp` is the 16-byte aligned top of the stack, and `rbx` is the thread's main function.
#[unsafe(naked)]
unsafe extern "C" fn outermost_frame() -> ! {
    naked_asm!(".cfi_startproc", ".cfi_undefined rip", "call rbx", "ud2", ".cfi_endproc")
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
            "stmxcsr [rdi + {mxcsr}]",
            "fnstcw [rdi + {x87}]",
            "fnstsw [rdi + {x87} + 2]",
            "lea rax, [rip + 4f]",
            "mov [rdi + {ip}], rax",
            "mov [rdi + {sp}], rsp",
            "mov [rdi + {bx}], rbx",
            "mov [rdi + {bp}], rbp",
            "mov rax, [rsi + {tp}]",
            "wrfsbase rax",
            "mov eax, [rdi + {mxcsr}]",
            "cmp eax, [rsi + {mxcsr}]",
            "je 2f",
            "ldmxcsr [rsi + {mxcsr}]",
            "2:",
            "movzx eax, word ptr [rdi + {x87}]",
            "movzx ecx, byte ptr [rdi + {x87} + 2]",
            "xor ax, [rsi + {x87}]",
            "xor cl, [rsi + {x87} + 2]",
            "or eax, ecx",
            "jz 3f",
            // The flags can be loaded only with the whole environment, which goes in the red zone.
            "fnstenv [rsp - 32]",
            "movzx eax, word ptr [rsi + {x87}]",
            "mov [rsp - 32], ax",
            "movzx eax, word ptr [rsi + {x87} + 2]",
            "mov [rsp - 28], ax",
            "fldenv [rsp - 32]",
            "3:",
            "cmp byte ptr [rip + {has_keys}], 0",
            "je 5f",
            "xor ecx, ecx",
            "rdpkru",
            "mov [rdi + {pkru}], eax",
            "cmp eax, [rsi + {pkru}]",
            "je 5f",
            "mov eax, [rsi + {pkru}]",
            "wrpkru",
            "5:",
            // The registers now describe neither thread, so a profiler's unwinder must stop here.
            ".cfi_remember_state",
            ".cfi_undefined rip",
            "mov rbx, [rsi + {bx}]",
            "mov rbp, [rsi + {bp}]",
            "mov rsp, [rsi + {sp}]",
            "jmp [rsi + {ip}]",
            ".cfi_restore_state",
            // An unwinder takes the saved rip for a return address, and looks one byte before it.
            "int3",
            "4:",
            sp = const offset_of!(Context, rsp),
            ip = const offset_of!(Context, rip),
            bx = const offset_of!(Context, rbx),
            bp = const offset_of!(Context, rbp),
            tp = const offset_of!(Context, thread_pointer),
            mxcsr = const offset_of!(Context, mxcsr),
            x87 = const offset_of!(Context, x87),
            pkru = const offset_of!(Context, pkru),
            has_keys = sym protection_keys::IS_SWITCHED,
            in("rdi") from,
            in("rsi") to,
            out("r12") _, out("r13") _, out("r14") _, out("r15") _,
            clobber_abi("C"),
        );
    }
}
