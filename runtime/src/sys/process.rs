//! Tells a process from its forked children. This is the runtime's one fork detector.
//!
//! A child has copies of the parent's runtimes, but none of their threads, and their locks may be
//! held for ever. So whatever must not be used there remembers the [`Process`] that made it.

use std::io;
use std::marker::PhantomData;
use std::ops::Deref;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Release};
use std::sync::atomic::{AtomicPtr, AtomicU32};

/// Differs between a process and each of its ancestors. Never zero.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Process(pub(crate) u32);

impl Process {
    /// Makes no system call where green threads can run.
    #[inline]
    pub(crate) fn current() -> Process {
        #[cfg(green)]
        return Process(generation::get());
        #[cfg(not(green))]
        Process(std::process::id())
    }

    #[inline]
    pub(crate) fn is_current(self) -> bool {
        self == Process::current()
    }
}

/// A static that a forked child gets afresh, since the parent's may be locked or stand for its threads.
/// The first use in each process allocates.
pub struct PerProcess<T> {
    current: AtomicPtr<Slot<T>>,
    make: fn() -> T,
    shared: PhantomData<T>,
}

#[repr(C)]
struct Slot<T> {
    extent: Extent,
    owner: Process,
    value: T,
}

/// The start of a [`Slot`] of any type.
#[cfg_attr(not(green), allow(dead_code))]
struct Extent {
    size: usize,
    older: AtomicPtr<Extent>,
}

static NEWEST: AtomicPtr<Extent> = AtomicPtr::new(std::ptr::null_mut());

/// Whether `address` lies in the value of some [`PerProcess`].
#[cfg(green)]
pub(crate) fn is_in_per_process(address: usize) -> bool {
    // SAFETY: a slot that has been listed is never freed.
    let follow = |link: &AtomicPtr<Extent>| unsafe { link.load(Acquire).as_ref() };
    std::iter::successors(follow(&NEWEST), |extent| follow(&extent.older))
        .any(|extent| address.wrapping_sub(std::ptr::from_ref(extent).addr()) < extent.size)
}

impl<T> PerProcess<T> {
    /// The loser of a race leaks its slot, which is listed already.
    #[cold]
    fn replace(&self, seen: *mut Slot<T>) {
        let extent = Extent { size: size_of::<Slot<T>>(), older: AtomicPtr::default() };
        let new: *mut Slot<T> = Box::into_raw(Box::new(Slot {
            extent,
            owner: Process::current(),
            value: (self.make)(),
        }));
        let _ = NEWEST.fetch_update(AcqRel, Acquire, |older| {
            // SAFETY: it is never freed.
            unsafe { (*new).extent.older.store(older, Release) };
            Some(new.cast())
        });
        let _ = self.current.compare_exchange(seen, new, AcqRel, Acquire);
    }

    /// `make` gives each process its first value.
    pub const fn new(make: fn() -> T) -> PerProcess<T> {
        PerProcess { current: AtomicPtr::new(std::ptr::null_mut()), make, shared: PhantomData }
    }
}

impl<T> Deref for PerProcess<T> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        loop {
            let seen = self.current.load(Acquire);
            // SAFETY: a value that has been stored is never freed.
            let stored = unsafe { seen.as_ref() };
            match stored.filter(|slot| slot.owner.is_current()) {
                Some(slot) => return &slot.value,
                None => self.replace(seen),
            }
        }
    }
}

/// The process that turned green threads on, or zero.
static GREEN_PROCESS: AtomicU32 = AtomicU32::new(0);

/// Whether this is a forked child of a process that had green threads, and has not turned on its own.
#[inline]
pub(crate) fn is_forked_child() -> bool {
    #[cfg(green)]
    let current = generation::peek();
    #[cfg(not(green))]
    let current = 0;
    ![0, current].contains(&GREEN_PROCESS.load(Acquire))
}

#[cold]
pub(crate) fn forked_error() -> io::Error {
    io::Error::new(
        io::ErrorKind::Unsupported,
        "this is a forked child, and the runtime's threads and workers stayed in the parent; start \
         another runtime here, after a `fork` that runs the fork handlers",
    )
}

/// Records that this process may have green threads from now on.
#[cfg(green)]
pub(crate) fn enable_green_threads() {
    use std::sync::atomic::{Ordering::SeqCst, fence};
    GREEN_PROCESS.store(Process::current().0, SeqCst);
    // A futex wake that misses this goes only to the kernel, so green waiters must see its word.
    fence(SeqCst);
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

    #[inline]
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
