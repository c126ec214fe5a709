//! Finds the definition of a libc function that one of our hooks hides.

use std::ffi::{CStr, c_void};
use std::ops::ControlFlow;
use std::ptr;
use std::sync::atomic::AtomicPtr;
use std::sync::atomic::Ordering::Relaxed;

use super::modules::find_module;

pub(crate) struct NextDefinition {
    name: &'static CStr,
    address: AtomicPtr<c_void>,
    /// libc's own, which differs if another library stands between.
    in_libc: AtomicPtr<c_void>,
}

fn libc_handle() -> *mut c_void {
    static HANDLE: AtomicPtr<c_void> = AtomicPtr::new(ptr::null_mut());
    if HANDLE.load(Relaxed).is_null() {
        // SAFETY: the name is a C string, and nothing is loaded.
        HANDLE.store(
            unsafe { libc::dlopen(c"libc.so.6".as_ptr(), libc::RTLD_LAZY | libc::RTLD_NOLOAD) },
            Relaxed,
        );
    }
    HANDLE.load(Relaxed)
}

fn module_of(function: *mut c_void) -> Option<usize> {
    find_module(|module| match module.code().contains(&function.addr()) {
        true => ControlFlow::Break(module.base),
        false => ControlFlow::Continue(()),
    })
}

impl NextDefinition {
    pub(crate) const fn new(name: &'static CStr) -> NextDefinition {
        NextDefinition {
            name,
            address: AtomicPtr::new(ptr::null_mut()),
            in_libc: AtomicPtr::new(ptr::null_mut()),
        }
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

    /// [`Self::resolve`], and finds libc's own definition too. That allocates.
    pub(crate) fn resolve_both(&self) {
        self.resolve();
        let libc = libc_handle();
        let own = if libc.is_null() {
            self.address.load(Relaxed)
        } else {
            // SAFETY: the name is a C string, and the handle is never closed.
            unsafe { libc::dlsym(libc, self.name.as_ptr()) }
        };
        self.in_libc.store(own, Relaxed);
        // Before glibc 2.36, the next definition of a function with several versions is the oldest.
        if own != self.address.load(Relaxed)
            && module_of(own) == module_of(self.address.load(Relaxed))
        {
            self.address.store(own, Relaxed);
        }
    }

    /// Null until the program is loaded.
    #[inline]
    pub(crate) fn in_libc(&self) -> *mut c_void {
        self.in_libc.load(Relaxed)
    }

    /// Whether a library, such as one in `LD_PRELOAD`, stands between us and libc.
    #[inline]
    pub(crate) fn is_interposed(&self) -> bool {
        !self.in_libc().is_null() && self.in_libc() != self.address.load(Relaxed)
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
