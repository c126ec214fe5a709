//! What the I/O hooks add to a call that does not wait, on an OS thread and on a green thread.
//!
//! Each call is timed through the hook and through libc's own definition, in alternating batches.
//! The quickest batch counts, since the difference is far smaller than the noise of the rest.

#[cfg(all(target_os = "linux", target_env = "gnu"))]
fn main() -> std::io::Result<()> {
    use std::ffi::c_void;
    use std::fs::File;
    use std::hint::black_box;
    use std::os::fd::{AsRawFd, RawFd};
    use std::time::{Duration, Instant};

    type Read = unsafe extern "C" fn(RawFd, *mut c_void, usize) -> isize;

    const CALLS: u32 = 200;
    const BATCHES: u32 = 5_000;

    fn batch(read: Read, source: RawFd) -> Duration {
        let (mut byte, start): (u8, Instant) = (0, Instant::now());
        for _ in 0..CALLS {
            // SAFETY: there is room for one byte.
            assert_eq!(unsafe { black_box(read)(source, (&raw mut byte).cast(), 1) }, 1);
        }
        start.elapsed()
    }

    // SAFETY: the next definition of `read` has its signature.
    let own: Read = unsafe { std::mem::transmute(libc::dlsym(libc::RTLD_NEXT, c"read".as_ptr())) };
    let zeros = File::open("/dev/zero")?;
    let report = |place: &str| {
        let mut best = [Duration::MAX; 2];
        for _ in 0..BATCHES {
            best[0] = best[0].min(batch(own, zeros.as_raw_fd()));
            best[1] = best[1].min(batch(libc::read, zeros.as_raw_fd()));
        }
        let [plain, hooked] = best.map(|time| time.as_nanos() as f64 / f64::from(CALLS));
        println!("{place}: {plain:.1} ns in libc, {hooked:.1} ns hooked, {:+.1}", hooked - plain);
    };
    let runtime = fescue::Runtime::builder().workers(1).build()?;
    report("read on an OS thread");
    runtime.run(|| report("read on a green thread"));
    Ok(())
}

#[cfg(not(all(target_os = "linux", target_env = "gnu")))]
fn main() {
    println!("there are no hooks on this target");
}
