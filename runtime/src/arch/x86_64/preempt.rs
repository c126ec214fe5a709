//! Makes an interrupted thread call a function, and then go on as if nothing had happened.
//!
//! The signal handler only edits the saved registers and returns, so no switch ever happens inside
//! a handler. The thread then builds this on its own stack:
//!
//! ```text
//!   ┌──────────────────────────────┐ ◄─ rsp when interrupted
//!   │ red zone, 128 bytes, skipped │
//!   │ rip when interrupted         │ ◄─ written by the handler
//!   │ rflags                       │
//!   │ rbp                          │ ◄─ rbp
//!   │ rax rcx rdx rsi rdi r8 … r11 │    (the callee keeps rbx and r12 to r15)
//!   │ padding to 64 bytes          │
//!   │ xsave area: x87, SSE, AVX, … │
//!   └──────────────────────────────┘ ◄─ rsp at the call
//! ```
//!
//! | Register | Across the injected call |
//! |---|---|
//! | `rip`, `rsp` | restored together by the final `ret`, which also steps back over the red zone |
//! | `rflags`, `rbp`, and those that a C callee may clobber | pushed, as drawn |
//! | `rbx`, `r12` to `r15` | kept by the callee |
//! | x87, vector and mask registers, and all other extended state | `xsave` and `xrstor` |

use std::arch::naked_asm;
use std::arch::x86_64::__cpuid_count;
use std::sync::atomic::{AtomicUsize, Ordering};

use libc::{c_int, c_long, greg_t};

use super::RED_ZONE;
use crate::arch::{Interrupted, SCHEDULER_FRAMES};

const SYSCALL_INSTRUCTION: [u8; 2] = [0x0f, 0x05];

static XSAVE_SIZE: AtomicUsize = AtomicUsize::new(0);
static CALLEE: AtomicUsize = AtomicUsize::new(0);

fn xsave_size() -> usize {
    __cpuid_count(0xd, 0).ebx as usize
}

/// Names the function that [`Interrupted::inject_call`] makes a thread call.
pub(crate) fn prepare_injection(callee: extern "C" fn()) {
    XSAVE_SIZE.store(xsave_size(), Ordering::Relaxed);
    CALLEE.store(callee as usize, Ordering::Relaxed);
}

/// How much stack a thread needs, below its own frames, to be preempted.
#[inline]
pub(crate) fn preemption_room() -> usize {
    RED_ZONE + XSAVE_SIZE.load(Ordering::Relaxed) + SCHEDULER_FRAMES
}

impl Interrupted<'_> {
    fn register(&self, name: c_int) -> usize {
        self.0.uc_mcontext.gregs[name as usize] as usize
    }

    fn set_register(&mut self, name: c_int, value: usize) {
        self.0.uc_mcontext.gregs[name as usize] = value as greg_t;
    }

    pub(crate) fn stack_pointer(&self) -> usize {
        self.register(libc::REG_RSP)
    }

    pub(crate) fn instruction(&self) -> usize {
        self.register(libc::REG_RIP)
    }

    pub(crate) fn second_argument(&self) -> usize {
        self.register(libc::REG_RSI)
    }

    /// The system call that the signal interrupted, if the kernel has arranged to restart it.
    pub(crate) fn restarting_call(&self) -> Option<c_long> {
        // `syscall` leaves the address behind it in rcx, and a restart steps back over it.
        let behind = self.instruction() + SYSCALL_INSTRUCTION.len();
        // SAFETY: the thread was about to run this code, and only its first byte says to read on.
        let is_syscall = |(i, &byte): (usize, &u8)| unsafe {
            (self.instruction() as *const u8).add(i).read() == byte
        };
        (self.register(libc::REG_RCX) == behind
            && SYSCALL_INSTRUCTION.iter().enumerate().all(is_syscall))
        .then(|| self.register(libc::REG_RAX) as c_long)
    }

    /// Whether the signal has just made a system call fail.
    pub(crate) fn broke_a_call(&self) -> bool {
        self.register(libc::REG_RCX) == self.instruction()
            && self.register(libc::REG_RAX) as c_long == -c_long::from(libc::EINTR)
    }

    /// Makes the call that [`Interrupted::restarting_call`] found fail with `EINTR` instead.
    ///
    /// # Safety
    /// It must have found one. Otherwise the thread would go on at whatever address `rcx` holds.
    pub(crate) unsafe fn break_call(&mut self) {
        self.set_register(libc::REG_RAX, -c_long::from(libc::EINTR) as usize);
        self.set_register(libc::REG_RIP, self.register(libc::REG_RCX));
    }

    /// Makes `call_with_recovery` return false once the handler returns.
    ///
    /// # Safety
    /// `point` must be what that stored, the call must be under way on this thread, and its frames
    /// must hold no lock and need no destructor.
    pub(crate) unsafe fn recover(&mut self, point: usize) {
        self.set_register(libc::REG_RSP, point);
        self.set_register(libc::REG_RAX, 0);
        self.set_register(libc::REG_RIP, super::recovery::finish as *const () as usize);
    }

    /// Why no call can be injected just now. `xsave` keeps all the state that there is.
    pub(crate) fn obstacle(&self) -> Option<&'static str> {
        None
    }

    /// Makes the thread call the prepared function once the handler returns.
    ///
    /// # Safety
    /// The thread's stack must have [`preemption_room`] left, and the handler must run elsewhere.
    /// [`prepare_injection`] must have been called.
    pub(crate) unsafe fn inject_call(&mut self) {
        let return_slot = self.stack_pointer() - RED_ZONE - size_of::<usize>();
        // SAFETY: nothing lives below the red zone, the stack has room there, and the handler's own
        // frame is on another stack.
        unsafe { (return_slot as *mut usize).write_unaligned(self.instruction()) };
        self.set_register(libc::REG_RSP, return_slot);
        self.set_register(libc::REG_RIP, trampoline as *const () as usize);
    }
}

#[unsafe(naked)]
unsafe extern "C" fn trampoline() {
    naked_asm!(
        ".cfi_startproc",
        // The saved rip is the next instruction to run, not one that follows a call.
        ".cfi_signal_frame",
        ".cfi_def_cfa_offset {red_zone} + 8",
        ".cfi_offset rip, -{red_zone} - 8",
        "pushfq",
        ".cfi_adjust_cfa_offset 8",
        "push rbp",
        ".cfi_adjust_cfa_offset 8",
        ".cfi_rel_offset rbp, 0",
        "mov rbp, rsp",
        ".cfi_def_cfa_register rbp",
        // The interrupted code may find its frame through any of these, so unwinders are told.
        ".set .Lfescue_saved_at, 0",
        ".irp register, rax, rcx, rdx, rsi, rdi, r8, r9, r10, r11",
        "push \\register",
        ".set .Lfescue_saved_at, .Lfescue_saved_at - 8",
        ".cfi_rel_offset \\register, .Lfescue_saved_at",
        ".endr",
        // The callee expects the direction and alignment-check flags to be clear.
        "push 0", "popfq",
        "sub rsp, [rip + {xsave_size}]",
        "and rsp, -64",
        // xsave fills in only part of its header, and xrstor faults unless the rest is zero.
        ".irp word, 0, 1, 2, 3, 4, 5, 6, 7",
        "mov qword ptr [rsp + 512 + 8 * \\word], 0",
        ".endr",
        "mov eax, -1", "mov edx, -1",
        "xsave64 [rsp]",
        // The callee also expects an empty x87 stack.
        "fninit",
        "call [rip + {callee}]",
        "mov eax, -1", "mov edx, -1",
        "xrstor64 [rsp]",
        "lea rsp, [rbp - 9 * 8]",
        "pop r11", "pop r10", "pop r9", "pop r8",
        "pop rdi", "pop rsi", "pop rdx", "pop rcx", "pop rax",
        "pop rbp",
        ".cfi_def_cfa rsp, {red_zone} + 16",
        ".cfi_restore rbp",
        "popfq",
        ".cfi_adjust_cfa_offset -8",
        "ret {red_zone}",
        ".cfi_endproc",
        red_zone = const RED_ZONE,
        xsave_size = sym XSAVE_SIZE,
        callee = sym CALLEE,
    )
}
