//! The settings of one thread.

use std::io;

use super::join::JoinHandle;
use super::launch::launch;
use super::scope::{Scope, ScopedJoinHandle};
use crate::task::Priority;

/// Sets a thread's name, stack size and priority before it starts.
///
/// ```
/// use fescue::thread::{self, Builder};
///
/// let parser = Builder::new().name("parser".into()).stack_size(64 * 1024);
/// let handle = parser.spawn(|| thread::current().name().map(String::from))?;
/// assert_eq!(handle.join().unwrap().as_deref(), Some("parser"));
/// # Ok::<(), std::io::Error>(())
/// ```
#[must_use = "a builder does nothing until it spawns"]
#[derive(Debug, Default)]
pub struct Builder {
    pub(crate) name: Option<String>,
    pub(crate) stack_size: Option<usize>,
    pub(crate) priority: Priority,
}

impl Builder {
    /// A thread with no name, the runtime's stack size and normal priority.
    #[inline]
    pub fn new() -> Builder {
        Builder::default()
    }

    /// Names the thread, for dumps, [`std::thread::current`] and `pthread_getname_np`, and so for logs
    /// and messages about panics. That makes its spawn about a microsecond dearer.
    pub fn name(self, name: String) -> Builder {
        Builder { name: Some(name), ..self }
    }

    /// Sets the stack's size in bytes. It is rounded up to a power of two, at least 16 KiB, and
    /// only the pages that the thread touches take memory.
    pub fn stack_size(self, size: usize) -> Builder {
        Builder { stack_size: Some(size), ..self }
    }

    /// Sets the priority that the thread starts with.
    pub fn priority(self, priority: Priority) -> Builder {
        Builder { priority, ..self }
    }

    /// Starts the thread.
    ///
    /// # Errors
    /// If address space or mappings have run out, the stack size is absurd, or the default runtime
    /// cannot start. The error names the limit or setting, and running threads carry on.
    ///
    /// # Panics
    /// If the name contains a zero byte.
    #[inline]
    #[track_caller]
    pub fn spawn<F, T>(self, f: F) -> io::Result<JoinHandle<T>>
    where
        F: FnOnce() -> T + Send + 'static,
        T: Send + 'static,
    {
        // SAFETY: nothing is borrowed.
        unsafe { self.spawn_unchecked(f) }
    }

    /// Starts the thread in `scope`. It fails as [`Builder::spawn`] does.
    #[inline]
    #[track_caller]
    pub fn spawn_scoped<'scope, 'env, F, T>(
        self,
        scope: &'scope Scope<'scope, 'env>,
        f: F,
    ) -> io::Result<ScopedJoinHandle<'scope, T>>
    where
        F: FnOnce() -> T + Send + 'scope,
        T: Send + 'scope,
    {
        // SAFETY: the scope does not end before the thread has let go of `f` and its result.
        unsafe { launch(self, None, Some(&scope.scope_data), f) }.map(ScopedJoinHandle::new)
    }

    /// Like [`Builder::spawn`], for a closure that borrows.
    ///
    /// # Safety
    /// The thread must not outlive anything that `f` or its result borrows.
    #[inline]
    #[track_caller]
    pub unsafe fn spawn_unchecked<F, T>(self, f: F) -> io::Result<JoinHandle<T>>
    where
        F: FnOnce() -> T + Send,
        T: Send,
    {
        // SAFETY: there is no scope, and the caller keeps all borrows alive until the thread ends.
        unsafe { launch(self, None, None, f) }
    }
}
