//! Labels that say what a thread waits for, for dumps, deadlock reports and exploration.
//!
//! A label lives on the waiter's stack, and those of one thread form a chain from the innermost
//! call outwards. Writing one takes a few plain stores. Another thread may read the chain only
//! while it keeps the waiter from running.

use std::panic::Location;
use std::ptr;
use std::sync::atomic::{AtomicUsize, Ordering};

use crate::local::Local;

pub(crate) type Site = &'static Location<'static>;

/// A kind of thing to wait for.
#[derive(Debug)]
pub struct WaitKind {
    pub(crate) noun: &'static str,
    pub(crate) nature: Nature,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Nature {
    Plain,
    /// The API lets the wait end for no reason.
    Spurious,
    /// The noun is the name of a monitor's condition.
    Condition,
    /// The object is the task of the thread that is joined.
    Join,
    /// The object is the crowd of a scope.
    Scope,
    /// Time or the world outside ends it.
    External,
    /// A futex that reached us through the hook.
    #[cfg_attr(not(green), allow(dead_code))]
    Foreign,
    /// The thread belongs to an exploration, which answers for it.
    #[cfg_attr(not(green), allow(dead_code))]
    Explored,
}

impl WaitKind {
    /// `noun` is a type's name, such as "Mutex", or reads like one.
    pub const fn new(noun: &'static str) -> WaitKind {
        WaitKind { noun, nature: Nature::Plain }
    }

    /// For a wait that may end for no reason, which an exploration then makes it do.
    pub const fn spurious(noun: &'static str) -> WaitKind {
        WaitKind { noun, nature: Nature::Spurious }
    }

    /// For a wait on the condition of a monitor that is called `name`.
    pub const fn condition(name: &'static str) -> WaitKind {
        WaitKind { noun: name, nature: Nature::Condition }
    }
}

pub(crate) static SLEEP: WaitKind = WaitKind { noun: "sleep", nature: Nature::External };

/// Tells the calling thread from every other that is alive. Never zero.
#[inline]
pub(crate) fn own_mark() -> usize {
    ptr::from_ref(Local::get()).addr()
}

/// Which thread holds a lock that only that thread can release.
#[derive(Debug, Default)]
pub struct Holder(AtomicUsize);

impl Holder {
    /// Nobody.
    pub const fn new() -> Holder {
        Holder(AtomicUsize::new(0))
    }

    /// Call once the lock is taken, and not inside [`waiting`] if the thread may park again there.
    #[inline]
    pub fn claim(&self) {
        self.0.store(own_mark(), Ordering::Relaxed);
    }

    /// Call before the lock is released.
    #[inline]
    pub fn release(&self) {
        self.0.store(0, Ordering::Relaxed);
    }
}

pub(crate) struct Label {
    awaited: *const WaitKind,
    object: usize,
    site: Option<Site>,
    holder: *const Holder,
    serial: u32,
    outer: *mut Label,
}

/// Runs `wait`, and shows any park inside it as a wait for `object`, at the caller's line.
///
/// Give `holder` only if the wait cannot end unless that thread lets go: never with a timeout.
/// Where calls nest, the line is the outermost one's, and so is the rest unless one has a holder.
#[inline]
#[track_caller]
pub fn waiting<T: ?Sized, R>(
    awaited: &WaitKind,
    object: *const T,
    holder: Option<&Holder>,
    wait: impl FnOnce() -> R,
) -> R {
    labelled(awaited, object.addr(), holder, Some(Location::caller()), wait)
}

#[inline]
pub(crate) fn labelled<R>(
    awaited: &WaitKind,
    object: usize,
    holder: Option<&Holder>,
    site: Option<Site>,
    wait: impl FnOnce() -> R,
) -> R {
    struct Unlink(*mut Label);
    impl Drop for Unlink {
        #[inline]
        fn drop(&mut self) {
            Local::get().label.store(self.0, Ordering::Release);
        }
    }
    let local = Local::get();
    let serial = local.labels_made.load(Ordering::Relaxed).wrapping_add(1);
    local.labels_made.store(serial, Ordering::Relaxed);
    let outer = local.label.load(Ordering::Relaxed);
    let holder: *const Holder = holder.map_or(ptr::null(), ptr::from_ref);
    let label = Label { awaited, object, site, holder, serial, outer };
    let _unlink = Unlink(outer);
    local.label.store(ptr::from_ref(&label).cast_mut(), Ordering::Release);
    wait()
}

/// What a chain of labels says.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Reading {
    pub(crate) noun: &'static str,
    pub(crate) nature: Nature,
    pub(crate) object: usize,
    pub(crate) site: Option<Site>,
    /// The mark of the thread that holds the object.
    pub(crate) holder: Option<usize>,
    /// Tells this wait from the thread's next.
    pub(crate) serial: u32,
    /// The nature and object of the innermost label, which is what the thread is really parked on.
    pub(crate) innermost: (Nature, usize),
}

/// Reads the chain that begins at `innermost`. Does not allocate.
///
/// # Safety
/// The chain's thread must be the caller, or be unable to leave its wait.
pub(crate) unsafe fn read(innermost: *const Label) -> Option<Reading> {
    // SAFETY: each label outlives those inside it, and borrows what it points to.
    unsafe {
        let chain = || std::iter::successors(innermost.as_ref(), |l| l.outer.as_ref());
        let first = chain().next()?;
        let told = chain().find(|l| !l.holder.is_null()).or(chain().last())?;
        let holder = told.holder.as_ref().map_or(0, |h| h.0.load(Ordering::Relaxed));
        Some(Reading {
            noun: (*told.awaited).noun,
            nature: (*told.awaited).nature,
            object: told.object,
            site: chain().filter_map(|label| label.site).last(),
            holder: (holder != 0).then_some(holder),
            serial: told.serial,
            innermost: ((*first.awaited).nature, first.object),
        })
    }
}

#[cfg(green)]
pub(crate) fn read_own() -> Option<Reading> {
    // SAFETY: it is the caller's own chain.
    unsafe { read(Local::get().label.load(Ordering::Relaxed)) }
}

#[cfg(green)]
pub(crate) fn is_inside_label() -> bool {
    !Local::get().label.load(Ordering::Relaxed).is_null()
}
