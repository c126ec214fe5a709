//! The hook by which the runtime learns that threads may differ in their protection keys.

use libc::{c_int, c_uint};

use crate::arch;

hooks! {
    fn pkey_alloc(flags: c_uint, rights: c_uint) -> c_int {
        arch::switch_protection_keys();
        // SAFETY: the call takes no pointers.
        unsafe { pkey_alloc::next(flags, rights) }
    }
}
