//! Guards: the pages below a stack that turn an overflow into a fault.

use std::ffi::c_void;
use std::io;
use std::ptr::NonNull;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};

use nix::sys::mman::{ProtFlags, mprotect};

use super::slab::out_of_space;
use crate::arch::syscall;
use crate::sys::failure;
use crate::sys::memory::page_size;
use crate::tuning::{RESERVED_MAPPINGS, STACKS_IN_CORES};

/// Linux 6.13's way to guard pages without splitting their mapping. nix and memmap2 lack it.
const MADV_GUARD_INSTALL: usize = 102;

/// glibc calls `alloca` for up to this much without touching each page.
const LARGEST_ALLOCA: usize = 64 * 1024;

/// The size of a guard, which no `alloca` in glibc can jump.
pub(super) fn size() -> usize {
    LARGEST_ALLOCA.next_multiple_of(page_size()) + page_size()
}

/// What is known of the kernel's markers. Without them `mprotect` makes two mappings of each stack.
static MARKERS_WORK: AtomicBool = AtomicBool::new(false);
static MARKERS_FAIL: AtomicBool = AtomicBool::new(false);

/// How many guards have been made with `mprotect`.
static PROTECTED: AtomicUsize = AtomicUsize::new(0);
static MAPPING_LIMIT: AtomicUsize = AtomicUsize::new(0);

/// Makes the [`size`] bytes from `start` a guard, and says whether that took `mprotect`.
///
/// # Safety
/// They must be whole pages that the caller has mapped, and that hold nothing.
pub(super) unsafe fn install(start: usize) -> io::Result<bool> {
    // gdb's `gcore` drops a whole mapping at its first marker.
    let suits_cores = PROTECTED.load(Relaxed) < STACKS_IN_CORES
        && 4 * STACKS_IN_CORES < MAPPING_LIMIT.load(Relaxed);
    // SAFETY: the pages are the caller's, and hold nothing.
    if suits_cores && unsafe { protect(start, size()) } {
        PROTECTED.fetch_add(1, Relaxed);
        return Ok(true);
    } else if !MARKERS_FAIL.load(Relaxed) {
        // SAFETY: the pages hold nothing.
        let result = unsafe { syscall(libc::SYS_madvise, [start, size(), MADV_GUARD_INSTALL]) };
        // An emulator may accept the advice and do nothing, so the first guard is tried out.
        if result == 0 && (MARKERS_WORK.load(Relaxed) || is_unreadable(start)) {
            MARKERS_WORK.store(true, Relaxed);
            return Ok(false);
        } else if result == failure(libc::ENOMEM) {
            return Err(out_of_space(&io::ErrorKind::OutOfMemory.into(), 0));
        }
        MARKERS_FAIL.store(true, Relaxed);
    }
    let needed = 2 * (PROTECTED.load(Relaxed) + 1) + RESERVED_MAPPINGS;
    // SAFETY: the pages are the caller's, and hold nothing.
    if needed > limit_for(needed) || !unsafe { protect(start, size()) } {
        let message = format!(
            "{} green threads have used up the mappings that vm.max_map_count allows, since \
                 each guard is a mapping before Linux 6.13; raise it with \
                 `sysctl -w vm.max_map_count=N`, at two mappings a thread",
            PROTECTED.load(Relaxed)
        );
        return Err(io::Error::new(io::ErrorKind::OutOfMemory, message));
    }
    PROTECTED.fetch_add(1, Relaxed);
    Ok(true)
}

/// Fails if `spares` workers and one more would leave too few mappings for the program.
pub(super) fn check_mappings_for(spares: usize) -> io::Result<()> {
    /// A stack, a signal stack, and a guard for each.
    const FOR_EACH: usize = 4;
    let needed = 2 * PROTECTED.load(Relaxed) + FOR_EACH * (spares + 1) + RESERVED_MAPPINGS;
    let limit = limit_for(needed);
    if needed <= limit {
        return Ok(());
    }
    let message = format!(
        "cannot start an OS thread: vm.max_map_count is {limit}; raise it with \
         `sysctl -w vm.max_map_count=N`, at four mappings a thread"
    );
    Err(io::Error::new(io::ErrorKind::OutOfMemory, message))
}

pub(super) fn note_removed(protected: usize) {
    PROTECTED.fetch_sub(protected, Relaxed);
}

/// `vm.max_map_count`, which is read again only if it seems too low.
fn limit_for(needed: usize) -> usize {
    if needed > MAPPING_LIMIT.load(Relaxed) {
        read_mapping_limit();
    }
    MAPPING_LIMIT.load(Relaxed)
}

pub(crate) fn read_mapping_limit() {
    const KERNEL_DEFAULT: usize = 65_530;
    let text = std::fs::read_to_string("/proc/sys/vm/max_map_count").unwrap_or_default();
    MAPPING_LIMIT.store(text.trim().parse().unwrap_or(KERNEL_DEFAULT), Relaxed);
}

fn is_unreadable(address: usize) -> bool {
    // SAFETY: the kernel only tries to read a path there, and on success finds it empty.
    unsafe {
        syscall(libc::SYS_faccessat, [libc::AT_FDCWD as usize, address, 0]) == failure(libc::EFAULT)
    }
}

/// Makes `length` bytes from `start` fault, and says whether the kernel allowed that.
///
/// # Safety
/// They must be whole pages that the caller has mapped, and that hold nothing.
pub(super) unsafe fn protect(start: usize, length: usize) -> bool {
    // SAFETY: nothing refers to the pages.
    NonNull::new(start as *mut c_void)
        .is_some_and(|start| unsafe { mprotect(start, length, ProtFlags::PROT_NONE) }.is_ok())
}
