//! Keeps `std::thread` on OS threads for a while, whether or not its threads are adopted.

use std::cell::Cell;

thread_local!(static IS_ON: Cell<bool> = const { Cell::new(false) });

/// Runs `f`, in which `std::thread` makes OS threads even after [`adopt_std_threads`](crate::adopt_std_threads).
///
/// Use it for work that needs what the kernel keeps for a thread, such as its affinity or its signal
/// mask. It covers the libraries that `f` calls, but not what the new threads spawn in turn.
///
/// ```
/// fescue::adopt_std_threads()?;
/// let pinned = fescue::with_os_threads(|| std::thread::spawn(fescue::thread::is_green));
/// assert!(!pinned.join().unwrap());
/// # Ok::<(), std::io::Error>(())
/// ```
pub fn with_os_threads<T>(f: impl FnOnce() -> T) -> T {
    struct Restore(bool);
    impl Drop for Restore {
        fn drop(&mut self) {
            IS_ON.set(self.0);
        }
    }
    let _restore = Restore(IS_ON.replace(true));
    f()
}

#[cfg(green)]
pub(crate) fn wants_os_threads() -> bool {
    IS_ON.get()
}
