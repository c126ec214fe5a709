//! C mutexes exclude, and C thread-locals stay with their thread.

use std::cell::UnsafeCell;
use std::ffi::{c_long, c_void};
use std::sync::OnceLock;

use crate::Scenario;
use crate::crowd::{Waiting, crowd};
use crate::dice::Dice;
use crate::exclusion::contend;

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

fn thread_locals(dice: &mut Dice) {
    let opened = OPENED.get();
    crowd(dice, 10, Waiting::Asleep, |_, dice| {
        for before in 0..8 {
            assert_eq!(count_call(), before);
            assert!(opened.is_none_or(|count_call| count_call() == before));
            dice.dawdle();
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

fn mutex(dice: &mut Dice) {
    let mutex = CMutex(UnsafeCell::new(dice.choose(&[
        libc::PTHREAD_MUTEX_INITIALIZER,
        libc::PTHREAD_ERRORCHECK_MUTEX_INITIALIZER_NP,
        libc::PTHREAD_RECURSIVE_MUTEX_INITIALIZER_NP,
    ])));
    contend(dice, Waiting::Asleep, 1, |room, dice| {
        mutex.hold(|| room.visit(1, (), dice));
    });
}

pub const SCENARIOS: &[Scenario] = &[("C thread-locals", thread_locals), ("a C mutex", mutex)];
