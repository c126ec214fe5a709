//! A thread's name, in one word that is set once and that a debugger can read.

use std::ptr;
use std::sync::atomic::AtomicPtr;
use std::sync::atomic::Ordering::Acquire;

/// Null, or a leaked box.
#[repr(transparent)]
pub(super) struct Name(AtomicPtr<Box<str>>);

impl Name {
    #[inline]
    pub(super) fn new(name: Option<Box<str>>) -> Name {
        Name(AtomicPtr::new(name.map_or(ptr::null_mut(), |name| Box::into_raw(Box::new(name)))))
    }

    #[inline]
    pub(super) fn get(&self) -> Option<&str> {
        // SAFETY: once it is set, it stays until the drop.
        unsafe { self.0.load(Acquire).as_ref() }.map(Box::as_ref)
    }

    /// Does nothing if there is one.
    #[cfg(green)]
    pub(super) fn set(&self, name: Box<str>) {
        let mut new = Name::new(Some(name));
        if self
            .0
            .compare_exchange(
                ptr::null_mut(),
                *new.0.get_mut(),
                std::sync::atomic::Ordering::AcqRel,
                Acquire,
            )
            .is_ok()
        {
            std::mem::forget(new);
        }
    }
}

impl Drop for Name {
    #[inline]
    fn drop(&mut self) {
        if !self.0.get_mut().is_null() {
            // SAFETY: it is our own leaked box.
            drop(unsafe { Box::from_raw(*self.0.get_mut()) });
        }
    }
}
