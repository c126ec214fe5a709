//! Tells a process from its forked children. This is the runtime's one fork detector.
//!
//! A child has copies of the parent's runtimes, but none of their threads, and their locks may be
//! held for ever. So whatever must not be used there remembers the [`Process`] that made it.

use std::io;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Acquire;

/// Differs between a process and each of its ancestors. Never zero.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Process(u32);

impl Process {
    /// Makes no system call where green threads can run.
    pub(crate) fn current() -> Process {
        #[cfg(green)]
        return Process(generation::get());
        #[cfg(not(green))]
        Process(std::process::id())
    }

    pub(crate) fn is_current(self) -> bool {
        self == Process::current()
    }
}

/// The process that turned green threads on, or zero.
static GREEN_PROCESS: AtomicU32 = AtomicU32::new(0);

/// Whether this is a forked child of a process that had green threads.
#[inline]
pub(crate) fn is_forked_child() -> bool {
    #[cfg(green)]
    let current = generation::peek();
    #[cfg(not(green))]
    let current = 0;
    ![0, current].contains(&GREEN_PROCESS.load(Acquire))
}

pub(crate) fn refuse_in_forked_child() -> io::Result<()> {
    if is_forked_child() { Err(forked_error()) } else { Ok(()) }
}

#[cold]
pub(crate) fn forked_error() -> io::Error {
    io::Error::new(
        io::ErrorKind::Unsupported,
        "this is a forked child, and fescue's threads and workers stayed in the parent; use \
         std::thread here, or exec",
    )
}

/// Records that this process may have green threads from now on.
#[cfg(green)]
pub(crate) fn enable_green_threads() {
    GREEN_PROCESS.store(Process::current().0, std::sync::atomic::Ordering::SeqCst);
}

/// Whether green threads may exist in this very process.
#[cfg(green)]
#[inline]
pub(crate) fn has_green_threads() -> bool {
    let green = GREEN_PROCESS.load(Acquire);
    green != 0 && green == generation::peek()
}

#[cfg(green)]
pub(crate) use generation::{clear as note_fork, prepare};

/// A number on a page that the kernel zeroes in a child, even if no fork handler runs.
#[cfg(green)]
mod generation {
    use std::ptr::NonNull;
    use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};
    use std::sync::atomic::{AtomicPtr, AtomicU32};

    use nix::sys::mman::{MmapAdvise, madvise};

    /// Serves until the page is mapped, or for good if it cannot be.
    static FALLBACK: AtomicU32 = AtomicU32::new(0);
    static WORD: AtomicPtr<AtomicU32> = AtomicPtr::new((&raw const FALLBACK).cast_mut());
    /// A child inherits this, and so draws a number that no ancestor has.
    static LAST: AtomicU32 = AtomicU32::new(0);

    #[inline]
    fn word() -> &'static AtomicU32 {
        // SAFETY: it points at a static, or at a page that is never unmapped.
        unsafe { &*WORD.load(Acquire) }
    }

    /// Zero in a child that has not drawn its number yet.
    #[inline]
    pub(super) fn peek() -> u32 {
        word().load(Relaxed)
    }

    pub(super) fn get() -> u32 {
        if peek() == 0 {
            let _ = word().compare_exchange(0, LAST.fetch_add(1, AcqRel) + 1, Relaxed, Relaxed);
        }
        peek()
    }

    /// Maps the page. Called once, when the program is loaded.
    pub(crate) fn prepare() {
        let Ok(mut page) = memmap2::MmapMut::map_anon(crate::sys::memory::page_size()) else {
            return;
        };
        let word: NonNull<AtomicU32> = NonNull::from(&mut page[..]).cast();
        // SAFETY: the page is ours, aligned and never unmapped. If the kernel refuses the advice,
        // the fork handler still clears the word.
        unsafe {
            let _ = madvise(word.cast(), page.len(), MmapAdvise::MADV_WIPEONFORK);
            word.as_ref().store(get(), Relaxed);
        }
        std::mem::forget(page);
        WORD.store(word.as_ptr(), Release);
    }

    /// For the fork handler, in the child.
    pub(crate) fn clear() {
        word().store(0, Relaxed);
    }
}
