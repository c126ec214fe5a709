//! Ends the process, naming the seed, when an invariant breaks or a driver stalls.

use std::fmt;
use std::io::Write;
use std::ptr;
use std::sync::atomic::{AtomicBool, AtomicPtr, AtomicU32, Ordering::SeqCst};
use std::time::Duration;

/// Far longer than any scenario takes, even with low priorities on a crowded machine.
pub const STALL_LIMIT: Duration = Duration::from_secs(60);
const CHECK_INTERVAL: Duration = Duration::from_millis(100);

/// The payload of a panic that a scenario means to have.
pub struct Planned;

/// What one driver is doing.
pub struct Progress {
    name: AtomicPtr<&'static str>,
    /// How often the watchdog has checked it since that began.
    checks: AtomicU32,
    has_ended: AtomicBool,
}

impl Progress {
    pub const fn new() -> Progress {
        Progress {
            name: AtomicPtr::new(ptr::null_mut()),
            checks: AtomicU32::new(0),
            has_ended: AtomicBool::new(false),
        }
    }

    pub fn begin(&self, name: &'static &'static str) {
        self.name.store(ptr::from_ref(name).cast_mut(), SeqCst);
        self.checks.store(0, SeqCst);
    }

    pub fn end(&self) {
        self.has_ended.store(true, SeqCst);
    }

    fn name(&self) -> &'static str {
        // SAFETY: it is null, or came from a `'static` reference.
        unsafe { self.name.load(SeqCst).as_ref() }.map_or("its start", |name| name)
    }
}

/// Takes no lock and allocates nothing, since a stalled thread may hold any lock.
fn fail(seed: u64, why: fmt::Arguments<'_>) -> ! {
    let mut buffer: [u8; 2048] = [0; 2048];
    let mut rest: &mut [u8] = &mut buffer;
    let _ = writeln!(rest, "FAILED with --seed {seed}: {why}");
    let unused = rest.len();
    // SAFETY: it reads only the part of the buffer that was filled.
    unsafe { libc::write(libc::STDERR_FILENO, buffer.as_ptr().cast(), buffer.len() - unused) };
    std::process::abort()
}

pub fn fail_on_panic(seed: u64) {
    std::panic::set_hook(Box::new(move |info| {
        if !info.payload().is::<Planned>() {
            fail(seed, format_args!("{info}"));
        }
    }));
}

/// Returns once all drivers have ended.
pub fn fail_on_stall(seed: u64, drivers: &[Progress]) {
    let running = || drivers.iter().filter(|driver| !driver.has_ended.load(SeqCst));
    while running().count() > 0 {
        std::thread::sleep(CHECK_INTERVAL);
        for driver in running() {
            if CHECK_INTERVAL * driver.checks.fetch_add(1, SeqCst) > STALL_LIMIT {
                fail(
                    seed,
                    format_args!("a driver stalled for {STALL_LIMIT:?} in {}", driver.name()),
                );
            }
        }
    }
}
