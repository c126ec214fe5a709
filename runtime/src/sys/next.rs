//! Finds the definition of a libc function that one of our hooks hides.

use std::ffi::{CStr, c_void};
use std::ptr;
use std::sync::atomic::AtomicPtr;
use std::sync::atomic::Ordering::Relaxed;

pub(crate) struct NextDefinition {
    name: &'static CStr,
    address: AtomicPtr<c_void>,
}

impl NextDefinition {
    pub(crate) const fn new(name: &'static CStr) -> NextDefinition {
        NextDefinition { name, address: AtomicPtr::new(ptr::null_mut()) }
    }

    pub(crate) fn name(&self) -> &'static CStr {
        self.name
    }

    /// May allocate and takes the loader's lock, so it is done when the program is loaded.
    #[cold]
    pub(crate) fn resolve(&self) {
        // SAFETY: the name is a C string.
        self.address.store(unsafe { libc::dlsym(libc::RTLD_NEXT, self.name.as_ptr()) }, Relaxed);
    }

    #[inline]
    pub(crate) fn is_resolved(&self) -> bool {
        !self.address.load(Relaxed).is_null()
    }

    /// The address. Another library's constructor may need it before ours has run.
    #[inline]
    pub(crate) fn get(&self) -> *mut c_void {
        if !self.is_resolved() {
            self.resolve();
            assert!(self.is_resolved(), "libc lacks {:?}", self.name);
        }
        self.address.load(Relaxed)
    }
}
