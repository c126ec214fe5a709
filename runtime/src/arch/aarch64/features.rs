//! The processor's optional features, as far as they add to a thread's state.

use std::arch::asm;
use std::sync::atomic::AtomicU8;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

/// The state that a switch attends to beyond the usual, by the number of its bit.
pub(super) static SWITCHED: AtomicU8 = AtomicU8::new(0);
/// The Scalable Matrix Extension's array, ZA.
pub(super) const MATRIX: u8 = 0;
/// `POR_EL0`, the rights to protection keys.
pub(super) const KEYS: u8 = 1;

/// What Linux starts a thread with: no access through any key but the first.
pub(super) const DEFAULT_RIGHTS: usize = 7;

fn has(word: libc::c_ulong, bit: u32) -> bool {
    // SAFETY: the call accepts any number.
    unsafe { libc::getauxval(word) >> bit & 1 != 0 }
}

pub(super) fn signs_addresses() -> bool {
    const PACA: u32 = 30;
    has(libc::AT_HWCAP, PACA)
}

/// Says why green threads cannot run on this processor, if they cannot.
pub(crate) fn check_processor() -> Result<(), String> {
    const SME: u32 = 23;
    let mut is_off: usize = 1;
    // SAFETY: this is `chkfeat`, which clears the bit if the control stack is on, and does nothing else.
    unsafe { asm!("hint #40", inout("x16") is_off, options(nomem, nostack, preserves_flags)) };
    if is_off == 0 {
        return Err("the guarded control stack is on".into());
    }
    SWITCHED.fetch_or(u8::from(has(libc::AT_HWCAP2, SME)) << MATRIX, SeqCst);
    Ok(())
}

/// Has every later switch carry the rights to keys, if the processor has any.
pub(crate) fn switch_protection_keys() {
    const POE: u32 = 63;
    SWITCHED.fetch_or(u8::from(has(libc::AT_HWCAP2, POE)) << KEYS, SeqCst);
}

#[inline]
pub(super) fn current_rights() -> usize {
    let mut rights = DEFAULT_RIGHTS;
    if SWITCHED.load(Relaxed) >> KEYS & 1 != 0 {
        // SAFETY: the processor has the register, and it is only read.
        unsafe {
            asm!("mrs {}, S3_3_C10_C2_4", out(reg) rights, options(nomem, nostack, preserves_flags))
        };
    }
    rights
}
