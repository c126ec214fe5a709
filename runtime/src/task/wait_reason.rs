//! What a thread waits for, for dumps, deadlock reports and exploration.
//!
//! A wait reason lives on the waiter's stack, and those of one thread form a chain from the
//! innermost call outwards. Writing one takes a few plain stores. Another thread may read the chain
//! only while it keeps the waiter from running.

use std::panic::Location;
use std::ptr;
use std::sync::atomic::{AtomicUsize, Ordering};

use super::local::Local;

pub(crate) type Site = &'static Location<'static>;

/// A kind of thing to wait for.
#[derive(Debug)]
pub struct WaitKind {
    pub(crate) noun: &'static str,
    pub(crate) class: WaitClass,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum WaitClass {
    Plain,
    /// The API lets the wait end for no reason.
    Spurious,
    /// The noun is the name of a monitor's condition.
    Condition,
    /// The object is the task of the thread that is joined.
    Join,
    /// The object is the shared state of a scope.
    Scope,
    /// Time or the world outside ends it.
    External,
    /// A futex that reached us through the hook.
    #[cfg_attr(not(green), allow(dead_code))]
    Foreign,
    /// The thread belongs to an exploration, which reports its waits itself.
    #[cfg_attr(not(green), allow(dead_code))]
    Explored,
}

impl WaitKind {
    /// `noun` is a type's name, such as "Mutex", or reads like one.
    pub const fn new(noun: &'static str) -> WaitKind {
        WaitKind { noun, class: WaitClass::Plain }
    }

    /// For a wait that may end for no reason, which an exploration then makes it do.
    pub const fn spurious(noun: &'static str) -> WaitKind {
        WaitKind { noun, class: WaitClass::Spurious }
    }

    /// For a wait on the condition of a monitor that is called `name`.
    pub const fn condition(name: &'static str) -> WaitKind {
        WaitKind { noun: name, class: WaitClass::Condition }
    }
}

/// The world outside can end such a wait, so it is never part of a deadlock.
#[cfg(green)]
pub(crate) static IO: WaitKind = WaitKind { noun: "I/O", class: WaitClass::External };
pub(crate) static SLEEP: WaitKind = WaitKind { noun: "sleep", class: WaitClass::External };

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
        self.0.store(Local::get().address(), Ordering::Relaxed);
    }

    /// Call before the lock is released.
    #[inline]
    pub fn release(&self) {
        self.0.store(0, Ordering::Relaxed);
    }
}

pub(crate) struct WaitReason {
    pub(super) kind: *const WaitKind,
    pub(super) object: usize,
    site: Option<Site>,
    holder: *const Holder,
    serial: u32,
    pub(super) outer: *mut WaitReason,
}

/// Runs `wait`, and shows any park inside it as a wait for `object`, at the caller's line.
///
/// Give `holder` only if the wait cannot end unless that thread lets go: never with a timeout.
/// Where calls nest, the line is the outermost one's, and so is the rest unless one has a holder.
#[inline]
#[track_caller]
pub fn waiting<T: ?Sized, R>(
    kind: &WaitKind,
    object: *const T,
    holder: Option<&Holder>,
    wait: impl FnOnce() -> R,
) -> R {
    with_wait_reason(kind, object.addr(), holder, Some(Location::caller()), wait)
}

#[inline]
pub(crate) fn with_wait_reason<R>(
    kind: &WaitKind,
    object: usize,
    holder: Option<&Holder>,
    site: Option<Site>,
    wait: impl FnOnce() -> R,
) -> R {
    struct Unlink(*mut WaitReason);
    impl Drop for Unlink {
        #[inline]
        fn drop(&mut self) {
            Local::get().wait_reason.store(self.0, Ordering::Release);
        }
    }
    let local = Local::get();
    let serial = local.waits_begun.load(Ordering::Relaxed).wrapping_add(1);
    local.waits_begun.store(serial, Ordering::Relaxed);
    let outer = local.wait_reason.load(Ordering::Relaxed);
    let holder = holder.map_or(ptr::null(), ptr::from_ref);
    let wait_reason = WaitReason { kind, object, site, holder, serial, outer };
    let _unlink = Unlink(outer);
    local.wait_reason.store(ptr::from_ref(&wait_reason).cast_mut(), Ordering::Release);
    wait()
}

/// What a chain of wait reasons says.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct WaitSnapshot {
    pub(crate) noun: &'static str,
    pub(crate) class: WaitClass,
    pub(crate) object: usize,
    pub(crate) site: Option<Site>,
    /// The address of the `Local` of the thread that holds the object.
    pub(crate) holder: Option<usize>,
    /// Tells this wait from the thread's next.
    pub(crate) serial: u32,
    /// The class and object of the innermost reason, which is what the thread is really parked on.
    pub(crate) innermost: (WaitClass, usize),
}

/// Reads the chain that begins at `innermost`. Does not allocate.
///
/// # Safety
/// The chain's thread must be the caller, or be unable to leave its wait.
pub(super) unsafe fn read(innermost: *const WaitReason) -> Option<WaitSnapshot> {
    // SAFETY: each reason outlives those inside it, and borrows what it points to.
    unsafe {
        let chain = || std::iter::successors(innermost.as_ref(), |reason| reason.outer.as_ref());
        let first = chain().next()?;
        let shown = chain().find(|reason| !reason.holder.is_null()).or(chain().last())?;
        let holder = shown.holder.as_ref().map_or(0, |holder| holder.0.load(Ordering::Relaxed));
        Some(WaitSnapshot {
            noun: (*shown.kind).noun,
            class: (*shown.kind).class,
            object: shown.object,
            site: chain().filter_map(|wait_reason| wait_reason.site).last(),
            holder: (holder != 0).then_some(holder),
            serial: shown.serial,
            innermost: ((*first.kind).class, first.object),
        })
    }
}

/// What the thread of `local` waits for. Does not allocate.
///
/// # Safety
/// That thread must be unable to leave its wait.
#[cfg(green)]
pub(crate) unsafe fn read_of(local: &Local) -> Option<WaitSnapshot> {
    // SAFETY: the chain stays as it is while its thread waits.
    unsafe { read(local.wait_reason.load(Ordering::Relaxed)) }
}

#[cfg(green)]
pub(crate) fn read_own() -> Option<WaitSnapshot> {
    // SAFETY: it is the caller's own chain.
    unsafe { read(Local::get().wait_reason.load(Ordering::Relaxed)) }
}

#[cfg(green)]
pub(crate) fn has_wait_reason() -> bool {
    !Local::get().wait_reason.load(Ordering::Relaxed).is_null()
}
