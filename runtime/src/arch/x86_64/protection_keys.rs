//! PKRU, the register that says which protection keys a thread may use.
//!
//! Few programs have keys, so a switch carries it only once one has been asked for.

use std::arch::asm;
use std::arch::x86_64::__cpuid_count;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

pub(super) static IS_SWITCHED: AtomicBool = AtomicBool::new(false);

/// What Linux starts a thread with: no access through any key but the first.
pub(super) const DEFAULT: u32 = 0x5555_5554;

/// Has every later switch carry the register, if the kernel has turned it on.
pub(crate) fn switch_protection_keys() {
    const OSPKE: u32 = 1 << 4;
    if !IS_SWITCHED.load(Relaxed) && __cpuid_count(7, 0).ecx & OSPKE != 0 {
        IS_SWITCHED.store(true, SeqCst);
    }
}

#[inline]
pub(super) fn current() -> u32 {
    let mut rights = DEFAULT;
    if IS_SWITCHED.load(Relaxed) {
        // SAFETY: the processor has the register, and it is only read.
        unsafe {
            asm!("rdpkru", in("ecx") 0, out("eax") rights, out("edx") _, options(nomem, nostack, preserves_flags))
        };
    }
    rights
}
