//! C mutexes exclude, and C thread-locals stay with their thread.

use std::cell::UnsafeCell;
use std::ffi::{c_long, c_void};
use std::sync::OnceLock;

use crate::Scenario;
use crate::exclusion::contend;
use crate::rng::Rng;
use crate::spawning::{Waiting, run_group};

/// Returns how often the calling thread has called it before.
type CountCall = extern "C" fn() -> c_long;

unsafe extern "C" {
    safe fn count_call() -> c_long;
}

static OPENED: OnceLock<CountCall> = OnceLock::new();

/// Opens a second copy of the library that is linked in.
pub fn open() {
    let path = concat!(env!("OUT_DIR"), "/opened.so\0");
    // SAFETY: both names end in a zero, and the function has that type.
    OPENED.get_or_init(|| unsafe {
        let library: *mut c_void = libc::dlopen(path.as_ptr().cast(), libc::RTLD_NOW);
        assert!(!library.is_null(), "cannot open {path}");
        let function: *mut c_void = libc::dlsym(library, c"count_call".as_ptr());
        std::mem::transmute::<*mut c_void, Option<CountCall>>(function).unwrap()
    });
}

fn thread_locals(rng: &mut Rng) {
    let opened = OPENED.get();
    run_group(rng, 10, Waiting::Asleep, |_, rng| {
        for before in 0..8 {
            assert_eq!(count_call(), before);
            assert!(opened.is_none_or(|count_call| count_call() == before));
            rng.perturb();
        }
    });
}

struct CMutex(UnsafeCell<libc::pthread_mutex_t>);

// SAFETY: threads share a mutex by design.
unsafe impl Sync for CMutex {}

impl CMutex {
    fn hold(&self, section: impl FnOnce()) {
        // SAFETY: the mutex is initialised, and stays in place while it is borrowed.
        assert_eq!(unsafe { libc::pthread_mutex_lock(self.0.get()) }, 0);
        section();
        // SAFETY: as above, and this thread holds it.
        assert_eq!(unsafe { libc::pthread_mutex_unlock(self.0.get()) }, 0);
    }
}

fn mutex(rng: &mut Rng) {
    let mutex = CMutex(UnsafeCell::new(rng.choose(&[
        libc::PTHREAD_MUTEX_INITIALIZER,
        libc::PTHREAD_ERRORCHECK_MUTEX_INITIALIZER_NP,
        libc::PTHREAD_RECURSIVE_MUTEX_INITIALIZER_NP,
    ])));
    contend(rng, Waiting::Asleep, 1, |room, rng| {
        mutex.hold(|| room.visit(1, (), rng));
    });
}

pub const SCENARIOS: &[Scenario] = &[("C thread-locals", thread_locals), ("a C mutex", mutex)];
