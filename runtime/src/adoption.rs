//! The switch that makes `std::thread` start green threads.

use std::io;

use crate::backend::backend;
use crate::config::Options;

/// From now on, `std::thread::spawn`, `Builder` and `scope` make green threads, in every crate.
///
/// They join the default runtime, which starts with the first of them. Threads that C libraries start
/// stay OS threads, and so do those inside [`with_os_threads`](crate::with_os_threads). Where green
/// threads cannot run it changes nothing, and [`backend()`] says why. `FESCUE_STD_THREADS=green` does
/// the same for any program that links fescue.
///
/// # Errors
/// If a variable in the environment has a bad value, or demands green threads where there are none.
///
/// ```
/// fescue::adopt_std_threads()?;
/// let is_green = std::thread::spawn(fescue::thread::is_green).join().unwrap();
/// assert_eq!(is_green, fescue::backend()?.is_green());
/// # Ok::<(), std::io::Error>(())
/// ```
pub fn adopt_std_threads() -> io::Result<()> {
    Options::default().resolve()?;
    if backend()?.is_green() {
        #[cfg(green)]
        crate::thread::adopted::begin();
    }
    Ok(())
}
