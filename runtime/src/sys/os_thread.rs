//! An OS thread that runs nothing of std's or the allocator's before and after its function.

use std::ffi::c_void;
use std::io;
use std::ptr::{self, NonNull};

use crate::arch::syscall;

/// What the thread begins with. Whoever joins it frees this.
struct Start<F> {
    /// The kernel keeps 15 bytes and a zero.
    name: [u8; 16],
    main: Option<F>,
}

/// Leaks the thread unless it is joined.
pub(crate) struct OsThread {
    thread: libc::pthread_t,
    start: NonNull<dyn Send>,
}

// SAFETY: `start` is owned, and what it points at is `Send`.
unsafe impl Send for OsThread {}
// SAFETY: a shared one allows nothing.
unsafe impl Sync for OsThread {}
impl std::panic::UnwindSafe for OsThread {}
impl std::panic::RefUnwindSafe for OsThread {}

impl OsThread {
    /// The process ends if `main` panics.
    pub(crate) fn start<F: FnOnce() + Send + 'static>(
        name: &str,
        stack_size: usize,
        main: F,
    ) -> io::Result<OsThread> {
        extern "C" fn begin<F: FnOnce()>(start: *mut c_void) -> *mut c_void {
            // SAFETY: nobody else touches it until this thread has been joined.
            let start: &mut Start<F> = unsafe { &mut *start.cast() };
            // SAFETY: the name ends in a zero.
            unsafe {
                syscall(libc::SYS_prctl, [libc::PR_SET_NAME as usize, start.name.as_ptr() as usize])
            };
            start.main.take().expect("it begins once")();
            ptr::null_mut()
        }
        let mut start = Box::new(Start { name: [0; 16], main: Some(main) });
        start.name[..15].iter_mut().zip(name.bytes()).for_each(|(place, byte)| *place = byte);
        let start = NonNull::from(Box::leak(start));
        let mut thread: libc::pthread_t = 0;
        // SAFETY: the attributes are set up before use, and `start` is what `begin` takes it for. If
        // no thread was made, it is ours again.
        unsafe {
            let mut attributes: libc::pthread_attr_t = std::mem::zeroed();
            libc::pthread_attr_init(&mut attributes);
            libc::pthread_attr_setstacksize(&mut attributes, stack_size);
            let error =
                libc::pthread_create(&mut thread, &attributes, begin::<F>, start.as_ptr().cast());
            libc::pthread_attr_destroy(&mut attributes);
            if error != 0 {
                drop(Box::from_raw(start.as_ptr()));
                return Err(io::Error::from_raw_os_error(error));
            }
        }
        Ok(OsThread { thread, start })
    }

    pub(crate) fn join(self) {
        // SAFETY: the thread is joinable, and once it has ended, `start` is ours again.
        unsafe {
            assert_eq!(libc::pthread_join(self.thread, ptr::null_mut()), 0);
            drop(Box::from_raw(self.start.as_ptr()));
        }
    }
}
