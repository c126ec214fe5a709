//! Makes an interrupted thread call a function, and then go on as if nothing had happened.
//!
//! No instruction returns without a register to return through, so only the kernel can restore them all.
//! The handler copies the kernel's frame to the thread's stack, and returns into the trampoline. So no
//! switch ever happens inside a handler. The trampoline ends by `rt_sigreturn` from that copy.
//!
//! ```text
//!   ┌──────────────────────────────┐ ◄─ sp when interrupted, and x19 in the trampoline
//!   │ copy of the signal's frame   │
//!   └──────────────────────────────┘ ◄─ sp in the trampoline
//! ```
//!
//! | Register | Across the injected call |
//! |---|---|
//! | `x0` to `x30`, `sp`, `pc`, the flags | in the copy |
//! | NEON, SVE, `fpcr`, `fpsr` and any other record | in the copy |
//! | the signal mask and the alternate stack | those of the OS thread on which the call returns |
//! | SME's streaming mode and ZA | no call is injected while they are in use |

use std::arch::naked_asm;
use std::sync::atomic::{AtomicUsize, Ordering};

use libc::c_long;

use super::signal_frame::{self, SignalFrame};
use crate::arch::{Interrupted, SCHEDULER_FRAMES};

const SVC_INSTRUCTION: u32 = 0xd400_0001;
const INSTRUCTION_SIZE: usize = 4;
const SMALLEST_PAGE: usize = 4096;
/// The bits of `pstate` that demand a landing pad of the next instruction.
const BRANCH_TYPE: u64 = 3 << 10;

static FRAME_ROOM: AtomicUsize = AtomicUsize::new(0);
static CALLEE: AtomicUsize = AtomicUsize::new(0);
static ALL_SIGNALS: u64 = u64::MAX;

/// Names the function that [`Interrupted::inject_call`] makes a thread call.
pub(crate) fn prepare_injection(callee: extern "C" fn()) {
    FRAME_ROOM.store(signal_frame::largest_size(), Ordering::Relaxed);
    CALLEE.store(callee as usize, Ordering::Relaxed);
}

/// How much stack a thread needs, below its own frames, to be preempted.
#[inline]
pub(crate) fn preemption_room() -> usize {
    FRAME_ROOM.load(Ordering::Relaxed) + SCHEDULER_FRAMES
}

impl Interrupted<'_> {
    fn register(&self, number: usize) -> usize {
        self.0.uc_mcontext.regs[number] as usize
    }

    pub(crate) fn stack_pointer(&self) -> usize {
        self.0.uc_mcontext.sp as usize
    }

    pub(crate) fn instruction(&self) -> usize {
        self.0.uc_mcontext.pc as usize
    }

    pub(crate) fn second_argument(&self) -> usize {
        self.register(1)
    }

    fn frame(&self) -> SignalFrame {
        // SAFETY: we stand for such a context, and no caller keeps the result.
        unsafe { SignalFrame::around(self.address()) }
    }

    fn go_to(&mut self, function: unsafe extern "C" fn(), stack_pointer: usize) {
        let registers = &mut self.0.uc_mcontext;
        (registers.pc, registers.sp) = (function as usize as u64, stack_pointer as u64);
        registers.pstate &= !BRANCH_TYPE;
    }

    /// The system call that the signal interrupted, if the kernel has arranged to restart it. One that
    /// the thread was just about to make looks the same.
    pub(crate) fn restarting_call(&self) -> Option<c_long> {
        is_system_call(self.instruction()).then(|| self.register(8) as c_long)
    }

    /// Whether the signal has just made a system call fail.
    pub(crate) fn broke_a_call(&self) -> bool {
        self.register(0) as c_long == -c_long::from(libc::EINTR)
            && !self.instruction().is_multiple_of(SMALLEST_PAGE)
            && is_system_call(self.instruction() - INSTRUCTION_SIZE)
    }

    /// Makes the call that [`Interrupted::restarting_call`] found fail with `EINTR` instead.
    ///
    /// # Safety
    /// It must have found one. Otherwise the thread would skip some other instruction.
    pub(crate) unsafe fn break_call(&mut self) {
        self.0.uc_mcontext.regs[0] = -c_long::from(libc::EINTR) as u64;
        self.0.uc_mcontext.pc += INSTRUCTION_SIZE as u64;
    }

    /// Makes `call_with_recovery` return false once the handler returns.
    ///
    /// # Safety
    /// `point` must be what that stored, the call must be under way on this thread, and its frames
    /// must hold no lock and need no destructor.
    pub(crate) unsafe fn recover(&mut self, point: usize) {
        self.0.uc_mcontext.regs[0] = 0;
        self.go_to(super::recovery::finish, point);
    }

    /// Why no call can be injected just now, if none can.
    pub(crate) fn obstacle(&self) -> Option<&'static str> {
        let frame = self.frame();
        if frame.uses_matrix {
            Some("it uses SME's streaming mode or array")
        } else {
            (frame.size > FRAME_ROOM.load(Ordering::Relaxed))
                .then_some("its vectors are longer than at the start")
        }
    }

    /// Makes the thread call the prepared function once the handler returns.
    ///
    /// # Safety
    /// The thread's stack must have [`preemption_room`] left, the handler must run elsewhere, and there
    /// must be no [`Interrupted::obstacle`]. [`prepare_injection`] must have been called.
    pub(crate) unsafe fn inject_call(&mut self) {
        let frame = self.frame();
        let copy = (self.stack_pointer() - frame.size) & !15;
        // SAFETY: nothing lives below the stack pointer, and the stack has room there.
        unsafe { frame.copy_to(copy) };
        self.0.uc_mcontext.regs[19] = self.0.uc_mcontext.sp;
        self.go_to(trampoline, copy);
    }
}

/// `address` must be in the page of the interrupted instruction. The kernel reads it, since a thread
/// may have jumped to no code at all, or to some that cannot be read.
fn is_system_call(address: usize) -> bool {
    // A wait for that value with a timeout of zero times out if it is there, and fails otherwise.
    let timeout = libc::timespec { tv_sec: 0, tv_nsec: 0 };
    let operation = (libc::FUTEX_WAIT_BITSET | libc::FUTEX_PRIVATE_FLAG) as usize;
    let arguments =
        [address, operation, SVC_INSTRUCTION as usize, &raw const timeout as usize, 0, usize::MAX];
    // SAFETY: the kernel only reads, and checks each address.
    let result = unsafe { super::syscall(libc::SYS_futex, arguments) };
    [libc::ETIMEDOUT, libc::EINTR].contains(&(-result as i32))
}

#[unsafe(naked)]
unsafe extern "C" fn trampoline() {
    naked_asm!(
        ".cfi_startproc",
        // The saved pc is the next instruction to run, not one that follows a call.
        ".cfi_signal_frame",
        // x30 may still hold the interrupted function's own return address, and no frame is found through x17.
        ".cfi_return_column x17",
        ".cfi_def_cfa x19, 0",
        // DW_CFA_expression (0x10), a register, 3 bytes: DW_OP_breg31 (0x8f, sp) + an offset of 14 bits.
        ".irp n, 0,1,2,3,4,5,6,7,8,9,10,11,12,13,14,15,16,18,19,20,21,22,23,24,25,26,27,28,29,30",
        ".cfi_escape 0x10, \\n, 3, 0x8f, (({x0} + 8 * \\n) & 0x7f) | 0x80, ({x0} + 8 * \\n) >> 7",
        ".endr",
        ".cfi_escape 0x10, 17, 3, 0x8f, ({pc} & 0x7f) | 0x80, {pc} >> 7",
        // The thread may be in the middle of cache maintenance, which only this processor can finish.
        "dsb ish",
        "adrp x16, {callee}",
        "ldr x16, [x16, :lo12:{callee}]",
        "blr x16",
        // With every signal blocked, the thread stays on this OS thread until its mask is back.
        "mov x0, #{set_mask}",
        "adrp x1, {all_signals}",
        "add x1, x1, :lo12:{all_signals}",
        "add x2, sp, #{mask}",
        "mov x3, #8",
        "mov x8, #{sigprocmask}",
        "svc #0",
        "mov x0, #0",
        "add x1, sp, #{alternate_stack}",
        "mov x8, #{sigaltstack}",
        "svc #0",
        "mov x8, #{sigreturn}",
        "svc #0",
        "brk #1",
        ".cfi_endproc",
        x0 = const signal_frame::X0,
        pc = const signal_frame::PC,
        mask = const signal_frame::MASK,
        alternate_stack = const signal_frame::ALTERNATE_STACK,
        set_mask = const libc::SIG_SETMASK,
        sigprocmask = const libc::SYS_rt_sigprocmask,
        sigaltstack = const libc::SYS_sigaltstack,
        sigreturn = const libc::SYS_rt_sigreturn,
        all_signals = sym ALL_SIGNALS,
        callee = sym CALLEE,
    )
}
