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
