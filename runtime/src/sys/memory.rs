//! Pages: their size, and giving them back.

use std::ffi::c_void;
use std::ops::Range;
use std::ptr::NonNull;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use nix::sys::mman::{MmapAdvise, madvise};
use nix::unistd::{SysconfVar, sysconf};

use super::errno::keeping_errno;

#[inline]
pub(crate) fn page_size() -> usize {
    static SIZE: AtomicUsize = AtomicUsize::new(0);
    if SIZE.load(Relaxed) == 0 {
        let size = keeping_errno(|| sysconf(SysconfVar::PAGE_SIZE));
        SIZE.store(size.ok().flatten().expect("Linux has a page size") as usize, Relaxed);
    }
    SIZE.load(Relaxed)
}

/// The whole pages within `range`, which may be none.
pub(crate) fn whole_pages(range: Range<usize>) -> Range<usize> {
    let start = range.start.next_multiple_of(page_size()).min(range.end);
    start..(range.end - range.end % page_size()).max(start)
}

/// Frees whole `pages` of anonymous memory, which then read as zeros. False if the kernel refuses,
/// as it does for locked memory.
///
/// # Safety
/// Nothing may be using what the pages hold.
pub(crate) unsafe fn discard_pages(pages: Range<usize>) -> bool {
    let Some(start) = NonNull::new(pages.start as *mut c_void) else { return false };
    // SAFETY: the advice changes only the contents, which are not in use.
    keeping_errno(|| unsafe { madvise(start, pages.len(), MmapAdvise::MADV_DONTNEED) }).is_ok()
}

/// Lets code run in whole `pages` that are readable and writable, and says whether the kernel agreed.
pub(crate) fn allow_execution(pages: Range<usize>) -> bool {
    let access = (libc::PROT_READ | libc::PROT_WRITE | libc::PROT_EXEC) as usize;
    // SAFETY: it takes no access away.
    unsafe { crate::arch::syscall(libc::SYS_mprotect, [pages.start, pages.len(), access]) == 0 }
}

/// Replaces `pages` of a stack's mapping with new ones, which frees their page tables too. False if the
/// kernel refuses; they may then be unmapped.
///
/// # Safety
/// Nothing may be using what the pages hold.
pub(crate) unsafe fn map_afresh(pages: Range<usize>) -> bool {
    let access = (libc::PROT_READ | libc::PROT_WRITE) as usize;
    let flags = libc::MAP_FIXED
        | libc::MAP_PRIVATE
        | libc::MAP_ANONYMOUS
        | libc::MAP_STACK
        | libc::MAP_NORESERVE;
    // SAFETY: the pages are ours, and are not in use. With the same advice they join their neighbours again.
    unsafe {
        let address = crate::arch::syscall(
            libc::SYS_mmap,
            [pages.start, pages.len(), access, flags as usize, usize::MAX],
        );
        crate::arch::syscall(
            libc::SYS_madvise,
            [pages.start, pages.len(), libc::MADV_NOHUGEPAGE as usize],
        );
        address as usize == pages.start
    }
}

/// Has glibc's allocator give its free pages back.
pub(crate) fn trim_heap() {
    // SAFETY: the call has no contract.
    unsafe { libc::malloc_trim(0) };
}
