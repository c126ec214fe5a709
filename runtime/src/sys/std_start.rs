//! Runs the start of a `std::thread` on a thread of our choice.
//!
//! std gives `pthread_create` the same function for all its threads, and an argument with the name,
//! the closure and what the thread inherits. Nothing else can tell std a thread's name.

use std::cell::Cell;
use std::ffi::c_void;
use std::os::unix::thread::JoinHandleExt;
use std::ptr::{self, NonNull};
use std::sync::atomic::AtomicPtr;
use std::sync::atomic::Ordering::Relaxed;

/// A stack size that no real thread has, which tells the call in [`StdStart::new`] from one by the allocator.
const CAPTURE: usize = 0xfe5c << 32;

thread_local!(static IS_CAPTURING: Cell<bool> = const { Cell::new(false) });

static FUNCTION: AtomicPtr<c_void> = AtomicPtr::new(ptr::null_mut());

/// The argument for std's function. Dropping it leaks the closure.
pub(crate) struct StdStart(NonNull<c_void>);

impl StdStart {
    /// Calls of `pthread_create` must reach the hook.
    pub(crate) fn new(name: Option<&str>, main: impl FnOnce() + Send + 'static) -> StdStart {
        let mut builder = std::thread::Builder::new().stack_size(CAPTURE);
        if let Some(name) = name {
            builder = builder.name(name.into());
        }
        IS_CAPTURING.set(true);
        let captured = builder.spawn(main).expect("the hook makes no thread").into_pthread_t();
        StdStart(NonNull::new(captured as *mut c_void).expect("it is a box"))
    }

    /// For the hook: what to return as the thread, if the call comes from [`StdStart::new`].
    pub(crate) fn capture(
        stack_size: usize,
        function: *const c_void,
        argument: *mut c_void,
    ) -> Option<libc::pthread_t> {
        (stack_size == CAPTURE && IS_CAPTURING.replace(false)).then(|| {
            FUNCTION.store(function.cast_mut(), Relaxed);
            argument as libc::pthread_t
        })
    }

    /// For the hook: `None` unless the call comes from the std that fescue is linked with.
    ///
    /// # Safety
    /// They must be the arguments of a call of `pthread_create`, which must reach the hook.
    pub(crate) unsafe fn of_call(
        function: *const c_void,
        argument: *mut c_void,
    ) -> Option<StdStart> {
        if FUNCTION.load(Relaxed).is_null() {
            StdStart::new(None, || ());
        }
        NonNull::new(argument)
            .filter(|_| FUNCTION.load(Relaxed).cast_const() == function)
            .map(StdStart)
    }

    /// std ends the process if the calling thread has had its handle or its id.
    pub(crate) fn run(self) {
        type Function = unsafe extern "C" fn(*mut c_void) -> *mut c_void;
        // SAFETY: the function was noted before any argument, and gets each once.
        unsafe {
            std::mem::transmute::<*mut c_void, Function>(FUNCTION.load(Relaxed))(self.0.as_ptr())
        };
    }
}
